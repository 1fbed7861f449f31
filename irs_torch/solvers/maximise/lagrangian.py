"""The augmented Lagrangian of each sample, for one round of steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from .task import Values


class Lagrangian(NamedTuple):
    """The augmented Lagrangian of the objective f and the constraints c.

    It is ``w f + Σ (λ² - max(λ - μ c, floor)²) / 2μ``, and changes by about 1 over a large step.
    While a feasible point is sought, w is 0.
    """

    objective_weight: Tensor  # w, (B, 1)
    multipliers: Tensor  # λ, (B, k)
    penalties: Tensor  # μ, (B, k)
    floor: Tensor  # 0 for an inequality, and minus infinity for an equality, (B, k)

    def multiplier_estimates(self, slack: Tensor) -> Tensor:
        """Return the best estimate of each multiplier: the gradient in that constraint's value."""
        return torch.addcmul(self.multipliers, self.penalties, slack, value=-1).maximum(self.floor)

    def residuals(self, estimates: Tensor) -> Tensor:
        """Return each constraint's residual: 0 if it is met, and is tight or has no multiplier."""
        return (self.multipliers - estimates) / self.penalties

    def value(self, values: Values, estimates: Tensor) -> Tensor:
        value = self.objective_weight * values.objective[:, None]
        if not estimates.shape[1]:
            return value
        terms = (self.multipliers + estimates) * self.residuals(estimates)
        return value.add(terms.sum(1, keepdim=True), alpha=0.5)
