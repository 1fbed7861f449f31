"""What a kernel is compiled for. This module does not need Triton."""

from typing import Any, NamedTuple

from ...tuning import TRITON_LIMITS, pairs_kept

WARP = 32
# Up to this many elements, this many lanes; a larger surface keeps more of them busy.
_LANES_BY_ELEMENTS = ((64, 8), (256, 16), (TRITON_LIMITS["elements"], WARP))


class Layout(NamedTuple):
    """Sizes, and each array's first row in a block of scratch memory.

    A block holds one element per lane, as rows of `WARP` floats. A complex array takes two rows.
    The number of blocks is no constant, so surfaces of similar size share one compiled kernel.
    """

    quasi_newton: Any
    antennas: Any
    rows: Any  # 1 + M
    rank: Any  # 2 M where quasi-Newton models Eve's curvature, else 0
    memory: Any  # the curvature pairs that it keeps
    lanes: Any  # per channel
    incoming: Any
    outgoing: Any
    paths: Any
    phases: Any  # two arrays, which take turns as the current point and the trial
    slope: Any
    work: Any
    step: Any
    inverse_diagonal: Any
    stiff: Any
    steps: Any
    changes: Any
    stride: Any  # floats per block


def layout_for(antennas: int, elements: int, eve_antennas: int, quasi_newton: bool) -> Layout:
    rows = 1 + eve_antennas
    rank = 2 * eve_antennas if quasi_newton and rows > antennas else 0
    memory = pairs_kept(eve_antennas)
    least = next(lanes for most, lanes in _LANES_BY_ELEMENTS if elements <= most)
    lanes = 1 << (max(least, antennas, rows, rank, memory) - 1).bit_length()
    heights = [2 * antennas, 2 * rows, 2 * rows, 4]
    heights += [height * quasi_newton for height in (1, 1, 1, 1, rank, memory, memory)]
    firsts = [sum(heights[:array]) for array in range(len(heights))]
    sizes = antennas, rows, rank, memory, lanes
    return Layout._make((quasi_newton, *sizes, *firsts, WARP * sum(heights)))
