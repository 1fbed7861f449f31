"""Constants that the joint method's torch path and its kernel share."""

# The worst Eve and the least user are smoothed at a temperature, in bits. It falls by the factor
# COOLING whenever a step gains less than the share SETTLED of it.
FIRST_TEMPERATURE, LAST_TEMPERATURE, COOLING, SETTLED = 0.25, 0.002, 0.2, 0.003
REFIT_INTERVAL = 3  # iterations between two fits of the curvature
BEAM_ROUNDS = 3  # of the power iteration for the first beams
NOISE_SHARE = 0.3  # of the power, at the start
