"""Discrete phases for the joint method."""

import math
from functools import reduce

import torch
from torch import Tensor

from ....model.joint_sizes import JointSizes
from ....model.outcome import JointStart
from ....model.problem import Problem
from ....model.receivers import Receivers
from ....model.solution import Solution, Status, better_of
from ...shared.options import Options
from ..quantise import refined, round_phases
from .engines import Engine
from .warm import parameters_of

_FIXED_SHARES = (0.4, 0.7, 0.9, 1.0)  # of the phases, after each round of gradual rounding


def on_grid(
    engine: Engine, problem: Problem, continuous: Solution, sizes: JointSizes, options: Options
) -> Solution:
    """Return a solution with discrete phases, found from a `continuous` one.

    It is the better of plain rounding, and of a gradual one that fixes the phases nearest the grid
    first. On the paper's model, where each move has a best beam in closed form, both are then
    refined an element at a time.
    """
    valid, points = continuous.status[:, None] != int(Status.INVALID_INPUT), options.points or 0
    options = options._replace(max_iterations=max(options.max_iterations, 1), history=False)

    def fixed(last: Solution, free: Tensor) -> Solution:
        """Round the phases that are not `free`, and optimise the others and the beams again."""
        theta = last.theta.where(free, round_phases(last.theta, points)).where(valid, math.nan)
        start = JointStart(theta, parameters_of(last, problem, sizes).packed(), free)
        return engine.run(problem, start, sizes, options)

    free, gradual = torch.ones_like(continuous.theta, dtype=torch.bool), continuous
    for share in _FIXED_SHARES:
        distance = (gradual.theta - round_phases(gradual.theta, points)).abs().where(free, -1)
        free = distance.argsort(stable=True).argsort() >= share * problem.elements
        gradual = fixed(gradual, free)
    best = better_of(fixed(continuous, free), gradual)
    if not Receivers.of(problem).is_single_user:
        return best
    moved = [
        found
        for each in (continuous, gradual)
        for found in refined(problem, each, options, engine.name)
    ]
    return better_of(best, fixed(reduce(better_of, moved), free))
