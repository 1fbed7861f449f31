"""Solving on an estimate of the channels, and scoring on the truth."""

from typing import NamedTuple

from torch import Tensor

from ..model.estimation import EVES_LINKS, estimate_channels, uncertain_eve, with_errors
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
        """The rate on the truth, and whether iterations ran out."""
        seed = solver.options.seed or 0
        seen = estimate_channels(truth, self.nmse, seed, first=first) if self.nmse else truth
        if self.eve_nmse:
            # Its own seed, or with `nmse` too the two errors would be one.
            seen = with_errors(seen, EVES_LINKS, self.eve_nmse, seed + bool(self.nmse), first)
            # Without artificial noise, solving on draws does no better than trusting the estimate.
            if solver.options.artificial_noise and (seen.eves == 1 or seen.leakage == "mean"):
                seen = uncertain_eve(
                    seen, self.eve_nmse, self.eve_draws or EVE_DRAWS, seed, first=first
                )
        solution = solver.solve(seen, first)
        rate = solution.rate if seen is truth else solution.rate_on(truth)
        return rate, solution.status == int(Status.MAX_ITERATIONS)
