"""Constants that the layers and the fused kernels share, so that they take the same steps."""

# The Θ step, as (single precision, double precision).
# A root's relative error moves the objective in proportion to the step's gain, so the search ends
# when their product is small. Gains above LARGE_GAIN count as that, lest it chase rounding.
ROOT_TOLERANCE = (2e-7, 1e-13)
LARGE_GAIN = 0.05
INERTIA = (1e-6, 1e-14)  # added to λ, so that an element with no gradient keeps its phase
FAINTEST_PATHS = 1e-6  # below this share of the links' peak, the beam is taken to miss the surface
FLATTEST_CROSSING = 1e-4  # a root at which ψ's derivative is below this gets no derivative

# The W step. Eigenvalues that differ by less than this share count as tied.
TIED_GAP = 1e-9
# For M = 1, a beam shorter than this share of Bob's channel is rounding noise.
VANISHING_BEAM = 1e-9

# The spectral start.
ALIGNMENT_ROUNDS = 3

# Quasi-Newton.
MEMORY = 6  # curvature pairs kept, but see `pairs_kept`
PATIENCE = 3  # small gains in a row that count as convergence; one alone may be a saddle
CONTRACTION = 0.7  # one small gain is enough after two that each shrank to less than this share
MAX_TURN = 2.0  # cap on any element's step
CURVATURE_FLOOR = 0.05  # as a share of the gradient's mean modulus
BACKOFF = 0.3  # shrinks the step after a rejection

# Stalls. A beam misses the surface if it gives it less than this share of what an average one does.
MISSED_SHARE = 0.02
SCREENED_ELEMENTS = 8  # the quick first test for a stall reads only this many elements
SCREENED_SLOPE = 0.5  # that test passes a sample if the angle of two paths has a larger tangent

# Discrete phases.
GRID_MOVES = (0, 1, -1, 2, -2, 3, -3, 4)  # in grid steps; these reach every point of up to 3 bits
MOST_SWEEPS = 100  # a backstop: every sweep that changes a phase raises the objective

# The largest sizes that the Triton kernels take.
TRITON_LIMITS = {"antennas": 16, "eve_antennas": 8, "elements": 1024}

# The networks. A gradient whose moduli sum to less than this is rounding noise.
LEAST_GRADIENT = 1e-5


def pairs_kept(eve_antennas: int) -> int:
    """Return how many curvature pairs quasi-Newton keeps.

    Against an Eve of one antenna, half as many end at the same rate.
    """
    return MEMORY if eve_antennas > 1 else MEMORY // 2
