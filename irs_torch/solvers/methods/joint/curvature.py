"""A Gauss-Newton model of the joint objective's curvature."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ....common.tuning import CURVATURE_FLOOR
from ....layers.curvature import Curvature, gauss_newton
from ....layers.linalg import identity_like, inner, norm
from ....model.joint_sizes import JointSizes
from .objective import Evaluation, Listeners, as_gradient, gradients


def fit_curvature(
    found: Evaluation,
    x: Tensor,
    of_users: Tensor,
    local: Tensor,
    temperature: Tensor,
    free: Tensor,
    sizes: JointSizes,
) -> Curvature:
    """A diagonal, and the Jacobian of what must stay small.

    That is each message at each Eve, the other columns at each user, and the differences among the
    rates that tie. `of_users` is the gradient of the users' own rates along X, and `local` the
    whole one along the phasors. `free` is 0 for an entry that must not move.
    """
    rows = torch.cat([*_unwanted_signals(found, x, sizes), *_ties(found, x, temperature, sizes)], 1)
    rows = rows * free[:, None]
    if rows.shape[1] > rows.shape[2]:  # fewer rows can have the same Gram matrix
        gram = rows.mT @ rows
        rows = torch.linalg.cholesky_ex(gram + identity_like(gram) * (1e-12 * gram + 1e-200)).L.mT

    # On the unit sphere, a function's curvature is its radial gradient.
    leakage = (found.eve_shares * found.eves.rate).sum(1)
    radial = norm(of_users.flatten(1)) * norm(x.flatten(1))
    radial = radial + 2 * inner(found.user_shares, leakage).clamp(0, 0.1) + 1e-100
    strength = local.abs()
    diagonal = strength + (CURVATURE_FLOOR * strength.mean(-1, keepdim=True) + 1e-9 * radial)
    diagonal = torch.cat([radial.expand(-1, 2 * x.shape[1:].numel() + 1), diagonal], -1)
    return gauss_newton(free / diagonal, rows)


def _unwanted_signals(found: Evaluation, x: Tensor, sizes: JointSizes) -> Iterator[Tensor]:
    columns, streams = x.shape[-1], sizes.streams
    picks = torch.eye(columns, dtype=x.dtype, device=x.device)
    shares = (found.eve_shares * found.user_shares[:, None]).repeat_interleave(streams, 2)
    messages = picks[: sizes.users * streams] * (2 * shares).sqrt()[..., None]
    yield _signal_rows(found, found.eves, found.eves.whiten, x, messages)
    if columns > streams:
        others = [picks.roll(-streams * (user + 1), 0)[:-streams] for user in range(sizes.users)]
        weighted = torch.stack(others) * (2 * found.user_shares).sqrt()[..., None, None]
        yield _signal_rows(found, found.users, found.users.whiten_others, x, weighted)


def _signal_rows(
    found: Evaluation, listeners: Listeners, whiten: Tensor, x: Tensor, picks: Tensor
) -> Tensor:
    """The gradients of both parts of ``whiten @ S @ picksᵀ``, for each listener."""
    effective = whiten[:, :, 0] @ listeners.effective
    outgoing = whiten[:, :, 0] * found.gain[..., None, None] @ listeners.outgoing.to(whiten.dtype)
    on_x = (effective.conj()[:, :, :, None, :, None] * picks[:, :, None, :, None]).flatten(1, 3)
    sent = (picks.flatten(1, 2) @ found.sent.mT.to(picks.dtype)).unflatten(1, picks.shape[1:3])
    moved = (outgoing[:, :, :, None] * sent[:, :, None]).flatten(1, 3)
    return as_gradient(x, torch.cat([on_x, 1j * on_x], 1), torch.cat([-moved.imag, moved.real], 1))


def _ties(found: Evaluation, x: Tensor, temperature: Tensor, sizes: JointSizes) -> Iterator[Tensor]:
    """A smoothed maximum's curvature is the covariance of its gradients, over the temperature."""

    def rate_gradients(listeners: Listeners) -> Tensor:
        on_x, local = gradients(found, listeners, None)
        return as_gradient(x, on_x, local.imag).unflatten(1, listeners.rate.shape[1:])

    if not (sizes.worst or sizes.least):
        return
    of_eves = rate_gradients(found.eves)
    of_leakage = (found.eve_shares[..., None] * of_eves).sum(1, keepdim=True)
    if sizes.worst:
        shares = found.eve_shares * (found.user_shares / temperature)[:, None]
        yield ((of_eves - of_leakage) * shares.sqrt()[..., None]).flatten(1, 2)
    if sizes.least:
        of_secrecy = rate_gradients(found.users)[:, :, 0] - of_leakage[:, 0]
        spread = found.weights[:, None] * of_secrecy - found.user_shares[:, None] @ of_secrecy
        yield spread * (found.user_shares / found.weights / temperature).sqrt()[..., None]
