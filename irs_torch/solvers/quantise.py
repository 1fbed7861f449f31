"""Phases for hardware with a few bits per element."""

import dataclasses
import math

from torch import Tensor

from ..outcome import StopRule
from ..problem import Problem
from ..solution import Solution, Status
from .element_wise import ElementWise, grid_phasors
from .loop import run_method

# Each sweep that changes a phase raises the objective, so this is only a backstop.
_MAX_SWEEPS = 100


def round_phases(theta: Tensor, levels: int) -> Tensor:
    return grid_phasors((theta.angle() * (levels / math.tau)).round(), levels).to(theta.dtype)


def quantise(problem: Problem, continuous: Solution, levels: int, tol: float) -> Solution:
    """Round to the grid, then refine. Iterations, status and history stay the continuous run's."""
    start = round_phases(continuous.theta, levels)
    start = start.where(continuous.status[:, None] != int(Status.INVALID_INPUT), math.nan)
    rule = StopRule(tol, _MAX_SWEEPS, history=False)
    refined = run_method(ElementWise(levels), problem, start, rule).solution()
    return dataclasses.replace(
        continuous, theta=refined.theta, w=refined.w, rate=refined.rate, objective=refined.objective
    )
