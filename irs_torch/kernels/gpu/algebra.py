"""Complex tiles as (real, imaginary) pairs, and the small matrix algebra of `layers.spectrum`."""

from typing import TypeAlias

import triton
import triton.language as tl

Tile: TypeAlias = tl.tensor
Pair: TypeAlias = tl.tuple  # a complex tile


@triton.jit
def load(pointer: Tile, index: Tile, mask: Tile) -> Pair:
    return tl.load(pointer + 2 * index, mask, 0.0), tl.load(pointer + 2 * index + 1, mask, 0.0)


@triton.jit
def store(pointer: Tile, index: Tile, z: Pair, mask: Tile) -> None:
    tl.store(pointer + 2 * index, z[0], mask)
    tl.store(pointer + 2 * index + 1, z[1], mask)


@triton.jit
def add(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


@triton.jit
def subtract(a: Pair, b: Pair) -> Pair:
    return a[0] - b[0], a[1] - b[1]


@triton.jit
def multiply(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@triton.jit
def scale(z: Pair, factor: Tile) -> Pair:
    return z[0] * factor, z[1] * factor


@triton.jit
def conj(z: Pair) -> Pair:
    return z[0], -z[1]


@triton.jit
def abs2(z: Pair) -> Tile:
    return z[0] * z[0] + z[1] * z[1]


@triton.jit
def cast(z: Pair, dtype: tl.constexpr) -> Pair:
    return z[0].to(dtype), z[1].to(dtype)


@triton.jit
def total(z: Pair, axis: tl.constexpr) -> Pair:
    return tl.sum(z[0], axis), tl.sum(z[1], axis)


@triton.jit
def as_row(z: Pair) -> Pair:
    return z[0][None, :], z[1][None, :]


@triton.jit
def as_column(z: Pair) -> Pair:
    return z[0][:, None], z[1][:, None]


@triton.jit
def adjoint(matrix: Pair) -> Pair:
    return tl.trans(matrix[0]), -tl.trans(matrix[1])


@triton.jit
def row_of(matrix: Pair, row: Tile) -> Pair:
    return total(scale(matrix, (tl.arange(0, matrix[0].shape[0]) == row)[:, None]), 0)


@triton.jit
def normalise(vector: Pair) -> Pair:
    return scale(vector, 1 / tl.sqrt(tl.sum(abs2(vector)) + 1e-300))


@triton.jit
def apply(matrix: Pair, vector: Pair) -> Pair:
    return total(multiply(matrix, as_row(vector)), 1)


@triton.jit
def times_adjoint(a: Pair, b: Pair) -> Pair:
    """``A Bᴴ``. Not `tl.dot`, which needs large tiles and rounds to TF32."""
    return total(
        multiply((a[0][:, None, :], a[1][:, None, :]), (b[0][None, :, :], -b[1][None, :, :])), 2
    )


@triton.jit
def diagonal_mask(size: tl.constexpr) -> Tile:
    return tl.arange(0, size)[:, None] == tl.arange(0, size)[None, :]


@triton.jit
def trace(matrix: Pair) -> Tile:
    return tl.sum(matrix[0] * diagonal_mask(matrix[0].shape[0]))


@triton.jit
def cholesky(matrix: Pair, size: tl.constexpr, noise: tl.constexpr) -> tuple[Pair, Pair]:
    """``Cᴴ`` and ``C⁻¹``, where ``matrix = C Cᴴ``. A pivot below the `noise` share is dropped."""
    index = tl.arange(0, matrix[0].shape[0])
    diagonal = diagonal_mask(matrix[0].shape[0])
    floors = noise * tl.sum(matrix[0] * diagonal, 0)
    blank = tl.zeros_like(matrix[0])
    upper, inverse = (blank, blank), (blank + diagonal, blank)
    for j in range(size):
        row, here = row_of(matrix, j), index == j
        pivot = tl.sum(row[0] * here)
        usable = pivot > tl.sum(floors * here)
        shrink = tl.where(usable, 1 / tl.sqrt(tl.where(usable, pivot, 1.0)), 0.0)
        row = scale(row, shrink * (index >= j))
        column = as_column(conj(row))
        matrix = subtract(matrix, multiply(column, as_row(row)))
        upper = add(upper, scale(as_row(row), here[:, None]))
        solved = as_row(scale(row_of(inverse, j), shrink))
        inverse = subtract(inverse, multiply(column, solved))
        inverse = add(scale(inverse, (index != j)[:, None]), scale(solved, here[:, None]))
    return upper, inverse


@triton.jit
def top_projector(matrix: Pair, squarings: tl.constexpr, tolerance: tl.constexpr) -> Pair:
    """Square a semidefinite matrix of unit trace until only its top eigenvector is left."""
    remaining = tl.full((), squarings, tl.int32)
    while remaining > 0:
        purity = tl.sum(abs2(matrix))
        matrix = scale(times_adjoint(matrix, matrix), 1 / (purity + 1e-30))
        remaining = tl.where(1 - purity < tolerance, 0, remaining - 1)
    return matrix
