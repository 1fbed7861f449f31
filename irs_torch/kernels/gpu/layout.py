"""What a kernel is compiled for. This module does not need Triton."""

import itertools
from typing import Any, NamedTuple

import torch

from ...common.tuning import TRITON_LIMITS, pairs_kept
from ...model.problem import Problem

Constant = Any  # an int, which the launcher wraps as a `tl.constexpr`
WARP = 32
# Up to this many elements, this many lanes; a larger surface keeps more of them busy.
_LANES_BY_ELEMENTS = ((64, 8), (256, 16), (TRITON_LIMITS["elements"], WARP))


class Layout(NamedTuple):
    """Sizes, and each array's first row in a block of scratch memory.

    A block holds one element per lane, as rows of `WARP` floats. A complex array takes two rows.
    The number of blocks is no constant, so surfaces of similar size share one compiled kernel.
    """

    quasi_newton: Constant
    network: Constant
    antennas: Constant
    rows: Constant  # 1 + M
    rank: Constant  # 2 M where Eve's curvature is modelled, else 0
    memory: Constant  # the curvature pairs that quasi-Newton keeps
    lanes: Constant  # per channel
    stride: Constant  # floats per block
    incoming: Constant
    outgoing: Constant
    paths: Constant
    phases: Constant  # two arrays, which take turns as the current point and the trial
    # Quasi-Newton's and the network's.
    gradient: Constant
    work: Constant
    step: Constant
    inverse_diagonal: Constant
    jacobian: Constant
    # Quasi-Newton's.
    steps: Constant
    changes: Constant
    # The network's.
    facing: Constant
    moves: Constant  # the last step, the last Gauss-Newton step, and the step before the last
    # The layers'. Those of the backward pass are named in `cpu.unrolled.gradients`.
    last: Constant
    vectors: Constant
    angles: Constant
    earlier: Constant
    update: Constant
    inverse_size: Constant
    rise: Constant


def layout_for(kernel: str, antennas: int, elements: int, eve_antennas: int) -> Layout:
    rows, memory = 1 + eve_antennas, pairs_kept(eve_antennas)
    quasi_newton, network = kernel == "quasi-newton", kernel == "network"
    rank = 2 * eve_antennas if network or (quasi_newton and rows > antennas) else 0
    lanes = 1 << (max(lanes_for_elements(elements), antennas, rows, rank, memory) - 1).bit_length()
    heights = {"incoming": 2 * antennas, "outgoing": 2 * rows, "paths": 2 * rows, "phases": 4}
    curvature = {"gradient": 1, "work": 1, "step": 1, "inverse_diagonal": 1, "jacobian": rank}
    reals = dict.fromkeys(("angles", "earlier", "update", "inverse_size", "rise"), 1)
    heights |= {
        "alternating": {},
        "quasi-newton": {**curvature, "steps": memory, "changes": memory},
        "network": {**curvature, "facing": 1, "moves": 3},
        "layers": {"last": 2},
        "layers-backward": {"last": 2, "vectors": 6, **reals},
    }[kernel]
    *firsts, height = itertools.accumulate(heights.values(), initial=0)
    sizes = quasi_newton, network, antennas, rows, rank, memory, lanes, WARP * height
    arrays = dict(zip(heights, firsts, strict=True))
    return Layout._make((*sizes, *(arrays.get(name, 0) for name in Layout._fields[len(sizes) :])))


def lanes_for_elements(elements: int) -> int:
    return next(lanes for most, lanes in _LANES_BY_ELEMENTS if elements <= most)


def misfit(problem: Problem) -> str | None:
    """Why the kernels do not cover this problem, if they do not."""
    if problem.dtype != torch.complex64:
        return f"takes complex64, got {problem.dtype}"
    for name, limit in TRITON_LIMITS.items():
        if (size := getattr(problem, name)) > limit:
            return f"takes {name} up to {limit}, got {size}"
    return None


def check_fits(problem: Problem) -> None:
    if complaint := misfit(problem):
        raise ValueError(f"backend 'triton' {complaint}; use backend 'torch'")
