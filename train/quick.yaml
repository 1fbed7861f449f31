# A small network that shows a real gain in about a minute on a CPU.
format_version: 1
seed_everything: 0
checkpoint_every: 100
model:
  design: light
  blocks: 4
  width: 32
  layers: 1
  knee: 0.02
  learning_rate: 5e-3
data:
  seed: 0
  batch_size: 32
  validation_batches: 16
  scenarios:
    - {elements: [16, 64], eve_antennas: [1, 4], bob_x: [40, 55], power: [5dBW, 25dBW]}
    - {elements: [16, 64], eve_antennas: [1, 4], bob_x: [20, 60], power: [5dBW, 25dBW],
       rician_factor: [0, 10]}
trainer:
  max_steps: 400
  val_check_interval: 100
