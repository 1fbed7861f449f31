"""The gradient of the objective along the phases, and a model of its curvature."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tuning import CURVATURE_FLOOR
from .beamformer import Beam
from .linalg import apply, identity_like, inverse_definite
from .subproblem import Subproblem


class Curvature(NamedTuple):
    """A preconditioner: the inverse of a diagonal plus Eve's low-rank term, in Woodbury's form."""

    inverse_diagonal: Tensor  # (..., L)
    correction: Tensor  # (..., 2 M, L), or (..., 0, L) without Eve's term

    @staticmethod
    def diagonal(inverse_diagonal: Tensor) -> "Curvature":
        return Curvature(inverse_diagonal, inverse_diagonal[..., None, :][..., :0, :])

    def solve(self, gradient: Tensor) -> Tensor:
        """Return the gradient times the inverse curvature, which is the model's Newton step."""
        step = gradient * self.inverse_diagonal
        if self.correction.shape[-2] == 0:
            return step
        # The correction may be in double precision, since the two terms cancel in Eve's directions.
        wide = gradient.to(self.correction.dtype)
        removed = apply(self.correction.mT, apply(self.correction, wide))
        return (step - removed).to(gradient.dtype)


def turn(theta: Tensor, step: Tensor) -> Tensor:
    """Turn each phase by ``2 atan(step / 2)``, which needs no sine."""
    return (theta * torch.complex(torch.ones_like(step), step / 2).square()).sgn()


def local_gradient(subproblem: Subproblem, theta: Tensor, gradient_scale: Tensor) -> Tensor:
    """Return the gradient of ``ln(f_B / f_E)`` in each phasor, times the phasor's conjugate.

    That is ``2 g conj(theta) / gradient_scale`` for the Wirtinger gradient g. Its imaginary part is
    the gradient in the angle, over `gradient_scale`.
    """
    return (
        (subproblem.bob - subproblem.eve)
        * theta.conj()
        * (2 * subproblem.scale / gradient_scale).to(theta.real.dtype)
    )


def diagonal_curvature(strength: Tensor) -> Curvature:
    """Return a diagonal preconditioner from `strength`, the moduli of `local_gradient`."""
    inverse_diagonal = (
        strength + (CURVATURE_FLOOR * strength.mean(-1, keepdim=True) + 1e-12)
    ).reciprocal()
    return Curvature.diagonal(inverse_diagonal)


def eve_jacobian(
    subproblem: Subproblem, theta: Tensor, effective: Tensor, beam: Beam, gradient_scale: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the Jacobian of Eve's signal in the angles, ``(..., 2 M, L)``, and the slack.

    The slack, ``E (I - w wᴴ) Eᴴ``, is what a new beamformer can absorb: a change δ in what Eve
    hears costs ``δᴴ (I + slack)⁻¹ δ / f_E``. Both results are real: the real parts come first, and
    then the imaginary ones.
    """
    eve, received = effective[..., 1:, :], beam.signal[..., 1:, None]
    slack = eve @ eve.mH - received * received.mH
    weight = subproblem.weight[..., 1:] * (2 / gradient_scale).sqrt()
    moved = subproblem.paths[..., 1:, :] * theta[..., None, :] * weight[..., None]
    columns = [torch.cat([slack.real, slack.imag], -2), torch.cat([-slack.imag, slack.real], -2)]
    return torch.cat([moved.real, moved.imag], -2), torch.cat(columns, -1)


def gauss_newton(
    inverse_diagonal: Tensor, jacobian: Tensor, slack: Tensor | float = 0.0
) -> Curvature:
    """Return the inverse of ``diag(1 / inverse_diagonal) + jacobianᵀ (I + slack)⁻¹ jacobian``."""
    preconditioned = jacobian * inverse_diagonal[..., None, :]
    factor = torch.linalg.cholesky_ex(_plus_identity(preconditioned @ jacobian.mT + slack)).L
    correction = torch.linalg.solve_triangular(factor, preconditioned, upper=False)
    return Curvature(inverse_diagonal, correction)


def woodbury_inverse(system: Tensor) -> Tensor:
    """Return ``(I + system)⁻¹``. For one antenna at Eve, a closed form saves most of the time."""
    system = _plus_identity(system)
    if system.shape[-1] != 2:
        return inverse_definite(system)
    first, cross, _, last = system.flatten(-2)[..., None, None].unbind(-3)
    return ((first + last) * identity_like(system) - system) / (first * last - cross.square())


def _plus_identity(system: Tensor) -> Tensor:
    """Return ``I + system``, with a margin over rounding so that a factorisation cannot fail."""
    return system + identity_like(system) * (1 + 1e-12 * system)
