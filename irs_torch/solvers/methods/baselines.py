"""Baselines: methods that wrap another, and phases that are chosen in one go."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from torch import Tensor

from ...common.random_numbers import resolve_seed
from ...init.random import random_phases
from ...layers.implicit import without_derivative
from ...model.estimation import EVES_LINKS
from ...model.outcome import Scores, Start
from ...model.problem import Problem, assemble, with_fields
from ...model.receivers import Receivers
from ...model.solution import Solution, Status, with_surface_off
from ..shared.backends import Backend
from ..shared.options import Options
from .alternating import Alternating
from .method import Method
from .quantise import round_phases


@dataclass(frozen=True)
class Wrapper(Method):
    """A method built on an `inner` one, with the same backends and for the same problems."""

    inner: Method

    @property
    def backends(self) -> Mapping[str, Backend]:
        return self.inner.backends

    def covers(self, receivers: Receivers) -> bool:
        return self.inner.covers(receivers)


class WithoutSurface(Wrapper):
    """The "no-irs" baseline: the inner method on the direct links alone."""

    @property
    def takes(self) -> Collection[str]:
        return set(self.inner.takes) - {"init"}

    def solve(self, problem: Problem, options: Options, backend: str) -> Solution:
        return with_surface_off(self.inner.solve(problem.without_surface(), options, backend))


class IgnoringEve(Wrapper):
    """The "ignore-eve" baseline: the best solution for Bob alone, scored with Eve listening.

    Alice knows of no Eve, so she never falls silent.
    """

    @property
    def takes(self) -> Collection[str]:
        return {*self.inner.takes, "streams"} - {"artificial_noise"}

    def solve(self, problem: Problem, options: Options, backend: str) -> Solution:
        plain = problem.detach()
        found = scored_with_eves(self.inner.solve(without_eves(plain), options, backend), plain)
        # The solution is no maximum of this rate, so the envelope theorem does not hold.
        zero = without_derivative("method 'ignore-eve' has no gradient", *problem.tensors)
        return dataclasses.replace(found, rate=found.rate + zero, objective=found.objective + zero)


def without_eves(problem: Problem) -> Problem:
    """Return the problem with one Eve of one antenna, whose links are zero.

    They are multiplied by zero, which keeps any NaN, and with it the mark of an invalid sample.
    """
    blocked = {name: (getattr(problem, name) * 0).sum(-2, keepdim=True) for name in EVES_LINKS}
    return assemble(with_fields(problem, **blocked).tensors, Receivers.of(problem)._replace(eves=1))


def scored_with_eves(found: Solution, problem: Problem) -> Solution:
    """Return a solution that ignores the Eves, with the rates that it achieves when they listen."""
    valid = found.status != int(Status.INVALID_INPUT)
    scores = Scores.of(problem, found.precoder, found.theta, None).where(valid)
    history = found.history
    if history is not None:
        history = scores.objective[..., None].expand_as(history).clone()
    return dataclasses.replace(found, history=history, **scores._asdict())


def run_beam_step(problem: Problem, start: Start, options: Options) -> Solution:
    """Return the starting phases with their best beam, from one W step, marked as converged."""
    found = Alternating.run(problem, start, Options(max_iterations=0))
    exhausted = found.status == int(Status.MAX_ITERATIONS)
    status = found.status.masked_fill(exhausted, int(Status.CONVERGED))
    return dataclasses.replace(found, status=status, history=flat_history(found, options))


def flat_history(solution: Solution, options: Options) -> Tensor | None:
    """Return a history that repeats the final objective, or None if no history is wanted."""
    if not options.history:
        return None
    return solution.objective[:, None].repeat(1, options.max_iterations + 1)


def uniform_phases(chunk: Problem, _: Start, options: Options) -> Iterator[Tensor]:
    """Yield random phases for each start, rounded to the grid if the options ask for one."""
    for draw in range(options.starts):
        phases = random_phases(chunk, resolve_seed(options.seed), options.first, draw)
        yield round_phases(phases, options.points) if options.points else phases
