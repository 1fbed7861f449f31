"""Constants that the joint method's torch path and its kernel share. See docs/algorithm.md."""

# The worst Eve and the least user are smoothed at a temperature, in bits. It falls by the factor
# COOLING whenever a step gains less than the share SETTLED of it. Below one bit, the first is in
# proportion to the users' own rates, and the last to the objective.
FIRST_TEMPERATURE, LAST_TEMPERATURE, COOLING, SETTLED = 0.25, 0.002, 0.2, 0.001
DRIFT = 2.0  # the temperature follows those rates once it is off by this factor
LEAST_SHARE = 1e-3  # for the last temperature, the objective is at least this share of those rates

JOINT_MEMORY = 10  # curvature pairs kept
MAX_STEP = 1.0  # of any one angle or parameter

# The preconditioner takes this share of Newton's step for the beams, whose parameters overlap.
DAMPING = 0.5
# Its floors: of a mix entry's curvature, and of a column's power, over that of an equal share.
FLATTEST_MIX, FAINTEST_COLUMN = 0.1, 0.01

MOST_LEADS = 8  # the strongest streams, from each of which a guess at whom to serve begins
