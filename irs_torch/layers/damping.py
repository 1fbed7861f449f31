"""The step in the angles, damped by the curvature of the signals that nobody should hear."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.rate import energy
from .channels import ScaledChannels
from .linalg import identity_like, nonzero
from .precoder import Beams


class Response(NamedTuple):
    """The Jacobian J of the signals in the angles, as the beams follow the channels.

    ``J d = i (I - H B Λ) R diag(θ ∘ d) G V``
    """

    channels: ScaledChannels
    theta: Tensor
    unnulled: Tensor  # I - H B Λ: the part of a change that the beams do not undo
    sent: Tensor  # V

    @staticmethod
    def of(channels: ScaledChannels, theta: Tensor, beams: Beams) -> "Response":
        received = beams.effective @ beams.basis
        unnulled = identity_like(received) - received * beams.row_weights.mT
        return Response(channels, theta, unnulled, beams.sent)

    def to(self, turns: Tensor) -> Tensor:
        """Return J times `turns`: the change in the signals."""
        rotations = torch.complex(torch.zeros_like(turns), turns).to(self.theta.dtype)
        change = self.channels.reflected(self.theta * rotations)
        return self.unnulled @ (change @ self.sent)

    def back(self, grad_signal: Tensor) -> Tensor:
        """Return the gradient in the angles, from one in the signals."""
        grad_effective = self.unnulled.mH @ grad_signal @ self.sent.mH
        return self.channels.phasor_gradient(self.theta, grad_effective).imag


def damped_turns(response: Response, weights: Tensor, diagonal: Tensor, pull: Tensor) -> Tensor:
    """Return two steps of conjugate gradients on ``(D + Re Jᴴ diag(weights) J) d = pull``.

    D is the `diagonal`, and also the preconditioner.
    """
    first = pull / diagonal
    size = _dot(pull, first)
    resistance = response.back(weights * response.to(first))
    length = size / nonzero(size + _dot(first, resistance))
    residual = (1 - length) * pull - length * resistance

    scaled = residual / diagonal
    remaining = _dot(residual, scaled)
    second = scaled + remaining / nonzero(size) * first
    unwanted = (weights * energy(response.to(second)[..., None])).sum((-2, -1))[..., None]
    curvature = _dot(second, diagonal * second) + unwanted
    return torch.addcmul(length * first, remaining / nonzero(curvature), second)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)
