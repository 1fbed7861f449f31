"""Good multipliers for the upper bound, from a relaxed problem with several beams at once.

The beamformer becomes a matrix F of unit norm, and element i sends any row ``z_i`` as long as
``(G F)_i``. Nothing here needs to converge for the bound to hold.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ...common.random_numbers import normal_draws
from ...common.tuning import CURVATURE_FLOOR
from ...layers.channels import ScaledChannels
from ...layers.curvature import Curvature, gauss_newton
from ...layers.linalg import TINY, as_pairs, inner, nonzero, normalise
from ..shared.lbfgs import Lbfgs
from ..shared.loop import choose

_BEAMS = 3
_ROUGH_STEPS, _ROUGH_MEMORY = 18, 4
_STEPS = 10  # between two fits of the curvature
_SPREAD = 0.1  # the size of the further beams at the start; at zero they would never grow
_MAX_STEP = 0.5


class _BeamState(NamedTuple):
    """A point of the relaxed problem, with its value ``f_B / f_E`` and its gradient.

    The three beams are axis 1, since torch is slow along a short last axis.
    """

    beams: Tensor  # Fᵀ, (B, 3, N)
    directions: Tensor  # the direction of each z_i, (B, 3, L)
    arriving: Tensor  # (G F)ᵀ
    lengths: Tensor  # of each (G F)_i, (B, 1, L)
    signal: Tensor  # (B, 3, 1 + M)
    value: Tensor
    gradient: Tensor  # along the real and imaginary parts of F and of the directions
    curvature: Curvature


def multipliers_at(channels: ScaledChannels, beams: Tensor, sent: Tensor) -> Tensor:
    """Return the multipliers that a stationary point would have, kept away from 0, ``(B, L)``.

    They are ``y_i = ±|(Rᴴ J s)_i| / |(G F)_i|``, and negative where an element would do better to
    absorb. `beams`, and `sent`, which leaves the elements, have a row for each beam.
    """
    signal = _signal(channels, beams, sent)
    weights = _weights(signal)
    gradient = _along_elements(channels, signal * (weights / weights[..., :1]))
    opposed = _overlaps(sent, gradient) < 0
    gradient, arriving = (
        size + 1e-9 * size.mean(-1, keepdim=True) + TINY
        for size in (_lengths(gradient), _lengths(beams @ channels.incoming.mT))
    )
    return ((-gradient).where(opposed, gradient) / arriving)[:, 0]


class Relaxation(NamedTuple):
    """The state of L-BFGS on the relaxed problem, with the batch first in every tensor."""

    channels: ScaledChannels
    point: _BeamState
    lbfgs: Lbfgs

    @staticmethod
    def near(channels: ScaledChannels, beam: Tensor, theta: Tensor) -> "Relaxation":
        """Return a start near the solution ``(beam, theta)``, with small further beams."""
        antennas, shape = beam.shape[1], (beam.shape[1] + theta.shape[1], _BEAMS - 1)
        further = _SPREAD * normal_draws(0, 0, 0, 1, shape).to(beam.device).mT
        beams = torch.cat([beam[:, None], further[..., :antennas].expand(len(beam), -1, -1)], 1)
        # The elements must not all follow the beams: at N = 1 those have only one direction.
        directions = _unit_columns(theta[:, None] * (beams @ channels.incoming.mT))
        directions[:, 1:] += further[..., antennas:]
        point = _evaluate(channels, beams, directions)
        return Relaxation(channels, point, Lbfgs.fresh(point))

    @property
    def rate(self) -> Tensor:
        """The relaxed problem's rate so far, in bits. No certificate proves less."""
        return self.point.value.log2().clamp_min(0)

    def multipliers(self) -> Tensor:
        point = self.point
        return multipliers_at(self.channels, point.beams, point.lengths * point.directions)

    def roughly_stepped(self) -> "Relaxation":
        """Take steps in single precision, and keep the result where it gains.

        That is quicker than `stepped`, and mostly enough.
        """
        channels, point = tree_map_only(Tensor, _narrowed, self[:2])
        rough = Relaxation(channels, point, Lbfgs.fresh(point, _ROUGH_MEMORY))
        with torch.autocast(point.value.device.type, enabled=False):
            point = rough.stepped(_ROUGH_STEPS).point
        beams, directions = (each.to(torch.complex128) for each in point[:2])
        reached = _evaluate(self.channels, beams, directions)
        return self._replace(point=choose(reached.value > self.point.value, reached, self.point))

    def stepped(self, steps: int = _STEPS) -> "Relaxation":
        """Fit the curvature afresh, and return the state after `steps` steps of L-BFGS."""
        channels, point, lbfgs = self
        point = point._replace(curvature=_curvature(channels, point))
        for _ in range(steps):
            point, lbfgs, _ = lbfgs.step(point, partial(_moved, channels, point), _MAX_STEP)
        return Relaxation(channels, point, lbfgs)


