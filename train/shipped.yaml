# The recipe of checkpoints/warm_start.safetensors.
format_version: 1
seed_everything: 0
checkpoint_every: 500
model:
  blocks: 6
  width: 32
  layers: 2
  learning_rate: 3e-3
data:
  seed: 0
  batch_size: 32
  validation_batches: 80
  scenarios:
    # Anywhere along the street, with few or many antennas.
    - {antennas: [1, 8], elements: [4, 128], eve_antennas: [1, 6], bob_x: [10, 70], eve_x: [20, 60],
       power: [0dBW, 40dBW], blocked: 0.05}
    # Near the surface, where it matters most.
    - {antennas: [2, 8], elements: [16, 256], eve_antennas: [1, 3], bob_x: [43, 55], eve_x: [40, 56],
       power: [10dBW, 40dBW], blocked: 0.05}
    # A strong Eve whom the beam alone cannot null.
    - {antennas: [2, 4], elements: [16, 96], eve_antennas: [4, 5], bob_x: [43, 54], eve_x: [38, 50],
       power: [15dBW, 45dBW]}
    - {elements: [16, 64], eve_antennas: 4, bob_x: [43, 54], power: [10dBW, 40dBW]}
    # Line of sight, with direct links from weak to strong.
    - {antennas: [2, 8], elements: [16, 128], eve_antennas: [1, 4], bob_x: [30, 65], eve_x: [30, 65],
       offset: [2, 10], power: [5dBW, 40dBW], rician_factor: [0, 20], exponent_ab: [2.5, 4],
       exponent_ae: [2.5, 4], blocked: 0.05}
trainer:
  max_steps: 12000
  val_check_interval: 500
  log_every_n_steps: 25
