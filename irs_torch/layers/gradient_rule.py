"""The constants of `GradientLayer`, which torch and its kernel share."""

import math
from typing import NamedTuple

from ..model.joint_sizes import JointSizes

MOMENTUM = 0.5
LEAST_SCALE = 1e-30  # of the rates, which gradients are divided by


class Rule(NamedTuple):
    """How far the layers step, for one kind of problem."""

    weight_stride: float
    share_stride: float
    angle_stride: float
    floor: float  # of a phasor's curvature, as a share of their mean
    damping: float  # the factor on the curvature of the unwanted signals
    full_strides: float  # the layers before the stride falls
    warmth: float  # twice the first temperature of the worst Eve and the least user, in nats
    harmonic: bool  # whether the scale of the rates is their harmonic mean, and so near the least
    eve_move: float = 0.0  # the step that the Eves' log weights are taken to have made before

    @staticmethod
    def of(sizes: JointSizes, damped: bool) -> "Rule":
        """Return today's rule, or unless `damped` the one that release 4 trained steps for."""
        if damped and sizes.least:
            return Rule(0.8, 0.9, 1.3, 0.6, 1.0, 3, 3.0, harmonic=True)
        if damped:
            # Nulling the Eves at once would drop users before the surface can take that over.
            return Rule(0.8, 1.4, 1.3, 0.6, 1.0, 5, 2.4, harmonic=False, eve_move=-2.0)
        if sizes.least:
            return Rule(0.7, 0.6, 1.0, 0.2, 0.0, 4, 3.5, harmonic=False)
        return Rule(0.7, 0.6, 1.0, 0.2, 0.0, 10 if sizes.worst else math.inf, 1.6, harmonic=False)

    def stride(self, made: int) -> float:
        """Return the factor on the strides after `made` steps. A fixed one would oscillate."""
        return min(1.0, self.full_strides / (1 + made))

    def temperature(self, made: int) -> float:
        """Return the temperature after `made` steps, for rates of scale 1."""
        return self.warmth / (2 + made)
