"""L-BFGS on the phases, with the beamformer eliminated by the W step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tuning import CONTRACTION, MAX_TURN, PATIENCE, pairs_kept
from ...kernels import runners
from ...layers.beamformer import best_beam
from ...layers.channels import ScaledChannels
from ...layers.curvature import (
    Curvature,
    diagonal_curvature,
    eve_jacobian,
    gauss_newton,
    local_gradient,
    turn,
)
from ...layers.subproblem import phase_subproblem
from ..shared.backends import Backend
from ..shared.lbfgs import Lbfgs
from ..shared.loop import Iteration, Step
from .alternating import PhasesAndBeam
from .stalls import ScreenedRunner, past_stalls, screened


class _Evaluation(NamedTuple):
    """The phases and their best beam, with the gradient and the preconditioner there."""

    iterate: PhasesAndBeam
    gradient: Tensor
    curvature: Curvature
    gradient_scale: Tensor  # below 1 where channels are so weak that the gradient would underflow

    @property
    def value(self) -> Tensor:
        return self.iterate.objective


class _State(NamedTuple):
    point: _Evaluation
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
        lbfgs = Lbfgs.fresh(point, pairs_kept(self.problem.eve_antennas))
        no_gain = torch.zeros_like(point.value)
        return _State(point, lbfgs, no_gain, no_gain.bool())

    def advance(self, channels: ScaledChannels, state: _State) -> Step[_State]:
        theta, gradient_scale = state.point.iterate.theta, state.point.gradient_scale
        point, lbfgs, result = state.lbfgs.step(
            state.point,
            lambda step: _evaluate(channels, turn(theta, step), gradient_scale),
            MAX_TURN,
        )
        shrank = result.accepted & (result.gain < CONTRACTION * state.last_gain)
        moved = _State(point, lbfgs, result.gain.where(result.accepted, 0), shrank)
        return moved, result.progress(gradient_scale[:, 0] / math.log(2)), shrank & state.shrinking


def _evaluate(
    channels: ScaledChannels, theta: Tensor, gradient_scale: Tensor | None
) -> _Evaluation:
    """Find the best beam for `theta`, and the gradient and the preconditioner in the angles.

    A run's first call passes no `gradient_scale`, and later ones pass the one that it chose.
    """
    effective = channels.effective(theta)
    beam = best_beam(effective, theta.dtype)
    subproblem = phase_subproblem(channels, beam)
    gradient_scale = subproblem.scale.clamp_max(1) if gradient_scale is None else gradient_scale
    local = local_gradient(subproblem, theta, gradient_scale)
    curvature = diagonal_curvature(local.abs())
    rows, antennas = effective.shape[-2:]
    if rows > antennas:  # the beam alone cannot null Eve, so her term is steep
        curvature = gauss_newton(
            curvature.inverse_diagonal,
            *eve_jacobian(subproblem, theta, effective, beam, gradient_scale),
        )
    return _Evaluation(PhasesAndBeam(theta, beam), local.imag, curvature, gradient_scale)


def going_on(backend: Backend) -> Backend:
    """Wrap a backend so that it restarts where it stalls, helped by quasi-Newton in torch."""
    return backend._replace(run=past_stalls(screened(backend.run), screened(QuasiNewton.run)))


def going_on_with_numba(run: ScreenedRunner) -> Backend:
    """Return a CPU kernel's backend, which restarts where it stalls, helped by Numba's L-BFGS."""
    return Backend(past_stalls(run, runners.quasi_newton_on_numba), needs_chunks=False)


ON_NUMBA = going_on_with_numba(runners.quasi_newton_on_numba)
IN_TORCH = going_on(QuasiNewton.backend())
