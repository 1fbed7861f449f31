"""Small dense algebra in loops, which compile far sooner than NumPy's expressions do."""

import math

from ..kinds import Array
from ..pipelines import allocating


@allocating
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@allocating
def factorise(matrix: Array) -> None:
    """Cholesky's factor into the lower triangle, with the inverse of each diagonal entry.

    That is 0 for a direction that rounding has lost, which then gets no share of a solution.
    """
    for i in range(len(matrix)):
        rest = whole = matrix[i, i].real
        for j in range(i):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k].conjugate()
            matrix[i, j] = entry = entry * matrix[j, j].real
            rest -= (entry * entry.conjugate()).real
        matrix[i, i] = 1 / math.sqrt(rest) if rest > 1e-14 * whole else 0.0


@allocating
def solve(factor: Array, vector: Array) -> None:
    """In place, from what `factorise` left."""
    for i in range(len(vector)):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] *= factor[i, i].real
    for i in range(len(vector) - 1, -1, -1):
        for k in range(i + 1, len(vector)):
            vector[i] -= factor[k, i].conjugate() * vector[k]
        vector[i] *= factor[i, i].real
