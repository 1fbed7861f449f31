# A stride and a momentum for each of ten layers for several users, against the joint method's rate.
# The channels are Rayleigh and Rician, with and without direct links. Change who listens with
# --users, --eves or --fairness.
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
  validation_batches: 6
  scenarios:
    - {users: 3, bob_x: 48, power: 25dBW}
    - {users: 3, bob_x: 48, power: [15dBW, 35dBW], rician_factor: [0, 10], blocked: 0.5}
    - {users: 3, bob_x: 48, power: [15dBW, 35dBW], rician_factor: [10, 100], blocked: 1}
trainer:
  max_steps: 300
  val_check_interval: 50
  gradient_clip_val: 0.01
