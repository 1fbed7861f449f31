"""What a block of either network knows of the current phases."""

from typing import NamedTuple

from torch import Tensor

from ..layers.beamformer import best_beam
from ..layers.channels import ScaledChannels
from ..layers.curvature import Curvature, diagonal_curvature, eve_stiffness, local_gradient
from ..layers.subproblem import Subproblem, phase_subproblem
from ..tuning import LEAST_GRADIENT


class Point(NamedTuple):
    subproblem: Subproblem
    unit: Tensor  # of the gradient, (..., 1)
    local: Tensor  # see `local_gradient`
    size: Tensor  # the sum of its moduli, (..., 1)
    diagonal: Curvature
    stiff: Tensor  # see `eve_stiffness`
    slack: Tensor
    # Rounding noise would be scaled up to a step, with exploding gradients.
    movable: Tensor

    @staticmethod
    def at(channels: ScaledChannels, theta: Tensor) -> "Point":
        effective = channels.effective(theta)
        beam = best_beam(effective, theta.dtype)
        subproblem = phase_subproblem(channels, beam)
        unit = subproblem.scale.clamp_max(1)
        local = local_gradient(subproblem, theta, unit)
        moduli = local.abs()
        size = moduli.sum(-1, keepdim=True)
        stiff, slack = eve_stiffness(subproblem, theta, effective, beam, unit)
        movable = subproblem.illuminated & (size > LEAST_GRADIENT)
        return Point(
            subproblem, unit, local, size, diagonal_curvature(moduli), stiff, slack, movable
        )
