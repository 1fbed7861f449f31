format_version: 2
frequency: 3.5 GHz
power: 30 dBm
noise_bob: -90 dBm
alice: {position: [0, 0, 10], array: [1, 2]}
surfaces:
  - position: [50, 5, 3]
    array: [2, 3]
    spacing: 0.25
    facing: [0, -1, 0]
bobs:
  - {position: [48, 0, 1.5], radius: 3, count: 2}
eves:
  - {position: [44, 0, 1.5], radius: 2, count: 3}
h_ai: {exponent: 2.2, rician_factor: 10 dB, correlated: true}
h_ib: {rician_factor: inf, reference_gain_db: -30}
h_ab: {exponent: 4}
h_ae: none
