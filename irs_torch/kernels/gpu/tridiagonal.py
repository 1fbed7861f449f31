"""The top eigenpair of small Hermitian matrices: Householder, Laguerre, inverse iteration.

A matrix is a tuple of rows, with column j in lane j and zeros in the further lanes.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .algebra import (
    Many,
    Pair,
    Real,
    abs2,
    add,
    add_overlap,
    add_product,
    add_scaled,
    choose,
    conj,
    multiply,
    negate,
    only,
    push,
    push_real,
    real_overlap,
    repeated,
    scale,
    zero,
)
from .lanes import in_any_lane, lane, pair_from, real_from, real_total, total


class Tridiagonal(NamedTuple):
    diagonal: Many
    links: Many  # the entry left of each diagonal one; the first is what became of the border
    mirrors: Many  # reflection k is I - u uᴴ, with u[j] in lane j


@triton.jit
def tridiagonalise(matrix: Many, border: Pair, axes: tl.constexpr, S: tl.constexpr) -> Tridiagonal:
    """The first `axes` rows, in a basis that begins along `border`; zero keeps the first axis."""
    blank = zero(border[0].dtype)
    diagonal, links, mirrors = (
        repeated(blank[0], axes),
        repeated(blank, axes),
        repeated(blank, axes),
    )
    column = border
    for k in range(axes):
        mirror, link = _mirror_for(column, k, S)
        matrix = _reflect(matrix, mirror, k, S)
        diagonal = push_real(diagonal, real_from(matrix[0][0], k, S))
        links, mirrors = push(links, link), push(mirrors, mirror)
        column = only(lane(S) > k, conj(matrix[0]))
        matrix = push(matrix, blank)
    return Tridiagonal(diagonal, links, mirrors)


@triton.jit
def _mirror_for(column: Pair, k: Real, S: tl.constexpr) -> tuple[Pair, Pair]:
    """The reflection that gathers `column` in lane k, and what it leaves there."""
    tiny: tl.constexpr = 1e-280 if column[0].dtype == tl.float64 else 1e-30
    energy, head = real_total(abs2(column), S), pair_from(column, k, S)
    length, shrink = tl.sqrt(energy), tl.rsqrt(abs2(head) + tiny * 1e-7)
    shift = choose(abs2(head) > tiny, scale(head, length * shrink), (length, tl.zeros_like(length)))
    size = tl.rsqrt(energy + real_overlap(head, shift) + tiny * 1e-7)
    mirror = scale(add(column, only(lane(S) == k, shift)), size)
    return only(energy > tiny, mirror), negate(shift)


@triton.jit
def _reflect(matrix: Many, mirror: Pair, k: Real, S: tl.constexpr) -> Many:
    """From both sides. `matrix` begins at row k."""
    image, entries = zero(mirror[0].dtype), ()
    for i in tl.static_range(len(matrix)):
        entries += (pair_from(mirror, k + i, S),)
        image = add_overlap(image, matrix[i], entries[i])
    excess = add_scaled(negate(image), mirror, 0.5 * real_total(real_overlap(mirror, image), S))
    reflected = ()
    for i in tl.static_range(len(matrix)):
        row = add_overlap(matrix[i], excess, entries[i])
        reflected += (add_overlap(row, mirror, pair_from(excess, k + i, S)),)
    return reflected


@triton.jit
def top_eigenvalue(diagonal: Many, couplings: Many, bound: Real, wanted: Real) -> Real:
    """Laguerre's method from an upper `bound`, for a matrix near norm 1. Its steps only fall.

    ``couplings[k]`` is the squared entry left of ``diagonal[k]``. The pivots give the logarithmic
    derivatives of the characteristic polynomial, whose own value would underflow.
    """
    degree: tl.constexpr = len(diagonal)
    double: tl.constexpr = bound.dtype == tl.float64
    x, made = bound, 0
    while in_any_lane(wanted) & (made < 100):
        pivot = x - diagonal[0]
        wanted &= pivot > 0
        inverse = 1 / pivot
        derivative, second_derivative = (
            inverse,
            tl.zeros_like(x),
        )  # the pivot's two derivatives, over the pivot
        first, second = derivative, derivative * derivative
        for k in tl.static_range(1, degree):
            carried = couplings[k] * inverse
            pivot = x - diagonal[k] - carried
            wanted &= pivot > 0
            inverse = 1 / pivot
            second_derivative = (
                carried * (second_derivative - 2 * derivative * derivative) * inverse
            )
            derivative = (1 + carried * derivative) * inverse
            first, second = (
                first + derivative,
                second + tl.fma(derivative, derivative, -second_derivative),
            )
        spread = (degree - 1) * (degree * second - first * first)
        step = degree / (first + tl.sqrt(tl.where(spread > 0, spread, 0.0)))
        wanted &= step > 0
        x = tl.where(wanted, x - step, x)
        # 1 - second / first² is the step over the gap to the next root, and the error is cubic.
        wanted &= second < first * first * (1 - 1e-4 if double else 1 - 1e-3)
        wanted &= step > (1e-16 if double else 1e-7 * bound)
        made += 1
    return x


@triton.jit
def top_eigenvector(diagonal: Many, links: Many, bound: Real, wanted: Real) -> tuple[Many, Real]:
    """Unnormalised and in every lane, with its value. In double precision."""
    size: tl.constexpr = len(diagonal)
    couplings = ()
    for k in tl.static_range(size):
        couplings += (abs2(links[k]),)
    shift = top_eigenvalue(diagonal, couplings, bound, wanted) + 1e-15
    inverses, vector, blank = (), (), tl.zeros_like(shift)
    for k in tl.static_range(size):
        pivot = shift - diagonal[k] - (couplings[k] * inverses[k - 1] if k else blank)
        inverses += (1 / tl.where(pivot > 1e-16, pivot, 1e-16),)
        # Mostly the first axis, but orthogonal to nothing in case the matrix splits.
        vector += ((blank + (1e-7 * (k + 0.618) if k else 1.0), blank),)
    for _ in range(2):
        vector = _solve(vector, links, inverses)
    return vector, shift


@triton.jit
def _solve(vector: Many, links: Many, inverses: Many) -> Many:
    """With the shifted matrix, whose pivots have the reciprocals `inverses`."""
    last: tl.constexpr = len(vector) - 1
    forward = (vector[0],)
    for k in tl.static_range(1, last + 1):
        forward += (add_product(vector[k], links[k], scale(forward[k - 1], inverses[k - 1])),)
    solved = (scale(forward[last], inverses[last]),)
    for k in tl.static_range(last - 1, -1, -1):
        solved = (scale(add_overlap(forward[k], links[k + 1], solved[0]), inverses[k]),) + solved
    return solved


@triton.jit
def undo_reflections(vector: Many, mirrors: Many, S: tl.constexpr) -> Pair:
    """Carry a vector back to the matrix's own basis, with entry j in lane j."""
    result = zero(tl.float64)
    for k in tl.static_range(len(vector)):
        result = choose(lane(S) == k, vector[k], result)
    for k in tl.static_range(len(vector) - 1, -1, -1):
        overlap = total(multiply(conj(mirrors[k]), result), S)
        result = add_product(result, negate(overlap), mirrors[k])
    return result


@triton.jit
def top_of_semidefinite(matrix: Many, wanted: Real, S: tl.constexpr) -> tuple[Pair, Real]:
    """The top eigenvector, unnormalised and with entry j in lane j, and its value."""
    size: tl.constexpr = len(matrix)
    reduced = tridiagonalise(matrix, zero(tl.float64), size, S)
    extent = tl.abs(reduced.diagonal[0]) + 1e-280
    for k in tl.static_range(1, size):
        extent += tl.abs(reduced.diagonal[k])
    shrink, diagonal, links = 1 / extent, (), ()
    for k in tl.static_range(size):
        diagonal += (reduced.diagonal[k] * shrink,)
        links += (scale(reduced.links[k], shrink),)
    vector, value = top_eigenvector(diagonal, links, tl.zeros_like(extent) + (1 + 1e-15), wanted)
    return undo_reflections(vector, reduced.mirrors, S), value * extent
