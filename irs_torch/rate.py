"""The secrecy rate of a given beamformer and phases: equation (1), or (12) for M > 1."""

import math

import torch
from torch import Tensor

from .checks import warn
from .problem import (
    Array,
    Problem,
    as_tensor,
    can_read,
    check_problem,
    mask_invalid,
    warn_of_crossed_batches,
)


def secrecy_rate(problem: Problem, w: Array, theta: Array) -> Tensor:
    """``max(0, log2(1 + SNR at Bob) - log2(1 + SNR at Eve))`` in bit/s/Hz, shaped ``(...)``.

    `w` is ``(..., N)`` in square-root watts and `theta` is ``(..., L)``. Both are taken as they
    are, whatever their norm. The sum runs in double precision; invalid samples give NaN.
    """
    check_problem(problem)
    w = as_vector("w", w, problem.antennas, problem)
    theta = as_vector("theta", theta, problem.elements, problem)
    warn_of_angles("theta", theta)
    masked, valid = mask_invalid(problem)
    return signed_rate(masked, w, theta).clamp_min(0).where(valid, math.nan)


def signed_rate(problem: Problem, w: Tensor, theta: Tensor) -> Tensor:
    wide = problem.to(torch.complex128)
    sent = w.to(wide.dtype)[..., None]
    reflected = theta[..., None] * (wide.h_ai @ sent)
    bob = (wide.h_ib @ reflected + wide.h_ab @ sent)[..., 0]
    eve = (wide.h_ie @ reflected + wide.h_ae @ sent)[..., 0]
    rate = rate_of_snrs(energy(bob) / wide.noise_bob, energy(eve) / wide.noise_eve)
    return rate.to(problem.power.dtype)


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


def warn_of_angles(name: str, theta: Tensor) -> None:
    """Real phasors are ±1. Off the CPU any real tensor is suspect, since looking would stall it."""
    if not theta.is_complex() and (not can_read(theta) or (theta.abs() > 1 + 1e-3).any()):
        warn(
            f"{name} is real{' and exceeds 1' * can_read(theta)}, but it is read as phasors; for "
            "angles in radians, pass torch.exp(1j * angles)"
        )
