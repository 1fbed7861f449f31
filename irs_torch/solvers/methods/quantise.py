"""Phases for hardware with a few bits per element."""

import dataclasses
import math
from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from ...common.tuning import GRID_MOVES, MOST_SWEEPS
from ...kernels import runners
from ...layers.beamformer import best_beam
from ...layers.channels import ScaledChannels
from ...model.outcome import Outcome, Scores, Start
from ...model.problem import Problem
from ...model.solution import Solution, Status, better_of, chosen
from ..shared.options import Options
from .alternating import Alternating, PhasesAndBeam
from .grid import grid_phasors

_BIASES = (0.0, 0.25, -0.25)  # of the rounding, in grid steps; each is refined and the best kept
_ON_GRID = 1e-4  # a phasor this near a grid point counts as that point


def round_phases(theta: Tensor, points: int, bias: float = 0.0) -> Tensor:
    """Return the nearest of `points` phases, after a turn by `bias` steps of the grid."""
    return grid_phasors(_nearest_steps(theta, points, bias), points).to(theta.dtype)


def is_on_grid(theta: Tensor, points: int) -> Tensor:
    """Return, for each sample, whether all its phases are on the grid."""
    return ((theta - round_phases(theta, points)).abs() < _ON_GRID).all(-1)


def rounded(
    problem: Problem, continuous: Solution, start: Start, options: Options, backend: str
) -> Solution:
    """Return the best discrete phases near a solution, if the options ask for discrete ones.

    A start that the user gave on the grid is refined too, so the answer is never below it.
    """
    if not options.points:
        return continuous
    best = reduce(better_of, refined(problem, continuous, options, backend))
    if isinstance(start, Tensor) and not isinstance(options.init, str):
        kept = is_on_grid(start, options.points)
        if kept.any():
            given = dataclasses.replace(continuous, theta=start.where(kept[:, None], 1))
            best = chosen(
                kept, better_of(best, next(refined(problem, given, options, backend))), best
            )
    return dataclasses.replace(
        best, iterations=continuous.iterations, status=continuous.status, history=continuous.history
    )


def refined(
    problem: Problem, continuous: Solution, options: Options, backend: str
) -> Iterator[Solution]:
    """Round to the grid in three ways, and refine each an element at a time."""
    valid, points = continuous.status != int(Status.INVALID_INPUT), options.points or 0
    for bias in _BIASES:
        if backend == "numba":
            steps = _nearest_steps(continuous.theta, points, bias).long() % points
            grid = grid_phasors(torch.arange(points, device="cpu"), points)
            theta, w, found = runners.grid_on_numba(problem, steps, grid, options.tol)
            run = continuous.iterations, continuous.status, None
            yield Outcome(theta, w[..., None], Scores.of_one_user(found), *run).solution()
        else:
            start = round_phases(continuous.theta, points, bias).where(valid[:, None], math.nan)
            sweeps = options._replace(max_iterations=MOST_SWEEPS, history=False)
            yield _OnGrid.run(problem, start, sweeps)


def _nearest_steps(theta: Tensor, points: int, bias: float) -> Tensor:
    return (theta.angle() * (points / math.tau) + bias).round()


class _OnGrid(Alternating):
    """Move one element at a time along the grid, judging each move by its own best beam."""

    def phase_step(self, channels: ScaledChannels, iterate: PhasesAndBeam) -> Tensor:
        theta, points = iterate.theta, self.options.points or 0
        steps = (theta.angle() * (points / math.tau)).round()
        choices = grid_phasors(steps[..., None] + steps.new_tensor(GRID_MOVES[:points]), points)
        effective, chosen = channels.effective(theta), []
        samples = torch.arange(len(theta), device=theta.device)
        for element, phasors in enumerate(choices.unbind(1)):
            share = channels.outgoing[..., element, None] * channels.incoming[:, None, element]
            changes = (phasors - phasors[:, :1]) * channels.gain
            tried = effective[:, None] + changes[..., None, None] * share[:, None]
            best = samples, best_beam(tried, theta.dtype).objective.argmax(1)
            effective = tried[best]
            chosen.append(phasors[best])
        return torch.stack(chosen, 1).to(theta.dtype)
