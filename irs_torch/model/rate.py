"""The secrecy rate of a given design: equations (1) and (12), and their wider form."""

import math

import torch
from torch import Tensor

from ..common.checks import warn
from .batches import mask_invalid
from .fields import Array, as_tensor, can_read, warn_of_crossed_batches
from .problem import Problem, check_problem
from .receivers import Receivers


def secrecy_rate(problem: Problem, w: Array, theta: Array) -> Tensor:
    """``max(0, log2(1 + SNR at Bob) - log2(1 + SNR at Eve))`` in bit/s/Hz, shaped ``(...)``.

    `w` is ``(..., N)`` in square-root watts and `theta` is ``(..., L)``. Both are taken as they
    are, whatever their norm. The sum runs in double precision; invalid samples give NaN. On a
    wider problem it is `precoded_rate` of that one beam. A solution's `w` is then only its
    strongest stream, so score a solution with `Solution.rate_on`.
    """
    check_problem(problem)
    w = as_vector("w", w, problem.antennas, problem)
    _warn_of_one_stream(problem, w)
    return _scored(problem, w[..., None], theta, None)


def precoded_rate(
    problem: Problem, precoder: Array, theta: Array, jamming: Array | None = None
) -> Tensor:
    """The secrecy rate of several streams and artificial noise, in bit/s/Hz, shaped ``(...)``.

    A listener with the effective channel H over unit noise gets
    ``log2 det(I + H (V Vᴴ + Z Zᴴ) Hᴴ) - log2 det(I + H Z Zᴴ Hᴴ)``. The secrecy rate is Bob's less
    the Eves' largest or mean, and never negative. Invalid samples give NaN.

    Args:
        precoder: V, ``(..., N, streams)``, in square-root watts.
        theta: the phasors, ``(..., L)``.
        jamming: Z, ``(..., N, any)``, a factor of the artificial noise's covariance.
    """
    check_problem(problem)
    precoder = _as_matrix("precoder", precoder, problem)
    jamming = None if jamming is None else _as_matrix("jamming", jamming, problem)
    return _scored(problem, precoder, theta, jamming)


def _scored(problem: Problem, precoder: Tensor, theta: Array, jamming: Tensor | None) -> Tensor:
    theta = as_vector("theta", theta, problem.elements, problem)
    warn_of_angles("theta", theta)
    masked, valid = mask_invalid(problem)
    return signed_rate(masked, precoder, theta, jamming).clamp_min(0).where(valid, math.nan)


def signed_rate(
    problem: Problem,
    precoder: Tensor,
    theta: Tensor,
    jamming: Tensor | None = None,
    ties: float = 0,
) -> Tensor:
    """With `ties`, Eves within about that many bits of the worst share the gradient."""
    bob, eves = listener_rates(problem, precoder, theta, jamming)
    if problem.leakage == "mean":
        leakage = eves.mean(-1)
    else:
        leakage = (eves * (eves.detach() / ties).softmax(-1)).sum(-1) if ties else eves.amax(-1)
    return (bob - leakage).to(problem.power.dtype)


