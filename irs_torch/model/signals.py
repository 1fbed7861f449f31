"""What each receiving antenna hears of each beam, in double precision.

A deep null is a sum whose terms cancel, and single precision would leave only its rounding.
"""

import torch
from torch import Tensor

from ..common.torch_internals import inside_a_transform
from .fields import LINKS, can_read
from .problem import Problem

_ENTRIES_IN_CACHE = 2**17


def received(problem: Problem, sent: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Return the users' and the Eves' signals, ``(..., rows, columns)``, of complex128 beams."""
    if _suits_mixed_precision(problem, sent, theta):
        signal = _effective(problem, theta) @ sent
        at_users, at_eves = signal.tensor_split([problem.h_ib.shape[-2]], -2)
        return at_users, at_eves
    h_ai, h_ib, h_ie, h_ab, h_ae = (link.to(sent.dtype) for link in problem.tensors[: len(LINKS)])
    reflected = theta[..., None] * (h_ai @ sent)
    return h_ib @ reflected + h_ab @ sent, h_ie @ reflected + h_ae @ sent


def _suits_mixed_precision(problem: Problem, sent: Tensor, theta: Tensor) -> bool:
    """Return whether this is a loss on the CPU in complex64, for which H is cheap to form first."""
    if not (torch.is_grad_enabled() and (sent.requires_grad or theta.requires_grad)):
        return False
    if not can_read(theta) or torch.jit.is_tracing() or inside_a_transform():
        return False
    rows, (antennas, columns) = problem.h_ib.shape[-2] + problem.h_ie.shape[-2], sent.shape[-2:]
    is_cheap = rows * antennas <= 2 * (rows + antennas) * columns
    return is_cheap and problem.dtype == theta.dtype == torch.complex64


def _effective(problem: Problem, theta: Tensor) -> Tensor:
    """Return H for all the rows, with an exact value, and derivatives in single precision.

    No term of a derivative is divided by a null, so that is enough for those.
    """
    outgoing, direct = _stacked(problem.h_ib, problem.h_ie), _stacked(problem.h_ab, problem.h_ae)
    parts = outgoing, theta[..., None, :], problem.h_ai
    reflected = _exact_product(*(each.detach() for each in parts))
    if any(each.requires_grad for each in parts):
        rounded = (outgoing * parts[1]) @ problem.h_ai
        reflected = reflected + (rounded - rounded.detach())
    return reflected + direct


def _stacked(users: Tensor, eves: Tensor) -> Tensor:
    if users.shape[:-2] != eves.shape[:-2]:
        batch = torch.broadcast_shapes(users.shape[:-2], eves.shape[:-2])
        users, eves = users.expand(*batch, -1, -1), eves.expand(*batch, -1, -1)
    return torch.cat([users, eves], -2)


def _exact_product(outgoing: Tensor, theta: Tensor, incoming: Tensor) -> Tensor:
    """Return ``(outgoing * theta) @ incoming`` in complex128, converting a part at a time."""
    given = outgoing, theta, incoming
    axes = max(each.ndim for each in given)
    count = max(len(each) for each in given if each.ndim == axes) if axes == 3 else 1
    size = max(1, _ENTRIES_IN_CACHE // (outgoing.shape[-2:].numel() + incoming.shape[-2:].numel()))

    def product(first: int) -> Tensor:
        left, phases, right = (
            (x[first : first + size] if count > size and x.shape[:-2] == (count,) else x).to(
                torch.complex128
            )
            for x in given
        )
        return (left * phases) @ right

    return product(0) if count <= size else torch.cat([*map(product, range(0, count, size))])
