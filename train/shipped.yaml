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
  learning_rate: 2.5e-3
data:
  seed: 0
  batch_size: 48
  validation_batches: 32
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
    # A room where all see only a planar surface, from near by, so that Alice's beam cannot null Eve.
    - site: {frequency: 28GHz, power: 1W, noise_bob: -90dBm, h_ab: none, h_ae: none,
             alice: {position: [0, 1, 2.4], array: [2, 2]},
             surfaces: [{position: [0, 0, 2], facing: [0, 1, 0]}],
             bobs: [{position: [1, 2, 1.6], radius: 1}], eves: [{position: [1, 2, 1.3], radius: 1}],
             h_ai: {rician_factor: inf}, h_ib: {rician_factor: inf}, h_ie: {rician_factor: inf}}
      frequency: [10GHz, 40GHz]
      power: [20mW, 5W]
      alice.position.0: [-2, 0]
      alice.position.1: [0.5, 3]
      alice.array.1: [1, 3]
      surfaces.0.array.0: [6, 16]
      surfaces.0.array.1: [10, 18]
      eves.0.array.1: [1, 3]
    # A square with a dense, correlated surface, which Alice sees almost without scattering.
    - site: {frequency: 6GHz, power: 1W, noise_bob: -90dBm,
             alice: {position: [0, 0, 8], array: [1, 4]},
             surfaces: [{position: [20, 6, 4], facing: [0, -1, 0]}],
             bobs: [{position: [22, 0, 1.5], radius: 4}], eves: [{position: [20, 0, 1.4], radius: 5}],
             h_ib: {correlated: true}, h_ie: {correlated: true}}
      power: [1W, 300W]
      surfaces.0.array: [6, 14]
      surfaces.0.spacing: [0.2, 0.5]
      eves.0.array.1: [1, 3]
      h_ai.rician_factor: [10, 3000]
      h_ib.rician_factor: [0, 20]
      h_ie.rician_factor: [0, 20]
      h_ab.exponent: [4, 6]
      h_ae.exponent: [4, 6]
trainer:
  max_steps: 20000
  val_check_interval: 1000
  log_every_n_steps: 25
  gradient_clip_val: 0.02
