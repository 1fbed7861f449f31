"""Gradients of a converged rate, by the envelope theorem."""

import dataclasses

import torch

from ..layers.beamformer import BeamformerLayer
from ..layers.implicit import variation
from ..layers.linalg import nonzero, norm
from ..problem import Problem, mask_invalid
from ..rate import signed_rate
from ..solution import Solution, Status


def with_envelope(problem: Problem, solution: Solution) -> Solution:
    """At a maximum, the rate's derivative is that of the formula with the solution held fixed."""
    masked, _ = mask_invalid(problem)
    valid = solution.status != int(Status.INVALID_INPUT)
    direction = solution.w / nonzero(norm(solution.w))
    if (silent := valid & ~(solution.objective > 0)).any():
        # There `w` is zero, but the objective belongs to the beam at full power.
        with torch.no_grad():
            beam = BeamformerLayer()(masked, solution.theta)
        direction = beam.direction.to(direction.dtype).where(silent[..., None], direction)
    w = direction * masked.power.sqrt()[..., None]
    change = variation(signed_rate(masked, w, solution.theta))
    return dataclasses.replace(
        solution,
        rate=solution.rate + change.where(solution.rate > 0, 0),
        objective=solution.objective + change.where(valid, 0),
    )
