"""Discrete phases on the wider model."""

import math

import torch
from torch import Tensor

from ...model.problem import Problem
from ...model.solution import Solution, Status
from ..options import Options
from ..quantise import round_phases
from .ascent import Ascent

_FIXED_SHARES = (0.4, 0.7, 0.9, 1.0)


def roundings(problem: Problem, continuous: Solution, options: Options, _: str) -> list[Solution]:
    """Plain rounding, and a gradual one that fixes the phases nearest the grid first."""
    valid, points = continuous.status[:, None] != int(Status.INVALID_INPUT), options.points or 0
    options = options._replace(max_iterations=max(options.max_iterations, 1), history=False)

    def fixed(last: Solution, free: Tensor) -> Solution:
        start = last.theta.where(free, round_phases(last.theta, points)).where(valid, math.nan)
        sent = (
            last.precoder if last.jamming is None else torch.cat([last.precoder, last.jamming], -1)
        )
        initial = sent / problem.power.sqrt()[:, None, None]
        return Ascent(problem, options, free, initial).solution(start)

    free, gradual = torch.ones_like(continuous.theta, dtype=torch.bool), continuous
    for share in _FIXED_SHARES:
        distance = (gradual.theta - round_phases(gradual.theta, points)).abs().where(free, -1)
        free = distance.argsort(stable=True).argsort() >= share * problem.elements
        gradual = fixed(gradual, free)
    return [fixed(continuous, free), gradual]
