# A stride and a momentum for each of ten layers, from all ones and with no network.
# They suit the scenario that they were trained on, here the paper's.
format_version: 1
seed_everything: 0
model:
  init: ones
  learn_steps: true
  layers: 10
  start_weight: 0
  step_learning_rate: 0.08
data:
  batch_size: 64
  validation_batches: 4
trainer:
  max_steps: 150
  val_check_interval: 50
  gradient_clip_val: 0.03
