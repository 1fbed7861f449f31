"""The augmented Lagrangian of each sample, at scales that are found from the user's functions."""

from typing import NamedTuple

import torch
from torch import Tensor

from .task import Task, Values

_FIRST_PENALTY, _PENALTY_GROWTH, _LARGEST_PENALTY = 10.0, 5.0, 1e8
_ENOUGH_SHRINKING = 0.3  # of the residual from round to round, or the penalty grows
_LOOSEST_TOLERANCE, _ROUNDINGS = 1e-5, 16
_PROBE_STEP = 0.01


class Scales(NamedTuple):
    """How much a large step changes each function. Users' numbers run from 1e-12 to 1e3."""

    objective: Tensor  # (B,)
    slack: Tensor  # (B, k), and at least the constraints' own size
    sensitivity: Tensor  # the change alone, which is less where a constraint is far from 0

    @staticmethod
    def at(task: Task, x: Tensor, here: Values, probes: Tensor) -> "Scales":
        """By differences along random `probes`, which serve any number of constraints at once."""
        steps = _PROBE_STEP * task.spreads(x)
        with torch.no_grad():
            near = zip(*(task.values(x + steps * probe) for probe in probes), strict=True)
        objective, sensitivity = (
            ((torch.stack(found).double() - value) / _PROBE_STEP).abs().nan_to_num(0, 0).mean(0)
            for found, value in zip(near, here, strict=True)
        )
        objective = objective.where(objective > 0, here.objective.abs())
        slack = sensitivity.maximum(here.slack.abs().nan_to_num(0, 0))
        return Scales(objective.where(objective > 0, 1), slack.where(slack > 0, 1), sensitivity)

    def far_from_feasible(self, slack: Tensor) -> Tensor:
        """The constraints that are violated by more than a large step could mend."""
        return slack < -self.sensitivity


class Lagrangian(NamedTuple):
    """``f - Σ (max(0, λ - μ c)² - λ²) / 2μ``, for the objective f and constraints ``c ≥ 0``."""

    scales: Scales
    multipliers: Tensor  # λ, (B, k)
    penalty: Tensor  # μ in those scales, (B, 1)
    residuals: Tensor  # at the end of the last round, (B, k)

    @staticmethod
    def fresh(scales: Scales) -> "Lagrangian":
        penalty = torch.full_like(scales.objective[:, None], _FIRST_PENALTY)
        zeros = torch.zeros_like(scales.slack)
        return Lagrangian(scales, zeros, penalty, zeros + torch.inf)

    @property
    def penalty_weights(self) -> Tensor:
        """μ in the user's units."""
        return self.penalty * self.scales.objective[:, None] / self.scales.slack.square()

    @property
    def is_locally_infeasible(self) -> Tensor:
        return self.penalty[:, 0] > _LARGEST_PENALTY

    def multiplier_estimates(self, slack: Tensor) -> Tensor:
        """The gradient in each constraint, which is also the best estimate of its multiplier."""
        return (self.multipliers - self.penalty_weights * slack).clamp_min(0)

    def residuals_at(self, slack: Tensor) -> Tensor:
        """0 where a constraint is met, and is either tight or without a multiplier."""
        return slack.minimum(self.multipliers / self.penalty_weights)

    def value(self, values: Values) -> Tensor:
        residuals = self.residuals_at(values.slack)
        terms = (self.multipliers - self.penalty_weights * residuals / 2) * residuals
        return values.objective + terms.sum(1)

    def allowance(self, tol: float, rounding: float) -> Tensor:
        """The largest residuals that count as zero."""
        return max(min(tol, _LOOSEST_TOLERANCE), _ROUNDINGS * rounding) * self.scales.slack

    def next_round(
        self, slack: Tensor, scales: Scales, late_gain: Tensor, allowance: Tensor
    ) -> "Lagrangian":
        """The penalty grows only if the last steps, which gained `late_gain`, have settled."""
        residuals = self.residuals_at(slack).abs()
        largest, before = ((each / scales.slack).amax(1) for each in (residuals, self.residuals))
        settled = late_gain <= 0.1 * (self.penalty_weights * residuals.square()).sum(1)
        stalled = settled & (largest > _ENOUGH_SHRINKING * before) & (residuals > allowance).any(1)
        penalty = (self.penalty * _PENALTY_GROWTH).where(stalled[:, None], self.penalty)
        # A smaller scale would soften the penalty, which must not happen far from feasibility.
        kept = scales.objective.maximum(self.scales.objective)
        objective = kept.where(scales.far_from_feasible(slack).any(1), scales.objective)
        return Lagrangian(
            scales._replace(objective=objective),
            self.multiplier_estimates(slack),
            penalty,
            residuals,
        )

    def has_diverged(self, before: Tensor, slack: Tensor, scales: Scales) -> Tensor:
        """Whether a round ran away from feasibility or into a dead end, such as a beam of 0."""
        flat = scales.sensitivity < 1e-3 * self.scales.sensitivity
        return (scales.far_from_feasible(slack) & ((slack < before) | flat)).any(1)

    def with_larger_penalty(self) -> "Lagrangian":
        return self._replace(penalty=self.penalty * _PENALTY_GROWTH)
