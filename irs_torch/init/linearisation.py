"""What a block of either network knows of the current phases."""

from typing import NamedTuple

from torch import Tensor

from ..common.tuning import LEAST_GRADIENT
from ..layers.beamformer import best_beam
from ..layers.channels import ScaledChannels
from ..layers.curvature import Curvature, diagonal_curvature, eve_jacobian, local_gradient
from ..layers.subproblem import Subproblem, phase_subproblem


class Linearisation(NamedTuple):
    subproblem: Subproblem
    gradient_scale: Tensor  # of the gradient, (..., 1)
    local: Tensor  # see `local_gradient`
    size: Tensor  # the sum of its moduli, (..., 1)
    diagonal: Curvature
    jacobian: Tensor  # see `eve_jacobian`
    slack: Tensor
    # Rounding noise would be scaled up to a step, with exploding gradients.
    movable: Tensor

    @staticmethod
    def at(channels: ScaledChannels, theta: Tensor) -> "Linearisation":
        effective = channels.effective(theta)
        beam = best_beam(effective, theta.dtype)
        subproblem = phase_subproblem(channels, beam)
        gradient_scale = subproblem.scale.clamp_max(1)
        local = local_gradient(subproblem, theta, gradient_scale)
        moduli = local.abs()
        size = moduli.sum(-1, keepdim=True)
        jacobian, slack = eve_jacobian(subproblem, theta, effective, beam, gradient_scale)
        movable = subproblem.illuminated & (size > LEAST_GRADIENT)
        return Linearisation(
            subproblem=subproblem,
            gradient_scale=gradient_scale,
            local=local,
            size=size,
            diagonal=diagonal_curvature(moduli),
            jacobian=jacobian,
            slack=slack,
            movable=movable,
        )
