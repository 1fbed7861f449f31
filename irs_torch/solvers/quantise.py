"""Phases for hardware with a few bits per element."""

import dataclasses
import math
from functools import reduce

import torch
from torch import Tensor

from ..layers.beamformer import best_beam
from ..layers.channels import ScaledChannels
from ..outcome import StopRule
from ..problem import Problem
from ..solution import Solution, Status, better_of
from .alternating import Alternating
from .grid import grid_phasors
from .loop import Iterate, iterate_until_stopped

_BIASES = (0.0, 0.25, -0.25)  # of the rounding, in grid steps; each is refined and the best kept
_MOVES = (0, 1, -1, 2, -2, 3, -3, 4)  # in grid steps; these reach every point of up to 3 bits
_MAX_SWEEPS = 100  # a backstop: every sweep that changes a phase raises the objective


def round_phases(theta: Tensor, points: int, bias: float = 0.0) -> Tensor:
    steps = (theta.angle() * (points / math.tau) + bias).round()
    return grid_phasors(steps, points).to(theta.dtype)


def quantise(problem: Problem, continuous: Solution, points: int, tol: float) -> Solution:
    """Round to the grid, then refine. Iterations, status and history stay the continuous run's."""
    valid = continuous.status[:, None] != int(Status.INVALID_INPUT)
    starts = (
        round_phases(continuous.theta, points, bias).where(valid, math.nan) for bias in _BIASES
    )
    rule = StopRule(tol, _MAX_SWEEPS, history=False)
    refined = reduce(
        better_of,
        (
            iterate_until_stopped(_OnGrid(points), problem, start, rule).solution()
            for start in starts
        ),
    )
    return dataclasses.replace(
        continuous, theta=refined.theta, w=refined.w, rate=refined.rate, objective=refined.objective
    )


class _OnGrid(Alternating):
    """Move one element at a time along the grid, judging each move by its own best beam."""

    def __init__(self, points: int) -> None:
        super().__init__()
        self.points = points

    def phase_step(self, channels: ScaledChannels, iterate: Iterate) -> Tensor:
        theta = iterate.theta
        steps = (theta.angle() * (self.points / math.tau)).round()
        options = grid_phasors(
            steps[..., None] + steps.new_tensor(_MOVES[: self.points]), self.points
        )
        effective, chosen = channels.effective(theta), []
        samples = torch.arange(len(theta), device=theta.device)
        for element, phasors in enumerate(options.unbind(1)):
            share = channels.outgoing[..., element, None] * channels.incoming[:, None, element]
            changes = (phasors - phasors[:, :1]) * channels.gain
            tried = effective[:, None] + changes[..., None, None] * share[:, None]
            best = samples, best_beam(tried, theta.dtype).objective.argmax(1)
            effective = tried[best]
            chosen.append(phasors[best])
        return torch.stack(chosen, 1).to(theta.dtype)
