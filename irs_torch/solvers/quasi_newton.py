"""L-BFGS on the phases, with the beamformer eliminated by the W step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..layers.beamformer import Beam, best_beam
from ..layers.channels import ScaledChannels
from ..layers.curvature import (
    Curvature,
    diagonal_curvature,
    eve_stiffness,
    local_gradient,
    stiffened,
    turn,
)
from ..layers.linalg import inner
from ..layers.subproblem import phase_subproblem
from ..outcome import Outcome, Start, StopRule
from ..problem import Problem
from ..tuning import CONTRACTION, MAX_TURN, PATIENCE, pairs_kept
from .lbfgs import Lbfgs, choose
from .loop import Iterate, iterate_until_stopped


def run(problem: Problem, start: Start, rule: StopRule) -> Outcome:
    return iterate_until_stopped(QuasiNewton(), problem, start, rule)


class _Point(NamedTuple):
    theta: Tensor
    beam: Beam
    slope: Tensor
    curvature: Curvature
    unit: Tensor  # of the slope; below 1 where channels are so weak that it would underflow


class QuasiNewton:
    """One iteration tries one step, and keeps it only if the objective rises."""

    patience = PATIENCE

    def begin(self, channels: ScaledChannels, theta: Tensor) -> Iterate:
        point = _evaluate(channels, theta, None)
        start = (
            torch.zeros_like(point.beam.objective),
            torch.zeros_like(point.beam.objective, dtype=torch.bool),
        )
        return Iterate(theta, point.beam, (point, Lbfgs.fresh(point.slope), *start))

    def advance(self, channels: ScaledChannels, iterate: Iterate) -> tuple[Iterate, Tensor]:
        point, lbfgs, last_gain, shrinking = iterate.memory
        step = lbfgs.propose(point.slope, point.curvature.solve, MAX_TURN)
        trial = _evaluate(channels, turn(point.theta, step), point.unit)
        gain = trial.beam.objective - point.beam.objective
        accepted = gain > 0
        # A rejected step is judged by what it promised, so it is not taken for convergence.
        promised = (inner(step, point.slope) * point.unit)[:, 0].abs() / math.log(2)
        kept = choose(accepted, trial, point)
        change, pairs = point.slope - trial.slope, pairs_kept(channels.direct.shape[-2] - 1)
        lbfgs = lbfgs.learn(step, change, accepted, kept.curvature.solve, pairs)
        shrank = accepted & (gain < CONTRACTION * last_gain)
        memory = kept, lbfgs, gain.where(accepted, 0), shrank
        return Iterate(kept.theta, kept.beam, memory, shrank & shrinking), gain.where(
            accepted, promised
        )


def _evaluate(channels: ScaledChannels, theta: Tensor, unit: Tensor | None) -> _Point:
    effective = channels.effective(theta)
    beam = best_beam(effective, theta.dtype)
    subproblem = phase_subproblem(channels, beam)
    unit = subproblem.scale.clamp_max(1) if unit is None else unit
    local = local_gradient(subproblem, theta, unit)
    curvature = diagonal_curvature(local.abs())
    rows, antennas = effective.shape[-2:]
    if rows > antennas:  # the beam alone cannot null Eve, so her term is stiff
        curvature = stiffened(
            curvature.inverse_diagonal, *eve_stiffness(subproblem, theta, effective, beam, unit)
        )
    return _Point(theta, beam, local.imag, curvature, unit)
