"""The sizes of the light network's perceptron, which its kernels share."""

MOVES, RATIOS, SIZES, MEMORIES = 5, 9, 8, 4
INPUTS = RATIOS + SIZES + MEMORIES
# The outputs: three weights a move, one for turning all elements alike, three for the correction
# that keeps Eve in her null, and what the next block is told.
COMMON, CORRECTION, MEMORY = 3 * MOVES, 3 * MOVES + 1, 3 * MOVES + 4
OUTPUTS = MEMORY + MEMORIES
MOST_GRADIENT = 2.0  # of a sample, over the batch's mean, when the gradient is stabilised
