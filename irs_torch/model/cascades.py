"""Factoring the cascades ``diag(h_ib) h_ai`` and ``diag(h_ie) h_ai`` into three links."""

import torch
from torch import Tensor

from ..common.checks import warn
from .fields import DIRECT_LINKS, Array, as_tensor
from .receivers import Receivers

# As shares of a cascade's norm. Rounding to single precision leaves 1e-7, and to four digits 1e-3.
_EXACT, _TOLERANCE = 1e-5, 3e-3
Shape = tuple[int, ...]


def with_antenna_axes(
    cascade_bob: Array,
    cascade_eve: Array | None,
    h_ab: Array | None,
    h_ae: Array | None,
    receivers: Receivers,
) -> tuple[Tensor, Tensor]:
    """Check both cascades, and return them as ``(..., antennas, L, N)``, with zeros for None."""
    bob = as_tensor("cascade_bob", cascade_bob)
    blocked = bob.new_zeros(1, *bob.shape[-2:])
    eve = blocked if cascade_eve is None else as_tensor("cascade_eve", cascade_eve)
    for name, cascade in (("cascade_bob", bob), ("cascade_eve", eve)):
        if cascade.ndim < 2 or cascade.shape[-2:] != bob.shape[-2:] or 0 in cascade.shape[-2:]:
            raise ValueError(
                f"{name} has shape {tuple(cascade.shape)}, but both cascades must end in (L, N)"
            )

    direct = [
        () if link is None else as_tensor(name, link).shape
        for name, link in zip(DIRECT_LINKS, (h_ab, h_ae), strict=True)
    ]
    has_axis = antenna_axes(bob.shape, eve.shape, receivers, *direct)
    if not has_axis[0]:
        bob = bob[..., None, :, :]
    if not has_axis[1] and cascade_eve is not None:
        eve = eve[..., None, :, :]
    if bob.ndim < 3 or bob.shape[-3] != receivers.bob_rows:
        raise ValueError(
            f"with users={receivers.users} and bob_antennas={receivers.bob_antennas}, cascade_bob "
            f"must be (..., antennas, L, N) with {receivers.bob_rows} antennas in all, got "
            f"{tuple(bob.shape)}"
        )
    if eve.ndim < 3:
        raise ValueError(
            f"with eves={receivers.eves}, cascade_eve must be (..., antennas, L, N), got "
            f"{tuple(eve.shape)}"
        )
    return bob, eve


def antenna_axes(
    bob: Shape, eve: Shape, receivers: Receivers, h_ab: Shape = (), h_ae: Shape = ()
) -> tuple[bool, bool]:
    """Return whether Bob's cascade and Eve's, of these shapes, each have an antenna axis.

    Several receiving antennas or Eves imply one. Otherwise the shape of the direct link tells, or
    else that of the other cascade.
    """

    def has_axis(cascade: Shape, direct: Shape, otherwise: bool) -> bool:
        if len(direct) < 2 or len(cascade) < 3:
            return otherwise and len(cascade) > 2
        return direct[-2] > 1 or (cascade[-3] == 1 and len(cascade) > len(direct))

    bobs = receivers.bob_rows > 1 or has_axis(bob, h_ab, len(bob) == len(eve) > 2 and bob[-3] == 1)
    return bobs, receivers.eves > 1 or has_axis(eve, h_ae, len(eve) >= len(bob) + (not bobs))


def factor_cascades(bob: Tensor, eve: Tensor, estimated: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Factor cascades with antenna axes into `h_ai`, with rows of unit norm, `h_ib` and `h_ie`.

    Each element's rows, one per receiving antenna, are multiples of its row of `h_ai`. If they are
    `estimated`, the best fit is taken.
    """
    double = any(each.dtype in (torch.float64, torch.complex128) for each in (bob, eve))
    try:
        batch = torch.broadcast_shapes(bob.shape[:-3], eve.shape[:-3])
    except RuntimeError:
        raise ValueError(
            f"the batches of cascade_bob {tuple(bob.shape[:-3])} and cascade_eve "
            f"{tuple(eve.shape[:-3])} do not broadcast; each axis must agree or be 1"
        ) from None
    rows = torch.cat(
        [each.to(torch.complex128).expand(batch + each.shape[-3:]) for each in (bob, eve)], -3
    )
    lengths = torch.linalg.vector_norm(rows.detach(), dim=-1, keepdim=True)
    # Each antenna on its own scale, so that a weak one is held to the same accuracy.
    sizes = torch.linalg.vector_norm(lengths, dim=-2, keepdim=True).clamp_min(1e-300)
    if estimated:
        best_fit = torch.linalg.svd((rows / sizes).nan_to_num(0, 0, 0).transpose(-3, -2), False).Vh
        shared = best_fit[..., None, :, 0, :]
    else:
        strongest = (lengths / sizes).argmax(-3, keepdim=True)
        length = lengths.take_along_dim(strongest, -3)
        shared = rows.take_along_dim(strongest, -3) / length.where(length > 0, 1)
    energy = (shared * shared.conj()).real.sum(-1)
    outgoing = (rows * shared.conj()).sum(-1) / energy.where(energy > 0, 1)
    if not estimated:
        missed = (rows - outgoing[..., None] * shared).detach() / sizes
        _check_misfit(torch.linalg.vector_norm(missed, dim=(-2, -1)).amax(-1), bool(eve.any()))
    dtype = torch.complex128 if double else torch.complex64
    h_ib, h_ie = outgoing.to(dtype).split([bob.shape[-3], eve.shape[-3]], -2)
    return shared[..., 0, :, :].to(dtype), h_ib, h_ie


def _check_misfit(misfit: Tensor, has_eve: bool) -> None:
    """Raise if the cascades are far from sharing a first hop, and warn if they are slightly off.

    `misfit` is each sample's largest distance from a shared first hop, over the norm.
    """
    names = "cascade_bob and cascade_eve" if has_eve else "the users or antennas of cascade_bob"
    if (unfit := misfit > _TOLERANCE).any():
        raise ValueError(
            f"{names} do not share their first hop in {int(unfit.sum()):,} of {unfit.numel():,} "
            f"samples: a shared one misses them by up to {float(misfit[unfit].max()):.2g} of their "
            f"norm, and {_TOLERANCE:g} is allowed. Check their axes and conjugates. If they are "
            "separate estimates, pass estimated=True, or add :estimated to the --link of "
            "cascade_bob, to take the nearest cascades that share one"
        )
    if (inexact := misfit > _EXACT).any():
        warn(
            f"{names} miss a shared first hop by up to {float(misfit[inexact].max()):.1g} of their "
            "norm, as rounded numbers do. Rates are those of the links that share one; save more "
            "digits if the beams must null that deeply"
        )
