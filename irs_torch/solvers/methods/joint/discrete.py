"""Discrete phases for the joint method."""

import math
from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from ....model.problem import Problem
from ....model.receivers import Receivers
from ....model.solution import Solution, Status, better_of
from ...shared.backends import Backend
from ...shared.options import BEAM_OPTIONS, STOP_RULE, Options
from ..quantise import refined, round_phases
from . import fused, iteration

_FIXED_SHARES = (0.4, 0.7, 0.9, 1.0)


_RUNNERS = {"numba": fused.run, "torch": iteration.run}
_READS = (*STOP_RULE, *BEAM_OPTIONS)
BACKENDS = {
    "numba": Backend(fused.run, _READS, fused.size_limit),
    "torch": Backend(iteration.run, _READS),
}


def roundings(
    problem: Problem, continuous: Solution, options: Options, backend: str
) -> Iterator[Solution]:
    """Plain rounding, and a gradual one that fixes the phases nearest the grid first.

    On the paper's model, where each move has a best beam in closed form, both are then refined an
    element at a time.
    """
    valid, points = continuous.status[:, None] != int(Status.INVALID_INPUT), options.points or 0
    options = options._replace(max_iterations=max(options.max_iterations, 1), history=False)

    def fixed(last: Solution, free: Tensor) -> Solution:
        start = last.theta.where(free, round_phases(last.theta, points)).where(valid, math.nan)
        sent = last.precoder
        if options.artificial_noise:
            silence = sent.new_zeros(*sent.shape[:-1], problem.antennas)
            sent = torch.cat([sent, silence if last.jamming is None else last.jamming], -1)
        initial = sent / problem.power.sqrt()[:, None, None]
        return _RUNNERS[backend](problem, start, options, free, initial)

    free, gradual = torch.ones_like(continuous.theta, dtype=torch.bool), continuous
    for share in _FIXED_SHARES:
        distance = (gradual.theta - round_phases(gradual.theta, points)).abs().where(free, -1)
        free = distance.argsort(stable=True).argsort() >= share * problem.elements
        gradual = fixed(gradual, free)
    yield from (fixed(continuous, free), gradual)
    if Receivers.of(problem).is_single_user:
        moved = (
            x for each in (continuous, gradual) for x in refined(problem, each, options, backend)
        )
        yield fixed(reduce(better_of, moved), free)
