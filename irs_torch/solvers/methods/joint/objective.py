"""The rate of beams and phases in the working form, and its gradient.

The beams are ``X = [V, Z]``, of norm at most 1. With ``S = H X``, a listener's rate for a message
is ``ln det(I + S Sᴴ)`` less the same without that message's columns. Gradients are along one real
vector: the real and imaginary parts of X's direction, the logarithm of its norm, and the angles.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ....layers.channels import ScaledChannels
from ....layers.linalg import as_pairs, inner, inverse_factor, norm
from ....model.joint_sizes import JointSizes
from ....model.rate import gram_factor, other_columns


class Listeners(NamedTuple):
    """The users or the Eves along axis 1, and along axis 2 a user's own message or every one."""

    effective: Tensor  # H, (B, listeners, antennas, N)
    outgoing: Tensor  # R, in the data's precision, (B, listeners, antennas, L)
    rate: Tensor  # in nats, (B, listeners, messages)
    adjoint: Tensor  # the rate's Wirtinger gradient with respect to S
    whiten: Tensor  # C⁻¹, where C Cᴴ = I + S Sᴴ
    whiten_others: Tensor  # the same without the message


class Evaluation(NamedTuple):
    users: Listeners
    eves: Listeners
    sent: Tensor  # diag(theta) G X, in the data's precision, (B, L, columns)
    gain: Tensor
    weights: Tensor  # (users,)
    user_shares: Tensor  # the smoothed objective's gradient in each user's secrecy rate, (B, users)
    eve_shares: Tensor  # each Eve's weight in each message's smoothed leakage, (B, eves, users)
    smoothed: Tensor  # in nats, (B,)
    objective: Tensor  # the true one


def evaluate(
    channels: ScaledChannels,
    x: Tensor,
    theta: Tensor,
    temperature: Tensor,
    sizes: JointSizes,
    weights: Tensor,
) -> Evaluation:
    """The largest of several rates is smoothed to ``τ logsumexp(rate / τ)``, and so the least."""
    split = [sizes.users * sizes.bob_antennas]
    effective = channels.effective(theta).tensor_split(split, 1)
    outgoing = channels.outgoing.tensor_split(split, 1)
    others = None
    if x.shape[-1] > sizes.streams:
        others = other_columns(sizes.users, sizes.streams, x.shape[-1], x.device)[:, None]
    users = _listen(effective[0], outgoing[0], sizes.users, x, others, 1)
    received = _listen(effective[1], outgoing[1], sizes.eves, x, others, 0)
    if sizes.worst:
        eve_shares, *leakages = _soft_maximum(received.rate, temperature[..., None])
    else:
        eve_shares, leakages = (
            torch.full_like(received.rate, 1 / sizes.eves),
            [received.rate.mean(1)] * 2,
        )
    smoothed, true = (weights * (users.rate[..., 0] - each) for each in leakages)
    if sizes.least:
        shares, lowest, _ = _soft_maximum(-smoothed, temperature)
        totals = shares * weights, -lowest, true.amin(1)
    else:
        totals = weights.expand_as(true), smoothed.sum(1), true.sum(1)
    sent = theta[..., None] * (channels.incoming @ x.to(theta.dtype))
    return Evaluation(
        users, received, sent, channels.gain, weights, totals[0], eve_shares, *totals[1:]
    )


def _soft_maximum(rates: Tensor, temperature: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along axis 1: each rate's share, the smoothed maximum and the true one."""
    scaled = rates / temperature
    return scaled.softmax(1), temperature[:, 0] * scaled.logsumexp(1), rates.amax(1)


def _listen(
    effective: Tensor,
    outgoing: Tensor,
    count: int,
    x: Tensor,
    others: Tensor | None,
    spare_axis: int,
) -> Listeners:
    """`others` masks each message's columns. `spare_axis` is 1 if a listener has just one."""
    effective, outgoing = effective.unflatten(1, (count, -1)), outgoing.unflatten(1, (count, -1))
    signal = _times(effective, x)[:, :, None]
    rate, adjoint, whiten = _log_determinant(signal)
    if others is None:
        return Listeners(
            effective=effective,
            outgoing=outgoing,
            rate=rate,
            adjoint=adjoint,
            whiten=whiten,
            whiten_others=whiten,
        )
    interference, of_others, whiten_others = _log_determinant(signal * others.unsqueeze(spare_axis))
    return Listeners(
        effective=effective,
        outgoing=outgoing,
        rate=rate - interference,
        adjoint=adjoint - of_others,
        whiten=whiten,
        whiten_others=whiten_others,
    )


def _log_determinant(signal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    factor, nats = gram_factor(signal)
    if signal.shape[-2] == 1:
        whiten = factor.reciprocal()
        return nats, signal * whiten.square(), whiten
    whiten = inverse_factor(factor)
    return nats, whiten.mH @ (whiten @ signal), whiten


def _times(grouped: Tensor, matrix: Tensor) -> Tensor:
    """Many matrices of a sample times one for the whole sample, as one product."""
    return (grouped.flatten(1, -2) @ matrix).unflatten(1, grouped.shape[1:-1])


def gradients(
    found: Evaluation, listeners: Listeners, shares: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Twice the Wirtinger gradient along X, and along each phasor, times its conjugate.

    It is of the rates' sum with the weights `shares`, or of each rate if they are None.
    """
    adjoint = 2 * listeners.adjoint
    effective, outgoing = listeners.effective[:, :, None], listeners.outgoing[:, :, None]
    if shares is not None:
        adjoint = (shares[..., None, None] * adjoint).sum(2, keepdim=True)
        adjoint, effective, outgoing = (
            each.flatten(1, 3)[:, None, None] for each in (adjoint, effective, outgoing)
        )
    # Scaled to suit single precision, however weak the channels are.
    size = norm(adjoint.flatten(1)) + 1e-300
    reflected = _times((adjoint / size[..., None, None, None]).to(outgoing.dtype), found.sent.mH)
    local = (outgoing.conj() * reflected).sum(3).flatten(1, 2) * (found.gain * size)[..., None]
    return (effective.mH @ adjoint).flatten(1, 2), local


def as_gradient(x: Tensor, on_x: Tensor, on_angles: Tensor) -> Tensor:
    """Gradients ``(B, k, n)``, from gradients along X ``(B, k, N, columns)`` and the angles."""
    point, along = as_pairs(x).flatten(1)[:, None], as_pairs(on_x).flatten(2)
    radial, length = inner(point, along), norm(point)
    return torch.cat([(along - radial / length.square() * point) * length, radial, on_angles], -1)
