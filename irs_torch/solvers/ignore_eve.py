"""The design that maximises Bob's rate, scored with Eve."""

import dataclasses
import math

from ..layers.implicit import without_derivative
from ..problem import Problem
from ..rate import precoded_objective
from ..solution import Solution, Status


def unheard(problem: Problem) -> Problem:
    """With Eve's links blocked, and an antenna each. Invalid samples stay invalid."""
    h_ai, h_ib, h_ie, h_ab, h_ae, *powers = problem.detach().tensors
    h_ie, h_ae = ((link * 0).unflatten(-2, (problem.eves, -1)).sum(-2) for link in (h_ie, h_ae))
    return problem._with((h_ai, h_ib, h_ie, h_ab, h_ae, *powers))


def scored_with_eve(problem: Problem, solution: Solution) -> Solution:
    """The design stays as it is even where its rate is zero, since Alice does not know."""
    valid = solution.status != int(Status.INVALID_INPUT)
    objective = precoded_objective(problem.detach(), solution.precoder, solution.theta, None).where(
        valid, math.nan
    )
    # The design is no maximum of this rate, so the envelope theorem does not hold.
    objective = objective + without_derivative(
        "method 'ignore-eve' has no gradient", *problem.tensors
    )
    history = solution.history
    if history is not None:
        history = objective.detach()[..., None].expand_as(history).clone()
    return dataclasses.replace(
        solution, rate=objective.clamp_min(0), objective=objective, history=history
    )
