"""L-BFGS on the phases, with the beamformer eliminated by the W step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tuning import CONTRACTION, MAX_TURN, PATIENCE, pairs_kept
from ..layers.beamformer import best_beam
from ..layers.channels import ScaledChannels
from ..layers.curvature import (
    Curvature,
    diagonal_curvature,
    eve_jacobian,
    gauss_newton,
    local_gradient,
    turn,
)
from ..layers.subproblem import phase_subproblem
from .alternating import Iterate
from .lbfgs import Lbfgs
from .loop import Iteration, Step


class _Point(NamedTuple):
    iterate: Iterate
    slope: Tensor
    curvature: Curvature
    slope_unit: Tensor  # below 1 where channels are so weak that the slope would underflow

    @property
    def value(self) -> Tensor:
        return self.iterate.objective


class _State(NamedTuple):
    point: _Point
    lbfgs: Lbfgs
    last_gain: Tensor
    shrinking: Tensor  # whether that gain was well below the one before

    @property
    def objective(self) -> Tensor:
        return self.point.value

    @property
    def answer(self) -> tuple[Tensor, Tensor]:
        return self.point.iterate.answer


class QuasiNewton(Iteration[_State]):
    patience = PATIENCE

    def begin(self, channels: ScaledChannels, theta: Tensor) -> _State:
        point = _evaluate(channels, theta, None)
        no_gain = torch.zeros_like(point.value)
        return _State(point, Lbfgs.fresh(point), no_gain, no_gain.bool())

    def advance(self, channels: ScaledChannels, state: _State) -> Step[_State]:
        theta, slope_unit = state.point.iterate.theta, state.point.slope_unit
        point, lbfgs, verdict = state.lbfgs.climb(
            state.point,
            lambda step: _evaluate(channels, turn(theta, step), slope_unit),
            MAX_TURN,
            pairs_kept(self.problem.eve_antennas),
        )
        shrank = verdict.accepted & (verdict.gain < CONTRACTION * state.last_gain)
        moved = _State(point, lbfgs, verdict.gain.where(verdict.accepted, 0), shrank)
        return moved, verdict.progress(slope_unit[:, 0] / math.log(2)), shrank & state.shrinking


def _evaluate(channels: ScaledChannels, theta: Tensor, slope_unit: Tensor | None) -> _Point:
    effective = channels.effective(theta)
    beam = best_beam(effective, theta.dtype)
    subproblem = phase_subproblem(channels, beam)
    slope_unit = subproblem.scale.clamp_max(1) if slope_unit is None else slope_unit
    local = local_gradient(subproblem, theta, slope_unit)
    curvature = diagonal_curvature(local.abs())
    rows, antennas = effective.shape[-2:]
    if rows > antennas:  # the beam alone cannot null Eve, so her term is steep
        curvature = gauss_newton(
            curvature.inverse_diagonal,
            *eve_jacobian(subproblem, theta, effective, beam, slope_unit),
        )
    return _Point(Iterate(theta, beam), local.imag, curvature, slope_unit)
