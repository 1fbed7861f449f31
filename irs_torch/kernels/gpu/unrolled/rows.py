"""Quantities with a value for each row of H, kept with row r in lane r to save registers."""

import triton
import triton.language as tl

from ..algebra import Many, Pair, Real, choose, narrow, scale, zero
from ..lanes import lane, spread


@triton.jit
def in_lanes(many: Many, S: tl.constexpr) -> Pair:
    """From a row each in every lane. Further lanes get zero."""
    found = zero(many[0][0].dtype)
    for row in tl.static_range(len(many)):
        found = choose(lane(S) == row, many[row], found)
    return found


@triton.jit
def per_row(bob: Real, eve: Real, S: tl.constexpr) -> Real:
    return tl.where(lane(S) == 0, bob, eve)


@triton.jit
def for_the_elements(rows: Pair, factor: Real, S: tl.constexpr) -> Many:
    """Each row times its factor, in single precision and in every lane."""
    return spread(narrow(scale(rows, factor)), S.rows, S)
