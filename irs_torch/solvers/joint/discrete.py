"""Discrete phases on the wider model."""

import dataclasses
import math

import torch
from torch import Tensor

from ...outcome import Design, StopRule
from ...problem import Problem
from ...solution import Solution, Status, better_of
from ..quantise import round_phases
from .ascent import run

_FIXED_SHARES = (0.4, 0.7, 0.9, 1.0)


def quantise(
    problem: Problem, continuous: Solution, points: int, rule: StopRule, design: Design
) -> Solution:
    """Fix the phases nearest the grid, let the rest make up for it, and repeat.

    Plain rounding with its own best design is tried too. Iterations, status and history stay the
    continuous run's.
    """
    valid = continuous.status[:, None] != int(Status.INVALID_INPUT)
    rule = StopRule(rule.tol, max(rule.max_iterations, 1), history=False)

    def fixed(last: Solution, free: Tensor) -> Solution:
        start = last.theta.where(free, round_phases(last.theta, points)).where(valid, math.nan)
        first = (
            last.precoder if last.jamming is None else torch.cat([last.precoder, last.jamming], -1)
        )
        return run(
            problem, start, rule, design, free, first / problem.power.sqrt()[:, None, None]
        ).solution()

    free = torch.ones_like(continuous.theta, dtype=torch.bool)
    gradual = continuous
    for share in _FIXED_SHARES:
        distance = (gradual.theta - round_phases(gradual.theta, points)).abs().where(free, -1)
        free = distance.argsort(stable=True).argsort() >= share * problem.elements
        gradual = fixed(gradual, free)
    best = better_of(fixed(continuous, free), gradual)
    run_of = {name: getattr(continuous, name) for name in ("iterations", "status", "history")}
    return dataclasses.replace(best, **run_of)
