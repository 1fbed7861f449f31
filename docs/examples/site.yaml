# Three users in a square, whom Alice reaches poorly, and a surface on a wall beside them.
format_version: 1
frequency: 3.5 GHz
power: 30 dBm
noise_bob: -90 dBm
alice: {position: [0, 0, 10], array: [1, 4]}
surfaces:
  - {position: [50, 5, 3], array: [8, 8], facing: [0, -1, 0]}
bobs:
  - {position: [48, 0, 1.5], radius: 3}
  - {position: [55, -2, 1.5]}
  - {position: [52, -6, 1.5]}
eves:
  - {position: [42, -1, 1.5]}
h_ai: {exponent: 2.2, rician_factor: 10 dB}
h_ab: {exponent: 4}
h_ae: {exponent: 4}
