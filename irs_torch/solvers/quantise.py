"""Phases for hardware with a few bits per element."""

import dataclasses
import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..layers.beamformer import best_beam
from ..layers.channels import ScaledChannels
from ..outcome import Outcome, StopRule
from ..problem import Problem
from ..solution import Solution, Status, better_of
from ..tuning import GRID_MOVES, MOST_SWEEPS
from .alternating import Alternating
from .grid import grid_phasors
from .loop import Iterate, iterate_until_stopped

_BIASES = (0.0, 0.25, -0.25)  # of the rounding, in grid steps; each is refined and the best kept


def round_phases(theta: Tensor, points: int, bias: float = 0.0) -> Tensor:
    return grid_phasors(_nearest_steps(theta, points, bias), points).to(theta.dtype)


def quantise(
    problem: Problem,
    continuous: Solution,
    points: int,
    tol: float,
    fused: Callable[..., Any] | None,
) -> Solution:
    """Round to the grid, then refine. Iterations, status and history stay the continuous run's."""
    valid = continuous.status != int(Status.INVALID_INPUT)

    def refined(bias: float) -> Solution:
        if fused is None:
            start = round_phases(continuous.theta, points, bias).where(valid[:, None], math.nan)
            rule = StopRule(tol, MOST_SWEEPS, history=False)
            return iterate_until_stopped(_OnGrid(points), problem, start, rule).solution()
        steps = _nearest_steps(continuous.theta, points, bias).long() % points
        theta, w, found = fused(
            problem, steps, grid_phasors(torch.arange(points, device="cpu"), points), tol
        )
        return Outcome(theta, w, found, continuous.iterations, continuous.status, None).solution()

    best = reduce(better_of, map(refined, _BIASES))
    return dataclasses.replace(
        continuous, theta=best.theta, w=best.w, rate=best.rate, objective=best.objective
    )


def _nearest_steps(theta: Tensor, points: int, bias: float) -> Tensor:
    return (theta.angle() * (points / math.tau) + bias).round()


class _OnGrid(Alternating):
    """Move one element at a time along the grid, judging each move by its own best beam."""

    def __init__(self, points: int) -> None:
        super().__init__()
        self.points = points

    def phase_step(self, channels: ScaledChannels, iterate: Iterate) -> Tensor:
        theta = iterate.theta
        steps = (theta.angle() * (self.points / math.tau)).round()
        options = grid_phasors(
            steps[..., None] + steps.new_tensor(GRID_MOVES[: self.points]), self.points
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
