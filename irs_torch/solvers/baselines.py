"""Baselines: methods that wrap another, and phases that are chosen in one go."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from torch import Tensor

from ..common.random_numbers import resolve_seed
from ..init.random import random_phases
from ..layers.implicit import without_derivative
from ..model.estimation import EVES_LINKS
from ..model.outcome import Scores, Start
from ..model.problem import Problem, with_fields
from ..model.solution import Solution, Status, with_surface_off
from .alternating import Alternating
from .options import Options, Runner
from .quantise import round_phases
from .search import Method


@dataclass(frozen=True)
class _Wrapper:
    inner: Method

    @property
    def runners(self) -> Mapping[str, Runner]:
        return self.inner.runners


class WithoutSurface(_Wrapper):
    @property
    def takes(self) -> Collection[str]:
        return set(self.inner.takes) - {"starts", "phase_bits"}

    def solve(self, problem: Problem, options: Options, backend: str) -> Solution:
        return with_surface_off(self.inner.solve(problem.without_surface(), options, backend))


class IgnoringEve(_Wrapper):
    """The best for Bob alone, scored with Eve. Alice does not know, so she never falls silent."""

    @property
    def takes(self) -> Collection[str]:
        return {*self.inner.takes, "streams"} - {"artificial_noise"}

    def solve(self, problem: Problem, options: Options, backend: str) -> Solution:
        plain = problem.detach()
        # An antenna for each Eve is left, and a product, so that invalid samples stay invalid.
        blocked = {
            name: (getattr(plain, name) * 0).unflatten(-2, (problem.eves, -1)).sum(-2)
            for name in EVES_LINKS
        }
        found = self.inner.solve(with_fields(plain, **blocked), options, backend)
        valid = found.status != int(Status.INVALID_INPUT)
        objective, rate, user_rates = Scores.of(plain, found.precoder, found.theta, None).where(
            valid
        )
        history = found.history
        if history is not None:
            history = objective[..., None].expand_as(history).clone()
        # The solution is no maximum of this rate, so the envelope theorem does not hold.
        zero = without_derivative("method 'ignore-eve' has no gradient", *problem.tensors)
        return dataclasses.replace(
            found,
            rate=rate + zero,
            objective=objective + zero,
            history=history,
            user_rates=user_rates,
        )


def run_beam_step(problem: Problem, start: Start, options: Options) -> Solution:
    """Keep the phases, which leaves only the W step."""
    found = Alternating.run(problem, start, Options(max_iterations=0))
    exhausted = found.status == int(Status.MAX_ITERATIONS)
    history = found.objective[:, None].repeat(
        1, options.max_iterations + 1 if options.history else 0
    )
    return dataclasses.replace(
        found,
        status=found.status.masked_fill(exhausted, int(Status.CONVERGED)),
        history=history if options.history else None,
    )


def uniform_phases(chunk: Problem, _: Start, options: Options) -> Iterator[Tensor]:
    for draw in range(options.starts):
        phases = random_phases(chunk, resolve_seed(options.seed), options.first, draw)
        yield round_phases(phases, options.points) if options.points else phases
