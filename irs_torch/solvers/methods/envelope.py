"""Gradients of a converged rate, by the envelope theorem."""

import dataclasses

from torch import Tensor
from torch.nn.functional import pad

from ...layers.implicit import variation
from ...model.batches import mask_invalid
from ...model.problem import Problem, map_fields
from ...model.rate import mean_weight, over_users, signed_user_rates
from ...model.solution import Solution, Status
from ..shared.options import Options
from .alternating import Alternating
from .joint.search import best_beams
from .joint.smoothing import last_temperature


def with_envelope(problem: Problem, solution: Solution) -> Solution:
    """Return the solution with gradients attached to its `rate` and `objective`.

    At a maximum, the rate's derivative is that of the formula with the solution held fixed. Eves or
    users that tie for the worst count with their multipliers, which the smoothing found.
    """
    masked, _ = mask_invalid(problem)
    valid = solution.status != int(Status.INVALID_INPUT)
    precoder, jamming = _sent(masked.detach(), solution, valid & ~(solution.rate > 0))
    amplitude = (masked.power / masked.power.detach()).sqrt()[..., None, None]
    jamming = None if jamming is None else jamming * amplitude
    ties = last_temperature(solution.objective.where(valid, 1) / mean_weight(problem))
    rates = signed_user_rates(masked, precoder * amplitude, solution.theta, jamming, ties)
    change = variation(over_users(masked, rates, ties))
    return dataclasses.replace(
        solution,
        rate=solution.rate + change.where(solution.rate > 0, 0),
        objective=solution.objective + change.where(valid, 0),
    )


def _sent(masked: Problem, solution: Solution, silent: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the precoder and the jamming to which the solution's objective belongs.

    Where Alice is `silent` the solution holds zeros, so her best beams are found again.
    """
    precoder, jamming = solution.precoder, solution.jamming
    if not silent.any():
        return precoder, jamming
    lost = map_fields(masked, lambda tensor, tail: tensor.expand(silent.shape + tail)[silent])
    if solution.beams is None:
        again = Alternating(lost, Options(max_iterations=0)).outcome(solution.theta[silent])
    else:
        options = Options(
            tol=1e-12,
            max_iterations=300,
            streams=precoder.shape[-1] // masked.users,
            artificial_noise=jamming is not None,
        )
        again = best_beams(lost, solution.theta[silent], options)
    if jamming is not None and again.jamming is not None:
        square = pad(again.jamming, (0, jamming.shape[-1] - again.jamming.shape[-1]))
        jamming = jamming.masked_scatter(silent[..., None, None], square)
    return precoder.masked_scatter(silent[..., None, None], again.precoder), jamming
