"""Products of small matrices, and the functions that a call for each slot would make slow."""

import math

from ..joint.space import exponential
from ..kinds import SlotTable, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import conj, real_part
from ..simd.masks import where
from ..simd.tables import zero

_ROUNDER = 1.5 * 2**52  # adding it leaves a double no digits after the point


@helper
def add_product(
    out: SlotTable, left: SlotTable, right: SlotTable, rows: int, inner: int, columns: int
) -> None:
    """Add ``left right`` to the first `rows` and `columns` of `out`."""
    for i in range(rows):
        for j in range(columns):
            entry = out[i, j]
            for k in range(inner):
                entry += left[i, k] * right[k, j]
            out[i, j] = entry


@helper
def add_times_adjoint(
    out: SlotTable, left: SlotTable, right: SlotTable, rows: int, inner: int, columns: int
) -> None:
    """Add ``left rightᴴ`` to the first `rows` and `columns` of `out`."""
    for i in range(rows):
        for j in range(columns):
            entry = out[i, j]
            for k in range(inner):
                entry += left[i, k] * conj(right[j, k])
            out[i, j] = entry


@helper
def add_adjoint_times(
    out: SlotTable, left: SlotTable, right: SlotTable, rows: int, inner: int, columns: int
) -> None:
    """Add ``leftᴴ right`` to the first `rows` and `columns` of `out`."""
    for i in range(rows):
        for j in range(columns):
            entry = out[i, j]
            for k in range(inner):
                entry += conj(left[k, i]) * right[k, j]
            out[i, j] = entry


@inlined
def clear(table: SlotTable, entries: int) -> None:
    for entry in range(entries):
        table[entry] = zero(table)


@inlined
def overlap(left: Wide, right: Wide) -> Wide:
    """Return the real inner product of two complex numbers."""
    return real_part(conj(left) * right)


@inlined
def reciprocal(size: Wide) -> Wide:
    """Return ``1 / size``, or 1 where that is zero, as a division by `nonzero` does in torch."""
    return 1.0 / where(size > 0.0, size, 1.0)


@helper
def tanh(argument: Wide) -> Wide:
    return 1.0 - 2.0 / (exponential(argument * 2.0) + 1.0)


@inlined
def phasor(angle: Wide) -> Wide:
    """Return ``exp(i angle)``: Taylor's series of a quarter of the reduced angle, squared twice."""
    whole_turns = (angle * (1 / math.tau) + _ROUNDER) - _ROUNDER
    quarter = (angle - whole_turns * math.tau) * 0.25
    square, cosine = quarter * quarter, quarter * 0.0 + 1.0
    sine = cosine
    for order in range(16, 0, -2):
        cosine = 1.0 - cosine * (square * (1 / (order * (order - 1))))
        sine = 1.0 - sine * (square * (1 / (order * (order + 1))))
    result = cosine + (sine * quarter) * 1j
    result *= result
    return result * result