def _narrowed(tensor: Tensor) -> Tensor:
    """Return the tensor in single precision."""
    return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)


def _overlaps(left: Tensor, right: Tensor) -> Tensor:
    """Return the real inner product of each pair of columns, ``(B, 1, L)``."""
    products = (as_pairs(left) * as_pairs(right)).sum(1, keepdim=True)
    return products[..., 0] + products[..., 1]


def _lengths(columns: Tensor) -> Tensor:
    return _overlaps(columns, columns).sqrt()


def _unit_columns(columns: Tensor) -> Tensor:
    return columns * nonzero(_lengths(columns)).reciprocal()


def _moved(channels: ScaledChannels, point: _BeamState, step: Tensor) -> _BeamState:
    """Evaluate the point that `step` leads to, keeping the curvature of `point`."""
    moves = torch.view_as_complex(step.unflatten(1, (_BEAMS, -1, 2)))
    beam_moves, direction_moves = moves.tensor_split([point.beams.shape[2]], 2)
    trial = _evaluate(channels, point.beams + beam_moves, point.directions + direction_moves)
    return trial._replace(curvature=point.curvature)


def _signal(channels: ScaledChannels, beams: Tensor, sent: Tensor) -> Tensor:
    """Return what each antenna hears of each beam, when `sent` leaves the elements."""
    return channels.gain[:, None] * (sent @ channels.outgoing.mT) + beams @ channels.direct.mT


def _weights(signal: Tensor) -> Tensor:
    """Return ``1 / f_B`` for Bob's column of the signal and ``-1 / f_E`` for each of Eve's."""
    received = _overlaps(signal, signal)
    bob, eve = 1 + received[..., :1], 1 + received[..., 1:].sum(2, keepdim=True)
    return torch.cat([1 / bob, *[-1 / eve] * (signal.shape[2] - 1)], 2)


def _along_elements(channels: ScaledChannels, weighted: Tensor) -> Tensor:
    """Return the gradient of ``Re <weighted, signal>`` in what the elements send."""
    return (weighted * channels.gain[:, None]) @ channels.outgoing.conj()


def _evaluate(channels: ScaledChannels, beams: Tensor, directions: Tensor) -> _BeamState:
    """Normalise the beams and the directions, and evaluate the point. Its curvature is empty."""
    beams, directions = normalise(beams.flatten(1)).view_as(beams), _unit_columns(directions)
    arriving = beams @ channels.incoming.mT
    lengths = _lengths(arriving)
    signal = _signal(channels, beams, lengths * directions)
    weights = _weights(signal)
    gradient = _gradient(channels, (beams, directions, arriving, lengths), weights * signal)
    return _BeamState(
        beams=beams,
        directions=directions,
        arriving=arriving,
        lengths=lengths,
        signal=signal,
        value=-weights[:, 0, 1] / weights[:, 0, 0],
        gradient=gradient,
        curvature=Curvature(gradient[:, :0], gradient[:, :0]),
    )


def _gradient(channels: ScaledChannels, at: tuple[Tensor, ...], weighted: Tensor) -> Tensor:
    """Return the gradient of ``Re <weighted, signal>``, tangent to the norm constraints."""
    beams, directions, arriving, lengths = at
    gradient = _along_elements(channels, weighted)
    along = _overlaps(directions, gradient)
    on_beams = (arriving * (along / nonzero(lengths))) @ channels.incoming.conj()
    on_beams = on_beams + weighted @ channels.direct.conj()
    on_beams = on_beams - inner(beams.flatten(1), on_beams.flatten(1)).real[..., None] * beams
    return as_pairs(torch.cat([on_beams, lengths * (gradient - along * directions)], 2)).flatten(1)


def _curvature(channels: ScaledChannels, point: _BeamState) -> Curvature:
    """Return the preconditioner: a diagonal, plus the Gauss-Newton term of Eve's signal."""
    weights = _weights(point.signal)
    strength = point.lengths * _lengths(_along_elements(channels, weights * point.signal))
    strength = strength + CURVATURE_FLOOR * strength.mean(2, keepdim=True)
    beam_strength = (1 - weights[..., :1]).expand(-1, 1, point.beams.shape[2])
    inverse_diagonal = (torch.cat([beam_strength, strength], 2) + 1e-30).reciprocal()
    # One row of the Jacobian for each real number that Eve hears.
    rows = point.signal.shape[2]
    axes = torch.eye(2 * _BEAMS * rows, dtype=strength.dtype, device=strength.device)
    axes = torch.view_as_complex(axes[2 * _BEAMS :].unflatten(1, (rows, _BEAMS, 2))).mT
    jacobian = [_gradient(channels, point[:4], axis * (-weights[..., 1:2]).sqrt()) for axis in axes]
    return gauss_newton(
        inverse_diagonal[..., None].expand(-1, _BEAMS, -1, 2).flatten(1), torch.stack(jacobian, 1)
    )
