"""The rate of a design in the working form, its slope, and a model of its curvature.

A design is ``X = [V, Z]`` of norm at most 1, and the phases. With ``S = H X``, a listener's rate is
``ln det(I + S Sᴴ)`` less the same for Z's columns alone. Slopes are along one real vector: the real
and imaginary parts of X's direction, the logarithm of its norm, and the angles.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tuning import CURVATURE_FLOOR
from ...layers.channels import ScaledChannels
from ...layers.curvature import Curvature, gauss_newton
from ...layers.linalg import as_pairs, identity_like, inner, inverse_factor, norm
from ...model.rate import gram_factor


class Shape(NamedTuple):
    bob_antennas: int
    eves: int
    streams: int
    worst: bool  # whether the worst Eve counts, or else their mean


class Listeners(NamedTuple):
    """Bob, or all the Eves, along axis 1."""

    effective: Tensor  # H, (B, listeners, antennas, N)
    outgoing: Tensor  # R, in the data's precision, (B, listeners, antennas, L)
    rate: Tensor  # in nats, (B, listeners)
    adjoint: Tensor  # the rate's Wirtinger gradient with respect to S
    whiten: Tensor  # C⁻¹, where C Cᴴ = I + S Sᴴ
    whiten_noise: Tensor  # the same for Z's columns


class Evaluation(NamedTuple):
    bob: Listeners
    eves: Listeners
    sent: Tensor  # diag(theta) G X, in the data's precision, (B, L, columns)
    gain: Tensor
    shares: Tensor  # each Eve's weight in the smoothed leakage, (B, eves)
    smoothed: Tensor  # in nats, (B,)
    objective: Tensor  # the true one


def evaluate(
    channels: ScaledChannels, x: Tensor, theta: Tensor, temperature: Tensor, shape: Shape
) -> Evaluation:
    """The worst Eve's rate is smoothed to ``τ logsumexp(rate / τ)``."""
    effective, rows = channels.effective(theta), shape.bob_antennas
    bob = _listen(effective[:, None, :rows], channels.outgoing[:, None, :rows], x, shape.streams)
    groups = (
        each[:, rows:].unflatten(1, (shape.eves, -1)) for each in (effective, channels.outgoing)
    )
    eves = _listen(next(groups), next(groups), x, shape.streams)
    if shape.worst and shape.eves > 1:
        scaled = eves.rate / temperature
        shares, leakage = scaled.softmax(1), eves.rate.amax(1)
        smoothed = temperature[:, 0] * scaled.logsumexp(1)
    else:
        shares = torch.full_like(eves.rate, 1 / shape.eves)
        smoothed = leakage = eves.rate.mean(1)
    sent = theta[..., None] * (channels.incoming @ x.to(theta.dtype))
    return Evaluation(
        bob, eves, sent, channels.gain, shares, bob.rate[:, 0] - smoothed, bob.rate[:, 0] - leakage
    )


def _listen(effective: Tensor, outgoing: Tensor, x: Tensor, streams: int) -> Listeners:
    signal = _times(effective, x)
    rate, adjoint, whiten = _log_determinant(signal)
    whiten_noise = whiten
    if x.shape[-1] > streams:
        drowned, noise_adjoint, whiten_noise = _log_determinant(signal[..., streams:])
        rate, adjoint = (
            rate - drowned,
            adjoint - torch.nn.functional.pad(noise_adjoint, (streams, 0)),
        )
    return Listeners(effective, outgoing, rate, adjoint, whiten, whiten_noise)


