"""Solving on an estimate of the channels, and scoring on the truth."""

from typing import NamedTuple

from torch import Tensor

from ..model.estimation import seen_with_errors, uncertain_eve
from ..model.problem import Problem
from ..model.solution import Status
from ..runs.solver import Solver

EVE_DRAWS = 64


class Knowledge(NamedTuple):
    """How far the links that solvers see are from those that they are scored on."""

    nmse: float = 0.0
    eve_nmse: float = 0.0  # in Eve's links alone
    eve_draws: int | None = None  # EVE_DRAWS unless given

    def score(self, solver: Solver, truth: Problem, first: int) -> tuple[Tensor, Tensor]:
        """Solve an estimate, and return the rates on the truth and where iterations ran out."""
        seed = solver.options.seed or 0
        seen = seen_with_errors(truth, self.nmse, self.eve_nmse, seed, first)
        # Without artificial noise, solving on draws does no better than trusting the estimate.
        can_average = seen.eves == 1 or seen.leakage == "mean"
        if self.eve_nmse and solver.options.artificial_noise and can_average:
            draws = self.eve_draws or EVE_DRAWS
            seen = uncertain_eve(seen, self.eve_nmse, draws, seed, first=first)
        solution = solver.solve(seen, first)
        rate = solution.rate if seen is truth else solution.rate_on(truth)
        return rate, solution.status == int(Status.MAX_ITERATIONS)
