"""How large the user's functions are near a point. Their numbers run from 1e-12 to 1e6.

Differences along a few random directions serve any number of constraints at once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .task import Task, Values

PROBES = 4
_PROBE_STEP, _FAR_STEP = 0.01, 0.5
_LOOSEST_TOLERANCE, _ROUNDINGS = 1e-5, 8
_LEAST_SHARE = 1e-3  # the `gradient` scale is at least this share of the `objective` scale


class Scales(NamedTuple):
    """How much the user's functions change near a point, which sets tolerances and penalties."""

    x: Tensor  # where they were measured, (B, n)
    sizes: Tensor  # of each coordinate there
    cap: Tensor  # on the entries of a step, in units of `x`, (B, 1)
    objective: Tensor  # how much it changes when the coordinates do so by their sizes, (B, 1)
    gradient: Tensor  # the part of that which is not curvature
    slack: Tensor  # like `objective`, for each constraint, (B, k)
    allowance: Tensor  # the largest violation that counts as none, (B, k)


class Gauge(NamedTuple):
    """The means to measure `Scales` by finite differences, which all samples share."""

    probes: Tensor  # normal draws, (PROBES, n)
    tol: float
    rounding: float  # the machine epsilon of the user's functions

    @torch.no_grad()
    def scales_at(self, task: Task, x: Tensor, here: Values) -> Scales:
        """Measure the scales at `x`, where the functions have the values `here`.

        One-sided differences see the curvature too, which is all there is at an optimum.
        """
        sizes, spreads = task.sizes(x), task.spreads(x)
        steps = (_PROBE_STEP * spreads).minimum(sizes)
        ahead = self._around(task, x, steps)
        objective, slack = (_typical(a - b) / _PROBE_STEP for a, b in zip(ahead, here, strict=True))
        objective = objective + self.rounding / _PROBE_STEP * here.objective.abs().nan_to_num(0, 0)
        gradient = objective = objective.where(objective > 1e-150, 1)[:, None]
        allowance = slack
        if slack.shape[1]:
            behind = self._around(task, x, -steps)
            central = _typical(ahead.objective - behind.objective)[:, None] / (2 * _PROBE_STEP)
            gradient = central.maximum(_LEAST_SHARE * objective)
            relative = self._relative_changes(task, x, sizes)
            allowance = (
                max(min(self.tol, _LOOSEST_TOLERANCE), _ROUNDINGS * self.rounding) * relative
            )
            # A ratio at a null is steep, but can fall no further than to 0.
            far = self._around(task, x, _FAR_STEP / _PROBE_STEP * steps).slack - here.slack
            far = _typical(far) / _FAR_STEP
            slack = slack.minimum(far).where(far > 0, slack)
            slack = slack.where(slack > 0, here.slack.abs().nan_to_num(0, 0))
        return Scales(
            x=x,
            sizes=sizes,
            cap=spreads.amax(1, keepdim=True),
            objective=objective,
            gradient=gradient,
            slack=slack.where(slack > 1e-150, 1),
            allowance=allowance,
        )

    def _around(self, task: Task, x: Tensor, steps: Tensor) -> Values:
        """Return the functions' values at `x` plus `steps` times each probe, probes first."""
        found = zip(*(task.values(x + steps * probe) for probe in self.probes), strict=True)
        return Values(*map(torch.stack, found))

    def _relative_changes(self, task: Task, x: Tensor, sizes: Tensor) -> Tensor:
        """Return how much each constraint changes for a relative change in the variables' values.

        It takes central differences. A violation is then judged as a backward error, whatever the
        units, the start or the bounds.
        """
        step = self.rounding ** (1 / 3)
        ends = [
            [
                task.slack_near(x + 0.03 * sizes * shares, shares)
                for shares in sign * step * self.probes
            ]
            for sign in (1, -1)
        ]
        return _typical(torch.stack(ends[0]) - torch.stack(ends[1])) / (2 * step)


def _typical(differences: Tensor) -> Tensor:
    """Return the mean magnitude over the probes, counting what is not finite as 0."""
    return differences.double().abs().nan_to_num(0, 0).mean(0)
