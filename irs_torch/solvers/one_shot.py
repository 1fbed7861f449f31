"""Baselines that choose their phases in one go, which leaves only the W step."""

from collections.abc import Iterator

from torch import Tensor

from ..init.random import random_phases
from ..outcome import Outcome, Start, StopRule
from ..problem import Problem
from ..solution import Status
from . import alternating
from .quantise import round_phases
from .request import Request


def run(problem: Problem, start: Start, rule: StopRule) -> Outcome:
    outcome = alternating.run(problem, start, StopRule(0, 0, history=False))
    exhausted = outcome.status == int(Status.MAX_ITERATIONS)
    history = outcome.objective[:, None].expand(-1, rule.max_iterations + 1)
    return outcome._replace(
        status=outcome.status.masked_fill(exhausted, int(Status.CONVERGED)),
        history=history if rule.history else None,
    )


def uniform_phases(problem: Problem, request: Request) -> Iterator[Tensor]:
    for draw in range(request.starts):
        phases = random_phases(problem, request.seed, request.first, draw)
        yield round_phases(phases, request.points) if request.points else phases
