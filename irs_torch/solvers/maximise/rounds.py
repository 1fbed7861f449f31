"""What changes between two rounds of steps: the goal, the multipliers and the penalties.

A round either optimises, or restores: it ignores the objective and seeks a feasible point.
docs/algorithm.md gives the reason for each constant.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...layers.linalg import inner, norm
from ..shared.loop import choose
from .lagrangian import Lagrangian
from .scales import Scales
from .task import Values, violations

# Penalties, as multiples of `_unit_penalties`, and the factors by which they change.
_LEAST_PENALTY, _LARGEST_PENALTY = 10.0, 1e9
_GROWTH, _RELAXATION = 5.0, 2.0
_ENOUGH_SHRINKING = 0.3  # a residual must fall to this share in a round, or its penalty grows
_SETTLED = 0.01  # steps have settled once they gain at most this share of the penalty terms
TIGHT_SHARE = 0.2  # of the allowance, which residuals aim for
# Violations, as shares of what a large step changes.
_NEAR, _FAR, _REACH = 0.01, 0.3, 1.0
_MARGIN, _KEPT = 0.1, 0.5  # of the distance from feasibility
_LEAST_FALL, _MOST_STALLS = 0.01, 3


class Round(NamedTuple):
    """The settings of one round of steps, and the values at which it began, in the user's units.

    All but the `scales` are ``(B, 1)`` or ``(B, k)``.
    """

    scales: Scales
    objective: Tensor  # at its beginning, like `slack`
    slack: Tensor
    floor: Tensor  # of the multipliers
    multipliers: Tensor
    penalties: Tensor
    restoring: Tensor  # whether it seeks a feasible point, and ignores the objective
    stalls: Tensor  # the rounds in a row that did not shrink the residuals or the violations
    residuals: Tensor  # at its beginning

    @staticmethod
    def first(scales: Scales, values: Values, floor: Tensor) -> "Round":
        """Return a run's first round, which restores unless the start is nearly feasible."""
        distance = _distance(values.slack, scales, floor)
        return Round(
            scales=scales,
            objective=values.objective[:, None],
            slack=values.slack,
            floor=floor,
            multipliers=torch.zeros_like(floor),
            penalties=_LEAST_PENALTY * _unit_penalties(scales, values.slack),
            restoring=distance > _NEAR,
            stalls=torch.zeros_like(distance),
            residuals=torch.full_like(floor, torch.inf),
        )

    @property
    def has_given_up(self) -> Tensor:
        """Where the search for a feasible point has stalled for too many rounds in a row."""
        return self.restoring & (self.stalls >= _MOST_STALLS)

    @property
    def is_feasible(self) -> Tensor:
        return (violations(self.slack, self.floor) <= self.scales.allowance).all(1, keepdim=True)

    def lagrangian(self) -> Lagrangian:
        """Return the function that this round's steps maximise.

        While restoring, it is least squares of the violations, aimed a little inside the feasible
        set so as to reach it.
        """
        scales, floor = self.scales, self.floor
        distance = _distance(self.slack, scales, floor)
        aims = scales.slack.where(floor == 0, 0) * distance.clamp_max(1)
        # What is met keeps a part of its slack, or each round would starve another user.
        kept = self.slack.minimum(_KEPT * aims).where((floor == 0) & (self.stalls == 0), -torch.inf)
        weights, goals = scales.slack**-2, (self._postponed() + _MARGIN * aims).maximum(kept)
        seeking = Lagrangian(torch.zeros_like(distance), weights * goals, weights, floor)
        weight = scales.objective.reciprocal()
        optimising = Lagrangian(weight, weight * self.multipliers, weight * self.penalties, floor)
        return choose(self.restoring[:, 0], seeking, optimising)

    def _postponed(self) -> Tensor:
        """Return the part of each violation that a round of restoring leaves to later ones.

        Asked to mend everything at once, a round would mend the easiest constraint and starve the
        rest.
        """
        reach = _REACH * self.scales.slack
        beyond = self.slack - self.slack.clamp(-reach, reach)
        return beyond.where(self.floor < 0, beyond.clamp_max(0)).where(self.stalls == 0, 0)

    def following(self, scales: Scales, values: Values, late_gain: Tensor) -> "Round":
        """Return the next round, after this one ended at `values` with `late_gain` a step."""
        moved = self._replace(
            scales=scales, objective=values.objective[:, None], slack=values.slack
        )
        optimised = choose(
            self._has_diverged(moved)[:, 0], self._retried(moved), self._optimised(moved, late_gain)
        )
        return choose(self.restoring[:, 0], self._restored(moved), optimised)

    def _restored(self, moved: "Round") -> "Round":
        """Return the round after one of restoring, which optimises once it is nearly feasible.

        `moved` is this round with the values at its end. After any round of optimising, restoring
        goes on until the point is fully feasible.
        """
        near = _distance(moved.slack, moved.scales, self.floor) <= _NEAR
        arrived = moved.is_feasible | (near & self.residuals.isinf().all(1, keepdim=True))
        before, after = (
            _distance(each - self._postponed(), self.scales, self.floor)
            for each in (self.slack, moved.slack)
        )
        stuck = ~arrived & (after > (1 - _LEAST_FALL) * before)
        return moved._replace(
            penalties=self.penalties.where(
                self.residuals.isfinite(),
                _LEAST_PENALTY * _unit_penalties(moved.scales, moved.slack),
            ),
            restoring=~arrived,
            stalls=(self.stalls + 1).where(stuck, 0),
        )

    def _optimised(self, moved: "Round", late_gain: Tensor) -> "Round":
        """Return the round after one of optimising, with new multipliers and penalties.

        A larger penalty helps once the steps have settled, and until then a smaller one does. If
        the penalties have grown too large in vain, the next round restores.
        """
        lagrangian, unit = self.lagrangian(), _unit_penalties(moved.scales, moved.slack)
        estimates = lagrangian.multiplier_estimates(moved.slack)
        residuals = lagrangian.residuals(estimates).abs()
        settled = late_gain <= _SETTLED * inner(lagrangian.penalties, residuals.square())
        slow = (residuals > _ENOUGH_SHRINKING * self.residuals) & (
            residuals > TIGHT_SHARE * moved.scales.allowance
        )
        # They also follow an objective that shrinks, as a power may do many times over.
        shrinking = (moved.scales.gradient / self.scales.gradient).clamp(0.01, 1)
        relaxed = (self.penalties * shrinking / _RELAXATION).where(~settled, self.penalties)
        penalties = (self.penalties * _GROWTH).where(settled & slow, relaxed)
        in_vain = (penalties > _LARGEST_PENALTY * unit).any(1, keepdim=True) & ~moved.is_feasible
        return moved._replace(
            multipliers=estimates * self.scales.objective,
            penalties=penalties.clamp(_LEAST_PENALTY * unit, _LARGEST_PENALTY * unit),
            restoring=in_vain,
            stalls=(self.stalls + 1).where(slow.any(1, keepdim=True) & ~in_vain, 0),
            residuals=residuals,
        )

    def _has_diverged(self, moved: "Round") -> Tensor:
        """Return where the round ran far from feasibility, so that a beam may have no gradient."""
        before, after = (violations(each.slack, self.floor) for each in (self, moved))
        return ((after > _FAR * moved.scales.slack) & (after > 2 * before)).any(1, keepdim=True)

    def _retried(self, moved: "Round") -> "Round":
        """Return this round to be taken again, under penalties that deter its divergence."""
        missed = violations(moved.slack, self.floor)
        deterring = _GROWTH * (moved.objective - self.objective) / missed.square()
        culprits = missed > _FAR * moved.scales.slack
        penalties = deterring.maximum(_GROWTH * self.penalties).where(culprits, self.penalties)
        return self._replace(penalties=penalties)


def _unit_penalties(scales: Scales, slack: Tensor) -> Tensor:
    """Return the penalties at which a large step costs about what it gains in the objective."""
    return scales.gradient / scales.slack.maximum(slack.abs()).square()


def _distance(slack: Tensor, scales: Scales, floor: Tensor) -> Tensor:
    """Return the norm of the violations, each as a share of what a large step changes."""
    return norm(violations(slack, floor) / scales.slack)
