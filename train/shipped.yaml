# The recipe of checkpoints/warm_start.safetensors.
format_version: 1
seed_everything: 0
checkpoint_every: 250
model:
  design: light
  blocks: 8
  width: 32
  layers: 1
  start_weight: 0.8
  knee: 0.02
  learning_rate: 4e-3
data:
  seed: 0
  batch_size: 48
  validation_batches: 24
  scenarios:
    # Anywhere along the street, with few or many antennas.
    - {antennas: [1, 8], elements: [4, 96], eve_antennas: [1, 6], bob_x: [10, 70], eve_x: [20, 60],
       power: [0dBW, 40dBW], blocked: 0.05}
    # Near the surface, where it matters most.
    - {antennas: [2, 8], elements: [16, 256], eve_antennas: [1, 2], bob_x: [42, 55], eve_x: [40, 56],
       power: [10dBW, 40dBW], blocked: 0.05}
    # A strong Eve whom the beam alone cannot null, and then at very high power, or at the surface.
    - {antennas: [2, 4], elements: [16, 64], eve_antennas: [4, 5], bob_x: [43, 54], eve_x: [38, 50],
       power: [10dBW, 45dBW]}
    - {antennas: [3, 4], elements: [24, 48], eve_antennas: [4, 7], bob_x: [46, 54], eve_x: [42, 47],
       power: [40dBW, 62dBW]}
    - {elements: [24, 48], eve_antennas: [3, 5], bob_x: [50, 58], eve_x: [47, 53], power: [15dBW, 40dBW]}
    # Line of sight, with direct links from weak to strong.
    - {antennas: [2, 8], elements: [16, 96], eve_antennas: [1, 4], bob_x: [30, 65], eve_x: [30, 65],
       offset: [2, 10], power: [5dBW, 40dBW], rician_factor: [0, 20], exponent_ab: [2.5, 4],
       exponent_ae: [2.5, 4], blocked: 0.05}
trainer:
  max_steps: 3000
  val_check_interval: 500
  log_every_n_steps: 25
  gradient_clip_val: 0.02
