"""Good multipliers for the upper bound, from a relaxed problem with several beams at once.

The beamformer becomes a matrix F of unit norm, and element i sends any row ``z_i`` as long as
``(G F)_i``. Nothing here needs to converge for the bound to hold.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.random_numbers import normal_draws
from ...common.tuning import CURVATURE_FLOOR
from ...layers.channels import ScaledChannels
from ...layers.curvature import Curvature, gauss_newton
from ...layers.linalg import TINY, as_pairs, inner, nonzero, norm, normalise
from ...model.rate import energy
from ..shared.lbfgs import Lbfgs

_BEAMS = 3
_STEPS = 10  # between two fits of the curvature
_SPREAD = 0.1  # of the further beams at the start; at zero they would never grow
_MAX_STEP = 0.5


class _BeamState(NamedTuple):
    beams: Tensor  # F, (B, N, 3)
    directions: Tensor  # the direction of each z_i, (B, L, 3)
    arriving: Tensor  # G F
    signal: Tensor  # (B, 1 + M, 3)
    value: Tensor
    gradient: Tensor  # along the real and imaginary parts of F and of the directions
    curvature: Curvature


def multipliers_at(channels: ScaledChannels, beams: Tensor, sent: Tensor) -> Tensor:
    """``y_i = ±|(Rᴴ J s)_i| / |(G F)_i|``, the multipliers of a stationary point, kept from 0.

    One is negative where its element would do better to absorb.
    """
    signal = _signal(channels, beams, sent)
    weights = _weights(signal)
    gradient = _along_elements(channels, signal * (weights / weights[:, :1]))
    opposed, gradient = inner(sent, gradient).real[..., 0] < 0, norm(gradient)[..., 0]
    arriving = norm(channels.incoming @ beams)[..., 0]
    gradient, arriving = (
        size + 1e-9 * size.mean(-1, keepdim=True) + TINY for size in (gradient, arriving)
    )
    return (-gradient).where(opposed, gradient) / arriving


class Relaxation(NamedTuple):
    """The state of its L-BFGS, with one row per sample in every tensor."""

    channels: ScaledChannels
    point: _BeamState
    lbfgs: Lbfgs

    @staticmethod
    def near(channels: ScaledChannels, beam: Tensor, theta: Tensor) -> "Relaxation":
        antennas, shape = beam.shape[1], (beam.shape[1] + theta.shape[1], _BEAMS - 1)
        further = _SPREAD * normal_draws(0, 0, 0, 1, shape).to(beam.device)
        beams = torch.cat([beam[..., None], further[:, :antennas].expand(len(beam), -1, -1)], -1)
        # The elements must not all follow the beams: at N = 1 those have only one direction.
        directions = normalise(theta[..., None] * (channels.incoming @ beams))
        directions[..., 1:] += further[:, antennas:]
        point = _evaluate(channels, beams, directions)
        return Relaxation(channels, point, Lbfgs.fresh(point))

    @property
    def rate(self) -> Tensor:
        """No certificate proves less than this."""
        return self.point.value.log2().clamp_min(0)

    def multipliers(self) -> Tensor:
        point = self.point
        return multipliers_at(self.channels, point.beams, norm(point.arriving) * point.directions)

    def stepped(self) -> "Relaxation":
        channels, point, lbfgs = self
        point = point._replace(curvature=_curvature(channels, point))
        for _ in range(_STEPS):
            point, lbfgs, _ = lbfgs.step(point, partial(_moved, channels, point), _MAX_STEP)
        return Relaxation(channels, point, lbfgs)


def _moved(channels: ScaledChannels, point: _BeamState, step: Tensor) -> _BeamState:
    moves = torch.view_as_complex(step.unflatten(1, (-1, _BEAMS, 2)))
    of_beams, of_directions = moves.tensor_split([point.beams.shape[1]], 1)
    trial = _evaluate(channels, point.beams + of_beams, point.directions + of_directions)
    return trial._replace(curvature=point.curvature)


def _signal(channels: ScaledChannels, beams: Tensor, sent: Tensor) -> Tensor:
    return channels.gain[..., None] * (channels.outgoing @ sent) + channels.direct @ beams


def _weights(signal: Tensor) -> Tensor:
    """``1 / f_B`` for Bob's row and ``-1 / f_E`` for each of Eve's."""
    bob, eve = 1 + energy(signal[:, 0]), 1 + energy(signal[:, 1:].flatten(1))
    return torch.stack([1 / bob, *[-1 / eve] * (signal.shape[1] - 1)], 1)[..., None]


def _along_elements(channels: ScaledChannels, weighted: Tensor) -> Tensor:
    return channels.outgoing.mH @ (weighted * channels.gain[..., None])


def _evaluate(channels: ScaledChannels, beams: Tensor, directions: Tensor) -> _BeamState:
    beams, directions = normalise(beams.flatten(1)).view_as(beams), normalise(directions)
    arriving = channels.incoming @ beams
    signal = _signal(channels, beams, norm(arriving) * directions)
    weights = _weights(signal)
    gradient = _gradient(channels, beams, directions, arriving, weights * signal)
    ratio, unfitted = (
        -weights[:, 1, 0] / weights[:, 0, 0],
        Curvature(gradient[:, :0], gradient[:, :0]),
    )
    return _BeamState(
        beams=beams,
        directions=directions,
        arriving=arriving,
        signal=signal,
        value=ratio,
        gradient=gradient,
        curvature=unfitted,
    )


def _gradient(
    channels: ScaledChannels, beams: Tensor, directions: Tensor, arriving: Tensor, weighted: Tensor
) -> Tensor:
    """The gradient of ``Re <weighted, signal>`` along the constraints."""
    gradient, lengths = _along_elements(channels, weighted), norm(arriving)
    along = inner(directions, gradient).real
    on_beams = channels.incoming.mH @ (arriving * (along / nonzero(lengths)))
    on_beams = on_beams + channels.direct.mH @ weighted
    on_beams = on_beams - inner(beams.flatten(1), on_beams.flatten(1)).real[..., None] * beams
    return as_pairs(torch.cat([on_beams, lengths * (gradient - along * directions)], 1)).flatten(1)


def _curvature(channels: ScaledChannels, point: _BeamState) -> Curvature:
    weights = _weights(point.signal)
    strength = norm(point.arriving) * norm(_along_elements(channels, weights * point.signal))
    strength = strength + CURVATURE_FLOOR * strength.mean(1, keepdim=True)
    beam_strength = (1 - weights[:, :1]).expand(-1, point.beams.shape[1], 1)
    inverse_diagonal = (torch.cat([beam_strength, strength], 1) + 1e-30).reciprocal()
    # One row of the Jacobian for each real number that Eve hears.
    rows = point.signal.shape[1]
    axes = torch.eye(
        2 * _BEAMS * rows, dtype=inverse_diagonal.dtype, device=inverse_diagonal.device
    )
    axes = torch.view_as_complex(axes[2 * _BEAMS :].unflatten(1, (rows, _BEAMS, 2)))
    jacobian = [_gradient(channels, *point[:3], axis * (-weights[:, 1:2]).sqrt()) for axis in axes]
    return gauss_newton(
        inverse_diagonal.expand(-1, -1, 2 * _BEAMS).flatten(1), torch.stack(jacobian, 1)
    )
