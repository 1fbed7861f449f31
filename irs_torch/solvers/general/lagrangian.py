"""The augmented Lagrangian of each sample, in units that are found from the user's functions."""

from typing import NamedTuple

import torch
from torch import Tensor

from .task import Task, Values

_FIRST_PENALTY, _PENALTY_GROWTH, _HOPELESS_PENALTY = 10.0, 5.0, 1e8
_ENOUGH_SHRINKING = 0.3  # of the residual from round to round, or the penalty grows
_LOOSEST_TOLERANCE, _ROUNDINGS = 1e-5, 16
_PROBE_STEP = 0.01


class Units(NamedTuple):
    """How much a large step changes each function. Users' numbers run from 1e-12 to 1e3."""

    objective: Tensor  # (B,)
    slack: Tensor  # (B, k), and at least the constraints' own size
    reach: Tensor  # the same without that

    @staticmethod
    def at(task: Task, x: Tensor, here: Values, probes: Tensor) -> "Units":
        """By differences along random `probes`, which serve any number of constraints at once."""
        steps = _PROBE_STEP * task.spreads(x)
        with torch.no_grad():
            near = zip(*(task.values(x + steps * probe) for probe in probes), strict=True)
        objective, reach = (
            ((torch.stack(found).double() - value) / _PROBE_STEP).abs().nan_to_num(0, 0).mean(0)
            for found, value in zip(near, here, strict=True)
        )
        objective = objective.where(objective > 0, here.objective.abs())
        slack = reach.maximum(here.slack.abs().nan_to_num(0, 0))
        return Units(objective.where(objective > 0, 1), slack.where(slack > 0, 1), reach)

    def out_of_reach(self, slack: Tensor) -> Tensor:
        """The constraints that are violated by more than a large step could mend."""
        return slack < -self.reach


class Lagrangian(NamedTuple):
    """``f - Σ (max(0, λ - μ c)² - λ²) / 2μ``, for the objective f and constraints ``c ≥ 0``."""

    units: Units
    multipliers: Tensor  # λ, (B, k)
    penalty: Tensor  # μ in those units, (B, 1)
    residuals: Tensor  # at the end of the last round, (B, k)

    @staticmethod
    def fresh(units: Units) -> "Lagrangian":
        penalty = torch.full_like(units.objective[:, None], _FIRST_PENALTY)
        zeros = torch.zeros_like(units.slack)
        return Lagrangian(units, zeros, penalty, zeros + torch.inf)

    @property
    def stiffness(self) -> Tensor:
        """μ in the user's units."""
        return self.penalty * self.units.objective[:, None] / self.units.slack.square()

    @property
    def is_hopeless(self) -> Tensor:
        return self.penalty[:, 0] > _HOPELESS_PENALTY

    def pulls(self, slack: Tensor) -> Tensor:
        """The slope in each constraint, which is also the best estimate of its multiplier."""
        return (self.multipliers - self.stiffness * slack).clamp_min(0)

    def residuals_at(self, slack: Tensor) -> Tensor:
        """0 where a constraint is met, and is either tight or without a multiplier."""
        return slack.minimum(self.multipliers / self.stiffness)

    def value(self, values: Values) -> Tensor:
        residuals = self.residuals_at(values.slack)
        terms = (self.multipliers - self.stiffness * residuals / 2) * residuals
        return values.objective + terms.sum(1)

    def allowance(self, tol: float, rounding: float) -> Tensor:
        """The largest residuals that count as zero."""
        return max(min(tol, _LOOSEST_TOLERANCE), _ROUNDINGS * rounding) * self.units.slack

    def next_round(
        self, slack: Tensor, units: Units, late_gain: Tensor, allowance: Tensor
    ) -> "Lagrangian":
        """`late_gain` is what the last steps gained: a climb under way needs no more force."""
        residuals = self.residuals_at(slack).abs()
        largest, before = ((each / units.slack).amax(1) for each in (residuals, self.residuals))
        settled = late_gain <= 0.1 * (self.stiffness * residuals.square()).sum(1)
        stalled = settled & (largest > _ENOUGH_SHRINKING * before) & (residuals > allowance).any(1)
        penalty = (self.penalty * _PENALTY_GROWTH).where(stalled[:, None], self.penalty)
        # A smaller unit would soften the penalty, which must not happen far from feasibility.
        kept = units.objective.maximum(self.units.objective)
        objective = kept.where(units.out_of_reach(slack).any(1), units.objective)
        return Lagrangian(
            units._replace(objective=objective), self.pulls(slack), penalty, residuals
        )

    def has_strayed(self, before: Tensor, slack: Tensor, units: Units) -> Tensor:
        """Whether a round ran away from feasibility or into a dead end, such as a beam of 0."""
        flat = units.reach < 1e-3 * self.units.reach
        return (units.out_of_reach(slack) & ((slack < before) | flat)).any(1)

    def stiffer(self) -> "Lagrangian":
        return self._replace(penalty=self.penalty * _PENALTY_GROWTH)