def _log_determinant(signal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    factor, nats = gram_factor(signal)
    if signal.shape[-2] == 1:
        whiten = factor.reciprocal()
        return nats, signal * whiten.square(), whiten
    whiten = inverse_factor(factor)
    return nats, whiten.mH @ (whiten @ signal), whiten


def _times(grouped: Tensor, matrix: Tensor) -> Tensor:
    """Each listener's matrix times one for the whole sample, as one product."""
    return (grouped.flatten(1, 2) @ matrix).unflatten(1, grouped.shape[1:3])


def gradients(
    found: Evaluation, listeners: Listeners, shares: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Twice the Wirtinger gradient along X, and along each phasor, times its conjugate.

    It is of the rates' sum with weights `shares`, or of each listener's rate if they are None.
    """
    adjoint = (
        2 * listeners.adjoint if shares is None else 2 * shares[..., None, None] * listeners.adjoint
    )
    effective, outgoing = listeners.effective, listeners.outgoing
    if shares is not None:
        adjoint, effective, outgoing = (
            each.flatten(1, 2)[:, None] for each in (adjoint, effective, outgoing)
        )
    # Scaled to suit single precision, however weak the channels are.
    size = norm(adjoint.flatten(1))[..., None, None] + 1e-300
    reflected = _times((adjoint / size).to(outgoing.dtype), found.sent.mH)
    local = (outgoing.conj() * reflected).sum(2) * (found.gain[..., None] * size[..., 0])
    return effective.mH @ adjoint, local


def as_slope(x: Tensor, on_x: Tensor, on_angles: Tensor) -> Tensor:
    """Slopes ``(B, k, n)``, from gradients along X ``(B, k, N, columns)`` and the angles."""
    point, along = as_pairs(x).flatten(1)[:, None], as_pairs(on_x).flatten(2)
    radial, length = inner(point, along), norm(point)
    return torch.cat([(along - radial / length.square() * point) * length, radial, on_angles], -1)


def curvature(
    found: Evaluation, x: Tensor, local: Tensor, temperature: Tensor, free: Tensor, shape: Shape
) -> Curvature:
    """Gauss-Newton: a diagonal, and the signals that must stay small.

    Those are the streams at each Eve, the artificial noise at Bob, and the differences among the
    worst Eves' rates. `free` is 0 for an entry that must not move.
    """
    weights = (2 * found.shares).sqrt()[..., None, None]
    jacobian = [
        _signal_rows(found, found.eves, found.eves.whiten * weights, x, slice(shape.streams))
    ]
    if x.shape[-1] > shape.streams:
        jacobian.append(
            _signal_rows(
                found, found.bob, found.bob.whiten_noise * 2**0.5, x, slice(shape.streams, None)
            )
        )
    if shape.worst and shape.eves > 1:
        on_x, on_phases = gradients(found, found.eves, None)
        slopes = as_slope(x, on_x, on_phases.imag)
        mean = found.shares[:, None] @ slopes
        jacobian.append((slopes - mean) * (found.shares / temperature).sqrt()[..., None])
    rows = torch.cat(jacobian, 1) * free[:, None]
    if rows.shape[1] > rows.shape[2]:  # fewer rows can have the same Gram matrix
        gram = rows.mT @ rows
        rows = torch.linalg.cholesky_ex(gram + identity_like(gram) * (1e-12 * gram + 1e-200)).L.mT

    # On the unit sphere, a function bends by its radial slope.
    on_bob, on_eves = (
        gradients(found, found.bob, torch.ones_like(found.shares[:, :1]))[0],
        found.eves.rate,
    )
    radial_curvature = (
        norm(on_bob.flatten(1)) * norm(x.flatten(1))
        + 2 * inner(found.shares, on_eves).clamp(0, 0.1)
        + 1e-100
    )
    strength = local.abs()
    diagonal = strength + (
        CURVATURE_FLOOR * strength.mean(-1, keepdim=True) + 1e-9 * radial_curvature
    )
    return gauss_newton(
        free / torch.cat([radial_curvature.expand(-1, 2 * x.shape[1:].numel() + 1), diagonal], -1),
        rows,
    )


def _signal_rows(
    found: Evaluation, listeners: Listeners, whiten: Tensor, x: Tensor, columns: slice
) -> Tensor:
    """The slopes of the real and imaginary parts of the whitened S's `columns`."""
    effective = (whiten @ listeners.effective).flatten(1, 2)
    outgoing = (whiten * found.gain[..., None, None] @ listeners.outgoing.to(whiten.dtype)).flatten(
        1, 2
    )
    picked = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)[columns]
    on_x = (effective.conj()[:, :, None, :, None] * picked[:, None, :]).flatten(1, 2)
    moved = (outgoing[:, :, None] * found.sent.mT[:, None, columns]).flatten(1, 2)
    return as_slope(x, torch.cat([on_x, 1j * on_x], 1), torch.cat([-moved.imag, moved.real], 1))
