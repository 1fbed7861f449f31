"""What a researcher's layer or start returns, held to the shapes and the constraints."""

from typing import Any

import torch
from torch import Tensor

from ...layers.iterate import Iterate
from ...layers.linalg import to_unit_modulus
from ...model.problem import Problem
from ...model.rate import energy, warn_of_real_start

_FORMS = "theta, (theta, precoder), (theta, precoder, jamming) or an Iterate"


def has_parts(start: Any) -> bool:
    """Return whether a start is a tuple of tensors, and not phases that are given as a tuple."""
    return isinstance(start, tuple) and len(start) > 0 and isinstance(start[0], Tensor)


def as_iterate(name: str, returned: Any) -> Iterate:
    """Return any form that a layer may give as an iterate. Phases alone have no precoder."""
    if isinstance(returned, Iterate):
        found = returned
    elif isinstance(returned, tuple) and 1 <= len(returned) <= 3:
        found = _padded(*returned)
    else:
        found = _padded(returned)
    beams = [each for each in (found.precoder, found.jamming) if each is not None]
    for part in (found.theta, *beams):
        if not isinstance(part, Tensor):
            raise TypeError(f"{name} gave a {type(part).__name__}, but must give tensors: {_FORMS}")
    if found.precoder is None and found.jamming is not None:
        raise ValueError(f"{name} gave jamming without a precoder; give both")
    return found


def within_limits(name: str, found: Iterate, problem: Problem) -> tuple[Iterate, Tensor]:
    """Return the iterate at unit modulus and within the power, and which samples were finite.

    The batch is flat. A sample that was not finite gets ones, so that it harms no later layer.
    """
    theta = _checked_phases(name, found.theta, problem)
    finite = theta.isfinite().all(-1)
    beams = []
    for part, given in (("precoder", found.precoder), ("jamming", found.jamming)):
        if given is not None:
            beams.append(_checked_beams(name, part, given, problem))
            finite = finite & beams[-1].isfinite().flatten(1).all(-1)
    theta = to_unit_modulus(theta.where(finite[:, None], 1))
    beams = _within_power([each.where(finite[:, None, None], 1) for each in beams], problem)
    return _padded(theta, *beams, memory=found.memory), finite


def _padded(
    theta: Any, precoder: Any = None, jamming: Any = None, *, memory: Any = None
) -> Iterate:
    """Return an iterate with None for the parts that are left out."""
    return Iterate(theta, precoder, jamming, memory)


def _within_power(beams: list[Tensor], problem: Problem) -> list[Tensor]:
    """Return the precoder and any jamming, scaled down together where they exceed the power."""
    if not beams:
        return beams
    power = problem.power.double()
    spent = energy(torch.cat(beams, -1).to(torch.complex128).flatten(1))
    factor = (power / spent.maximum(power)).sqrt()[:, None, None]
    return [(each * factor).to(problem.dtype) for each in beams]


def _checked_phases(name: str, theta: Tensor, problem: Problem) -> Tensor:
    shape = (*problem.batch_shape, problem.elements)
    if tuple(theta.shape) not in (shape, shape[1:], (1, problem.elements)):
        raise ValueError(
            f"{name} gave theta of shape {tuple(theta.shape)}, but (batch, L) = {shape} fits"
        )
    warn_of_real_start(f"theta from {name}", theta)
    return _on_device(name, theta, problem).expand(shape)


def _checked_beams(name: str, part: str, given: Tensor, problem: Problem) -> Tensor:
    shape = (*problem.batch_shape, problem.antennas)
    beams = given[..., None] if given.ndim == 2 else given
    if beams.ndim != 3 or tuple(beams.shape[:2]) != shape or beams.shape[2] == 0:
        raise ValueError(
            f"{name} gave {part} of shape {tuple(given.shape)}, but (batch, N, columns) = "
            f"({shape[0]}, {shape[1]}, columns) fits"
        )
    if part == "precoder" and beams.shape[2] % problem.users:
        raise ValueError(
            f"{name} gave a precoder of {beams.shape[2]} columns, which do not divide into users="
            f"{problem.users}; give each user as many"
        )
    return _on_device(name, beams, problem)


def _on_device(name: str, given: Tensor, problem: Problem) -> Tensor:
    """Return a tensor in the problem's precision, or raise if it is on another device."""
    if given.device != problem.device:
        raise ValueError(
            f"{name} gave a tensor on {given.device}, but the problem is on {problem.device}; "
            "make it with device=problem.device, and move the model with .to()"
        )
    return given.to(problem.dtype)
