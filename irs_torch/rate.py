"""The secrecy rate of a given beamformer and phases: equation (1), or (12) for M > 1."""

import math

import torch
from torch import Tensor

from .problem import Array, Problem, as_tensor, check_problem, mask_invalid


def secrecy_rate(problem: Problem, w: Array, theta: Array) -> Tensor:
    """``max(0, log2(1 + SNR at Bob) - log2(1 + SNR at Eve))`` in bit/s/Hz, shaped ``(...)``.

    `w` is ``(..., N)`` in square-root watts and `theta` is ``(..., L)``. Both are taken as they
    are, whatever their norm. The sum runs in double precision; invalid samples give NaN.
    """
    check_problem(problem)
    w = as_vector("w", w, problem.antennas, problem)
    theta = as_vector("theta", theta, problem.elements, problem)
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
    return vector.to(problem.device)
