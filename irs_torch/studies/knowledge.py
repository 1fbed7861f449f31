"""Solving on an estimate of the channels, and scoring on the truth."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

from ..common.checks import warn
from ..model.estimation import seen_with_errors, uncertain_eve
from ..model.outcome import Scores
from ..model.problem import Problem
from ..model.solution import Solution, Status, reflected_phasors
from ..runs.solver import Solver

EVE_DRAWS = 64


class Knowledge(NamedTuple):
    """How far the links that solvers see are from those that they are scored on."""

    nmse: float = 0.0
    eve_nmse: float = 0.0  # a further error, in Eve's links alone
    eve_draws: int | None = None  # EVE_DRAWS unless given

    @property
    def is_perfect(self) -> bool:
        return not (self.nmse or self.eve_nmse)

    @property
    def settings(self) -> dict[str, float | None]:
        return self._replace(eve_draws=self.eve_draws or EVE_DRAWS)._asdict()

    def seen_by(self, solver: Solver, truth: Problem, first: int) -> Problem:
        """Return the estimate. Artificial noise gets draws of the whole error in Eve's links.

        Without such noise, solving on draws does no better than trusting the estimate.
        """
        seed = solver.options.seed or 0
        seen = seen_with_errors(truth, self.nmse, self.eve_nmse, seed, first)
        if self.is_perfect or not solver.designs_noise:
            return seen
        if seen.eves > 1 and seen.leakage == "worst":
            warn(
                "the worst of several Eves counts, so artificial noise is designed against their "
                "estimates, and not against the error in those; with leakage mean it would be"
            )
            return seen
        in_her_links = self.nmse + self.eve_nmse * (1 + self.nmse)
        return uncertain_eve(seen, in_her_links, self.eve_draws or EVE_DRAWS, seed, first=first)

    def scored(self, solution: Solution, truth: Problem) -> Solution:
        """Return a flat batch's solution with the rates and objective that it has on `truth`."""
        if self.is_perfect:
            return solution
        scores = Scores.of(truth, solution.precoder, reflected_phasors(solution), solution.jamming)
        valid = solution.status != int(Status.INVALID_INPUT)
        return dataclasses.replace(solution, **scores.where(valid)._asdict())


def warn_of_unused_draws(knowledge: Iterable[Knowledge], solvers: Iterable[Solver]) -> None:
    given = [each for each in knowledge if each.eve_draws]
    jamming = any(each.designs_noise for each in solvers)
    if given and (not jamming or all(each.is_perfect for each in given)):
        warn("--eve-draws has no effect without artificial noise and an error in Eve's links")
