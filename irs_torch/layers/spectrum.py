"""Top eigenvectors of small Hermitian matrices, by repeated squaring.

`eigh` waits for the host, raises for a whole batch on one NaN, and has NaN gradients when any
two eigenvalues tie. Squaring has none of these faults.
"""

import torch
from torch import Tensor

from ..common.tuning import TIED_GAP
from ..model.fields import can_read
from .implicit import variation, wants_gradient
from .linalg import (
    TINY,
    apply,
    identity_like,
    inner,
    inverse_factor,
    nonzero,
    norm,
    normalise,
    to_unit_modulus,
)

# A unit-trace matrix survives the 64th power in double precision up to size 60,000.
_POWER_PER_ROUND = 64


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)


def probe_like(vector: Tensor) -> Tensor:
    """Return a fixed vector of unrelated phases, orthogonal to nothing that occurs in practice."""
    index = torch.arange(vector.shape[-1], dtype=torch.float64, device=vector.device)
    return torch.exp(1j * index.square())


def high_power(matrix: Tensor, rounds: int, power: int = _POWER_PER_ROUND) -> Tensor:
    """Return a multiple of ``matrix ** (power ** rounds)``.

    It is nearly a multiple of the projector on the top eigenvector, and may stop early once it is.
    """
    for made in range(rounds):
        matrix = matrix * trace(matrix).clamp_min(1e-300).reciprocal()[..., None]
        # A matrix of unit trace and unit norm is a projector already.
        if made and can_read(matrix) and (norm(matrix.flatten(-2)) > 1 - 1e-14).all():
            break
        matrix = torch.linalg.matrix_power(matrix, power)
    return matrix


def top_eigenvector(matrix: Tensor, hint: Tensor, rounds: int) -> Tensor:
    """Return the unit top eigenvector of a positive semidefinite complex128 matrix.

    Its phase makes ``hintᴴ v`` positive, and among tied eigenvectors it is the one nearest
    `hint`. The derivative is implicit, and does not follow the choice among tied ones.
    """
    matrix = matrix / nonzero(trace(matrix))[..., None] + TINY * identity_like(matrix)
    with torch.no_grad():
        projector = high_power(matrix, rounds)
        projector = projector / trace(projector)[..., None]
        seed = normalise(hint) + 1e-7 * probe_like(hint)
        vector = normalise(apply(projector, apply(projector, seed)))
    if wants_gradient(matrix):
        vector = vector + _eigenvector_variation(matrix, vector, projector)
    overlap = inner(vector, hint)
    # An overlap that is only rounding noise has no phase worth differentiating.
    return vector * to_unit_modulus(overlap.where(overlap.abs() > 1e-9 * norm(hint), 1))


def _eigenvector_variation(matrix: Tensor, vector: Tensor, projector: Tensor) -> Tensor:
    """Return zeros that carry the eigenvector's derivative, ``dv = (λ I - A)⁺ (dA - dλ) v``.

    The `projector` fills in the null space of ``λ I - A``, so that it can be factored.
    """
    image = apply(matrix, vector)
    value = inner(vector, image).real
    with torch.no_grad():
        identity = identity_like(matrix)
        factor, info = torch.linalg.cholesky_ex(value[..., None] * (identity + projector) - matrix)
        smallest = factor.diagonal(dim1=-2, dim2=-1).real.amin(-1)
        separated = ((info == 0) & (smallest.square() > TIED_GAP))[..., None, None]
        inverse = inverse_factor(factor.where(separated, identity)).where(separated, 0)
        resolvent = inverse.mH @ inverse
    return apply(resolvent, variation(image - value * vector))
