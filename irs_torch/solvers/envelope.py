"""Gradients of a converged rate, by the envelope theorem."""

import dataclasses

import torch
from torch import Tensor

from ..layers.beamformer import BeamformerLayer
from ..layers.implicit import variation
from ..layers.linalg import nonzero, norm
from ..outcome import Design, StopRule
from ..problem import Problem, mask_invalid
from ..rate import listener_rates, signed_rate
from ..solution import Solution, Status
from .joint.ascent import LAST_TEMPERATURE, run_fixed_phases

_AGAIN = StopRule(1e-12, 300, history=False)


def with_envelope(problem: Problem, solution: Solution) -> Solution:
    """At a maximum, the rate's derivative is that of the formula with the solution held fixed."""
    masked, _ = mask_invalid(problem)
    valid = solution.status != int(Status.INVALID_INPUT)
    silent = valid & ~(solution.objective > 0)
    formula = _one_beam if solution.beams is None else _precoded
    change = variation(formula(masked, solution, silent))
    return dataclasses.replace(
        solution,
        rate=solution.rate + change.where(solution.rate > 0, 0),
        objective=solution.objective + change.where(valid, 0),
    )


def _one_beam(masked: Problem, solution: Solution, silent: Tensor) -> Tensor:
    """Where it is `silent`, `w` is zero, but the objective belongs to the beam at full power."""
    direction = solution.w / nonzero(norm(solution.w))
    if silent.any():
        with torch.no_grad():
            beam = BeamformerLayer()(masked, solution.theta)
        direction = beam.direction.to(direction.dtype).where(silent[..., None], direction)
    return signed_rate(masked, direction * masked.power.sqrt()[..., None], solution.theta)


def _precoded(masked: Problem, solution: Solution, silent: Tensor) -> Tensor:
    """Eves that tie for the worst count with their multipliers, which the smoothing found."""
    parts = [solution.precoder, *([] if solution.jamming is None else [solution.jamming])]
    if silent.any():
        design = Design(solution.precoder.shape[-1], solution.jamming is not None)
        with torch.no_grad():
            lost = masked.detach()._map(
                lambda tensor, tail: tensor.expand(silent.shape + tail)[silent]
            )
            again = run_fixed_phases(lost, solution.theta[silent], _AGAIN, design)
        found = [again.beams, again.jamming]
        parts = [
            each.masked_scatter(silent[..., None, None], new)
            for each, new in zip(parts, found, strict=False)
            if new is not None
        ]
    amplitude = (masked.power / masked.power.detach()).sqrt()[..., None, None]
    precoder, *jamming = (each * amplitude for each in parts)
    bob, eves = listener_rates(masked, precoder, solution.theta, jamming[0] if jamming else None)
    coldness = 1 / LAST_TEMPERATURE if masked.leakage == "worst" else 0
    return (bob - (eves * (coldness * eves.detach()).softmax(-1)).sum(-1)).to(masked.power.dtype)
