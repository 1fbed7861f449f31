"""The local model of the objective that a block of either design of `WarmStartNet` works from."""

from typing import NamedTuple

from torch import Tensor

from ..common.tuning import LEAST_GRADIENT
from ..layers.beamformer import best_beam
from ..layers.channels import ScaledChannels
from ..layers.curvature import Curvature, diagonal_curvature, eve_jacobian, local_gradient
from ..layers.subproblem import Subproblem, phase_subproblem


class Linearisation(NamedTuple):
    """The gradient and the curvature terms at some phases, with the best beam for them."""

    subproblem: Subproblem
    gradient_scale: Tensor  # what `local` has been divided by, (..., 1)
    local: Tensor  # see `local_gradient`
    size: Tensor  # the sum of its moduli, (..., 1)
    diagonal: Curvature
    jacobian: Tensor  # see `eve_jacobian`
    slack: Tensor
    # False where the gradient is rounding noise, which would become a step with huge derivatives.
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
