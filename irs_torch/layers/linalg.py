"""Batched linear algebra that stays finite at zero, in value and in gradient."""

import torch
from torch import Tensor

TINY = 1e-100
_LARGEST_TURN = 0.3


def nonzero(divisor: Tensor) -> Tensor:
    """Replace zeros by ones. Masking after a division would still give NaN gradients."""
    return divisor + (divisor == 0)


def to_unit_modulus(phasor: Tensor) -> Tensor:
    """Return ``z / |z|``, and 1 at zero."""
    return nonzero(phasor).sgn()


def norm(vector: Tensor) -> Tensor:
    """Return the Euclidean norm along the last axis, which is kept."""
    if vector.is_complex():  # the complex norm calls hypot on every entry
        return torch.linalg.vector_norm(as_pairs(vector), dim=(-2, -1))[..., None]
    return torch.linalg.vector_norm(vector, dim=-1, keepdim=True)


def normalise(vector: Tensor) -> Tensor:
    return vector / nonzero(norm(vector))


def as_pairs(tensor: Tensor) -> Tensor:
    """Return the real and imaginary parts along a new last axis."""
    return torch.view_as_real(tensor.resolve_conj())


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Return ``leftᴴ right`` along the last axis, which is kept."""
    return (left.conj() * right).sum(-1, keepdim=True)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return the product of a batch of matrices and a batch of vectors."""
    # A row times a matrix is the quicker form of the product on the CPU.
    return (vector[..., None, :] @ matrix.mT)[..., 0, :]


def irregular_angles(count: int, device: torch.device) -> Tensor:
    """Return small fixed angles with no pattern, which take a point off a saddle of symmetry."""
    index = torch.arange(1, count + 1, dtype=torch.float64, device=device)
    return _LARGEST_TURN * index.square().sin()


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def with_margin(gram: Tensor) -> Tensor:
    """Return ``I + gram``, with a margin that keeps it definite.

    Past 140 dB, rounding in `gram` outweighs the identity.
    """
    return gram + torch.diag_embed(1 + 1e-15 * gram.diagonal(0, -2, -1))


def whitening(matrix: Tensor) -> Tensor:
    """Return ``C⁻¹`` for the Cholesky factor C of a positive definite matrix."""
    return inverse_factor(torch.linalg.cholesky_ex(matrix).L)


def inverse_factor(factor: Tensor) -> Tensor:
    """Return the inverse of a lower triangular matrix."""
    return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)


def inverse_definite(matrix: Tensor) -> Tensor:
    whiten = whitening(matrix)
    return whiten.mH @ whiten


def solve_definite(matrix: Tensor, given: Tensor) -> Tensor:
    factor = torch.linalg.cholesky_ex(matrix).L
    half = torch.linalg.solve_triangular(factor, given, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)
