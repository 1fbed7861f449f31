"""Checks that the answer of a user's own method has the right shapes and meets the constraints."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...model.fields import as_tensor
from ...model.problem import Problem
from ...model.rate import energy
from ...model.solution import Solution
from ..shared.options import Options
from .quantise import round_phases

_TOLERANCE = 1e-3  # a smaller excess is taken for rounding, and is removed before scoring


class Proposal(NamedTuple):
    """The checked answer of a user's own method, before it is scored."""

    theta: Tensor
    precoder: Tensor | None = None  # for a power of 1, like `jamming`
    jamming: Tensor | None = None
    # These are set only if the method returned a `Solution`.
    reflection: Tensor | None = None
    iterations: Tensor | None = None
    status: Tensor | None = None
    history: Tensor | None = None


def checked_proposal(answer: Any, problem: Problem, options: Options) -> Proposal:
    """Return a method's answer as a `Proposal`, or raise if it is malformed or infeasible.

    The problem must be a flat batch of valid samples.
    """
    if isinstance(answer, Solution):
        # A solution is a continuous run's result, which is taken to the grid as ours are.
        continuous = options._replace(phase_bits=None)
        found = _checked_parts(problem, continuous, answer.theta, answer.precoder, answer.jamming)
        iterations, status = answer.iterations.to(problem.device), answer.status.to(problem.device)
        reflection = answer.reflection
        if reflection is not None:
            reflection = (reflection != 0).to(problem.power)
        history = None if answer.history is None else _checked_history(answer.history, problem)
        return Proposal(*found[:3], reflection, iterations, status, history)
    parts = answer if isinstance(answer, tuple) else (answer,)
    if answer is None or not 1 <= len(parts) <= 3:
        raise ValueError(
            "it must return theta, (theta, precoder), (theta, precoder, jamming) or a Solution"
        )
    return _checked_parts(problem, options, *parts)


def _checked_history(history: Tensor, problem: Problem) -> Tensor:
    if history.ndim != 2 or len(history) != len(problem):
        raise ValueError(f"history has shape {tuple(history.shape)}, but (batch, steps) fits")
    return history.detach()


def _checked_parts(
    problem: Problem, options: Options, theta: Any, precoder: Any = None, jamming: Any = None
) -> Proposal:
    """Check the phases and any beams, and return them with the beams scaled to a power of 1."""
    theta = _checked_phases(theta, problem)
    if precoder is None:
        if jamming is not None:
            raise ValueError("jamming needs a precoder beside it")
        return Proposal(theta)
    if options.points and (theta - round_phases(theta, options.points)).abs().max() > _TOLERANCE:
        raise ValueError(
            f"theta is not on the grid of phase_bits={options.phase_bits}; round it, or return it "
            "alone to have that done"
        )
    precoder = _checked_beams("precoder", precoder, problem)
    if precoder.shape[-1] % problem.users:
        raise ValueError(
            f"precoder has {precoder.shape[-1]} columns, which do not divide into users="
            f"{problem.users}; give each user as many"
        )
    spent = energy(precoder.flatten(1))
    if jamming is not None:
        jamming = _checked_beams("jamming", jamming, problem)
        spent = spent + energy(jamming.flatten(1))
    if (most := float((spent / problem.power).max())) > 1 + _TOLERANCE:
        raise ValueError(
            f"it sends up to {most:.4g} times the power limit; scale the beams so that their "
            "squared norm is at most problem.power"
        )
    scale = spent.maximum(problem.power.double()).rsqrt()[:, None, None]
    return Proposal(theta, precoder * scale, None if jamming is None else jamming * scale)


def _checked_phases(given: Any, problem: Problem) -> Tensor:
    theta, shape = _finite("theta", given, problem), (len(problem), problem.elements)
    if theta.shape != shape:
        raise ValueError(f"theta has shape {tuple(theta.shape)}, but (batch, L) = {shape} fits")
    if (off := float((theta.abs() - 1).abs().max())) > _TOLERANCE:
        raise ValueError(
            f"theta must have unit modulus, but is off by up to {off:.3g}; for angles in radians, "
            "return torch.exp(1j * angles)"
        )
    return theta.sgn().to(problem.dtype)


def _checked_beams(name: str, given: Any, problem: Problem) -> Tensor:
    beams, shape = _finite(name, given, problem), (len(problem), problem.antennas)
    if beams.shape == shape:
        return beams[..., None]
    if beams.ndim != 3 or beams.shape[:2] != shape or beams.shape[2] == 0:
        raise ValueError(
            f"{name} has shape {tuple(beams.shape)}, but (batch, N, columns) = "
            f"({shape[0]}, {shape[1]}, columns) fits"
        )
    return beams


def _finite(name: str, given: Any, problem: Problem) -> Tensor:
    """Return `given` in complex128 on the problem's device, or raise if it is not finite."""
    tensor = as_tensor(name, given).detach().to(problem.device, torch.complex128)
    if not tensor.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity, though every channel was valid")
    return tensor
