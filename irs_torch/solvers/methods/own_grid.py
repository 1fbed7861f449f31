"""Discrete phases for a researcher's method, found from its continuous ones as ours are."""

import dataclasses

import torch

from ...kernels import choice
from ...kernels.joint_limits import joint_misfit
from ...model.joint_sizes import JointSizes
from ...model.outcome import Spectral
from ...model.problem import Problem
from ...model.receivers import Receivers
from ...model.solution import Solution, chosen
from ..shared.options import Options
from .joint.discrete import on_grid
from .joint.engines import NUMBA, TORCH, with_square_jamming
from .quantise import is_on_grid, rounded


@torch.no_grad()
def discretised(problem: Problem, found: Solution, options: Options) -> Solution:
    """Return a flat batch's solution rounded and refined, in each sample that is off the grid."""
    off_grid = ~is_on_grid(found.theta, options.points or 0)
    if not off_grid.any():
        return found
    streams, jams = found.precoder.shape[-1] // problem.users, found.jamming is not None
    sizes = JointSizes.of(problem, streams, jams)
    backend = "torch"
    if options.backend != "torch" and not joint_misfit(sizes):
        backend = choice.automatic(("numba", "torch"), problem, lambda _: False)
    if Receivers.of(problem).is_single_user and streams == 1 and not jams:
        moved = rounded(problem, found, Spectral(), options, backend)
    else:
        moved = on_grid(NUMBA if backend == "numba" else TORCH, problem, found, sizes, options)
    if jams:
        moved, found = with_square_jamming(moved), with_square_jamming(found)
    moved = dataclasses.replace(
        moved,
        beams=None if found.beams is None else moved.precoder,
        iterations=found.iterations,
        status=found.status,
        history=found.history,
    )
    return chosen(off_grid, moved, found)