def listener_rates(
    problem: Problem, precoder: Tensor, theta: Tensor, jamming: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Bob's rate ``(...)`` and each Eve's ``(..., eves)``, in double precision."""
    wide, streams = problem.to(torch.complex128), precoder.shape[-1]
    sent = precoder.to(wide.dtype)
    if jamming is not None:
        batch = torch.broadcast_shapes(sent.shape[:-2], jamming.shape[:-2])
        sent = torch.cat(
            [each.to(wide.dtype).expand(*batch, -1, -1) for each in (sent, jamming)], -1
        )
    reflected = theta[..., None] * (wide.h_ai @ sent)

    def rates(outgoing: Tensor, direct: Tensor, noise: Tensor, groups: int) -> Tensor:
        signal = (outgoing @ reflected + direct @ sent) * noise.rsqrt()[..., None, None]
        signal = signal.unflatten(-2, (groups, -1))
        nats = _capacity(signal)
        if jamming is not None:
            nats = nats - _capacity(signal[..., streams:])
        return nats / math.log(2)

    bob = rates(wide.h_ib, wide.h_ab, wide.noise_bob, 1)[..., 0]
    return bob, rates(wide.h_ie, wide.h_ae, wide.noise_eve, wide.eves)


def _capacity(signal: Tensor) -> Tensor:
    """``ln det(I + S Sᴴ)``. For one beam it is the paper's formula, with no factorisation."""
    return gram_factor(signal.mT if signal.shape[-1] < signal.shape[-2] else signal)[1]


def gram_factor(signal: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of ``I + S Sᴴ``, and its log determinant, exact for a weak S."""
    powers = energy(signal)
    if signal.shape[-2] == 1:
        return (1 + powers[..., None]).sqrt().to(signal.dtype), powers[..., 0].log1p()
    # Past 140 dB, rounding outweighs the identity; the margin keeps the matrix definite.
    factor = torch.linalg.cholesky_ex(signal @ signal.mH + torch.diag_embed(1 + 1e-15 * powers)).L
    return factor, (powers - energy(factor.tril(-1))).clamp_min(0).log1p().sum(-1)


def _as_matrix(name: str, value: Array, problem: Problem) -> Tensor:
    matrix = as_tensor(name, value)
    if matrix.ndim < 2 or matrix.shape[-2] != problem.antennas or matrix.shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}, but (..., {problem.antennas}, columns) fits; "
            "for one beam pass w[..., None]"
        )
    column = (matrix if isinstance(value, Tensor) else matrix.numpy())[..., 0]
    as_vector(f"each column of {name}", column, problem.antennas, problem)
    return matrix.to(problem.device)


def rate_of_snrs(bob: Tensor, eve: Tensor) -> Tensor:
    return (bob.log1p() - eve.log1p()) / math.log(2)


def energy(vector: Tensor) -> Tensor:
    """The squared norm along the last axis."""
    return (vector * vector.conj()).real.sum(-1)


def as_vector(name: str, value: Array, length: int, problem: Problem) -> Tensor:
    """`value` as a tensor ``(..., length)`` that fits the problem's batch and device."""
    vector = as_tensor(name, value)
    if isinstance(value, Tensor) and vector.device != problem.device:
        raise ValueError(
            f"{name} is on the device {vector.device} but the problem is on {problem.device}; "
            "move it with .to()"
        )
    batch = tuple(problem.batch_shape)
    paired = zip(vector.shape[-2::-1], batch[::-1], strict=False)
    if vector.shape[-1:] != (length,) or any(
        1 not in pair and pair[0] != pair[1] for pair in paired
    ):
        raise ValueError(f"{name} has shape {tuple(vector.shape)}, but {(*batch, length)} fits")
    if vector.ndim - 1 != len(batch):
        warn_of_crossed_batches({name: vector.shape[:-1], "problem": problem.batch_shape})
    return vector.to(problem.device)


def _warn_of_one_stream(problem: Problem, w: Tensor) -> None:
    """A beam with power to spare is likely a part of a design. Off the CPU, any beam might be."""
    if Receivers.of(problem).is_papers:
        return
    if can_read(w):
        share = energy(w.detach()) / problem.power.detach()
        if not ((share > 0) & (share < 1 - 1e-4)).any():
            return
    warn(
        "secrecy_rate scores w alone, but on this problem a solution may also have further streams "
        "and artificial noise. Score one with solution.rate_on(problem), or confirm one beam with "
        "precoded_rate(problem, w[..., None], theta)"
    )


def warn_of_angles(name: str, theta: Tensor) -> None:
    """Real phasors are ±1. Off the CPU any real tensor is suspect, since looking would stall it."""
    if not theta.is_complex() and (not can_read(theta) or (theta.abs() > 1 + 1e-3).any()):
        warn(
            f"{name} is real{' and exceeds 1' * can_read(theta)}, but it is read as phasors; for "
            "angles in radians, pass torch.exp(1j * angles)"
        )
