# A stride and a momentum for each of ten layers for several users, against the joint method's rate.
# They suit the scenario that they were trained on. Change it with --users, --eves or --fairness.
format_version: 1
seed_everything: 0
model:
  init: spectral
  learn_steps: true
  layers: 10
  start_weight: 0
  step_learning_rate: 0.05
data:
  batch_size: 48
  validation_batches: 4
  scenarios:
    - {users: 3, bob_x: 48, power: 25dBW}
trainer:
  max_steps: 150
  val_check_interval: 50
  gradient_clip_val: 0.01
