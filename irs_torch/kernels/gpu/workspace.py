"""A channel in its working form, and the sums over its elements that several steps share."""

from typing import NamedTuple

import triton
import triton.language as tl

from .algebra import (
    Many,
    Pair,
    Real,
    abs2,
    add_overlap,
    add_product,
    conj,
    multiply,
    narrow,
    push,
    repeated,
    scale,
    zero,
)
from .lanes import real_total, spread, totals
from .memory import read, write


class Workspace(NamedTuple):
    """The fields of `ScaledChannels`. Bob's and Eve's rows have a gain each."""

    scratch: Real  # this lane's place in the first row of the first block
    end: Real  # the offset after the last block
    elements: Real
    bob_gain: Real  # double precision, like `direct`
    eve_gain: Real
    direct: Many  # a row each, with antenna j in lane j


@triton.jit
def products(
    ws: Workspace,
    left: tl.constexpr,
    height: tl.constexpr,
    weight: Real,
    right: tl.constexpr,
    width: tl.constexpr,
    CONJUGATE: tl.constexpr,
    S: tl.constexpr,
) -> Many:
    """The matrix ``Σ_l left[i, l] weight[l] right[j, l]``: a row each, with column j in lane j.

    The arguments are first rows. `weight` may be None, and `CONJUGATE` applies to `left`.
    """
    matrix = repeated(zero(tl.float32), height)
    for row in range(left, left + 2 * height, 2):
        sums = repeated(zero(tl.float32), width)
        for offset in range(0, ws.end, S.stride):
            block = ws.scratch + offset
            factor = conj(read(block, row)) if CONJUGATE else read(block, row)
            if weight is not None:
                factor = multiply(factor, read(block, weight))
            sums = add_multiples(sums, factor, read_all(block, right, width))
        matrix = push(matrix, totals(sums, S))
    return matrix


@triton.jit
def read_all(block: Real, first: tl.constexpr, count: tl.constexpr) -> Many:
    many = ()
    for k in tl.static_range(count):
        many += (read(block, first + 2 * k),)
    return many


@triton.jit
def add_multiples(sums: Many, factor: Pair, terms: Many) -> Many:
    added = ()
    for k in tl.static_range(len(sums)):
        added += (add_product(sums[k], factor, terms[k]),)
    return added


@triton.jit
def arriving(block: Real, beam: Many, S: tl.constexpr) -> Pair:
    """An element's ``G w``."""
    field = multiply(read(block, S.incoming), beam[0])
    for antenna in tl.static_range(1, S.antennas):
        field = add_product(field, read(block, S.incoming + 2 * antenna), beam[antenna])
    return field


@triton.jit
def trace_paths(ws: Workspace, direction: Pair, S: tl.constexpr) -> tuple[Real, Real]:
    """Write ``a / gain = R * (G w)``. Returns the energy of Bob's paths and of Eve's."""
    beam = spread(direction, S.antennas, S)
    bob, eve = zero(tl.float32)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        field = arriving(block, beam, S)
        for row in tl.static_range(S.rows):
            path = multiply(read(block, S.outgoing + 2 * row), field)
            write(block, S.paths + 2 * row, path)
            if row == 0:
                bob += abs2(path)
            else:
                eve += abs2(path)
    return real_total(bob, S), real_total(eve, S)


@triton.jit
def add_gradient(z: Pair, paths: Many, weights: Many) -> Pair:
    """``z + Σ conj(a) weight``, over the rows."""
    for row in tl.static_range(len(paths)):
        z = add_overlap(z, paths[row], weights[row])
    return z


@triton.jit
def by_receiver(signal: Many, bob: Real, eve: Real) -> Many:
    """Bob's row times `bob` and Eve's rows times `eve`, in single precision."""
    scaled = (narrow(scale(signal[0], bob)),)
    for row in tl.static_range(1, len(signal)):
        scaled += (narrow(scale(signal[row], eve)),)
    return scaled


@triton.jit
def other_phases(phases: Real, S: tl.constexpr) -> Real:
    """Of the two arrays that take turns, the one that is not in row `phases`."""
    return 2 * S.phases + 2 - phases
