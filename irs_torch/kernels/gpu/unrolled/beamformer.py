"""Back through the W step, as in `cpu.unrolled.beamformer`, with antenna j in lane j."""

import math
from typing import NamedTuple

import triton
import triton.language as tl

from ....common.tuning import TIED_GAP
from ..algebra import (
    Many,
    Pair,
    Real,
    abs2,
    add_overlap,
    add_product,
    add_scaled,
    choose,
    conj,
    multiply,
    negate,
    push,
    real_overlap,
    repeated,
    scale,
    zero,
)
from ..beamformer import Beam
from ..lanes import lane, pair_from, real_from, real_total, total, totals
from .rows import in_lanes, per_row

_TIED_GAP, _TWICE_BITS_PER_NAT = tl.constexpr(TIED_GAP), tl.constexpr(2 / math.log(2))


class BeamGradients(NamedTuple):
    """H's gradient is ``along wᴴ + across vᴴ``. All but the unit vector v have row r in lane r."""

    along: Pair
    across: Pair
    v: Pair
    log_amplitude: Real


@triton.jit
def beam_step_back(
    beam: Beam, grad_direction: Pair, grad_signal: Pair, grad_objective: Real, S: tl.constexpr
) -> BeamGradients:
    bob, eve = 1 / (1 + beam.bob), 1 / (1 + beam.eve)
    ratio = (1 + beam.bob) * eve
    for row in tl.static_range(S.rows):
        grad_direction = add_overlap(
            grad_direction, beam.effective[row], pair_from(grad_signal, row, S)
        )
    along = total(multiply(conj(beam.direction), grad_direction), S)
    v = _solve(beam, add_product(grad_direction, negate(along), beam.direction), ratio, eve, S)

    energy = real_total(abs2(v), S) + 1e-290
    shrink = tl.rsqrt(energy)
    v, products = scale(v, shrink), ()
    for row in tl.static_range(S.rows):
        products += (multiply(beam.effective[row], v),)
    received, signal = totals(products, S), in_lanes(beam.signal, S)
    weight = energy * shrink * per_row(1.0, -ratio, S)
    # The objective is stationary in w, so its gradient needs no solve.
    grad_snr = grad_objective * _TWICE_BITS_PER_NAT * per_row(bob, -eve, S)
    first, second = (
        add_scaled(add_scaled(grad_signal, signal, grad_snr), received, weight),
        scale(signal, weight),
    )
    return BeamGradients(
        first, second, v, real_overlap(first, signal) + real_overlap(second, received)
    )


@triton.jit
def _solve(beam: Beam, given: Pair, ratio: Real, eve: Real, S: tl.constexpr) -> Pair:
    """The v of ``(ρ C - A) v = given`` for which ``wᴴ C v = 0``, by Gauss-Jordan elimination.

    Lane j holds row j of the matrix. The direction of a tied pivot is left out.
    """
    excess, filler, leak = (beam.bob - beam.eve) * eve, beam.direction, tl.zeros((32,), tl.float64)
    for row in tl.static_range(1, S.rows):
        filler = add_overlap(filler, beam.effective[row], beam.signal[row])  # becomes C w
        leak += abs2(beam.effective[row])
    leak = real_total(leak, S)
    spread = excess + leak / (1 + leak)  # bounds the gaps between the pencil's eigenvalues
    rounding = 1e-14 * (ratio * leak + real_total(abs2(beam.effective[0]), S))
    least_pivot = spread * _TIED_GAP + rounding + 1e-290

    columns = repeated(zero(tl.float64), S.antennas)
    for j in range(S.antennas):
        entry = zero(tl.float64)
        for row in tl.static_range(1, S.rows):
            entry = add_overlap(entry, beam.effective[row], pair_from(beam.effective[row], j, S))
        bobs = negate(pair_from(beam.effective[0], j, S))
        entry = add_overlap(scale(entry, ratio), beam.effective[0], bobs)
        entry = add_overlap(entry, scale(pair_from(filler, j, S), spread * eve), filler)
        columns = push(columns, (entry[0] + tl.where(lane(S) == j, excess, 0.0), entry[1]))
    for k in range(S.antennas):
        pivot = real_from(columns[0][0], k, S)
        inverse = tl.where(pivot > least_pivot, 1 / pivot, 0.0)
        given = _eliminate(given, columns[0], inverse, k, S)
        columns = _eliminate_all(columns, inverse, k, S)
    return given


@triton.jit
def _eliminate(column: Pair, pivots: Pair, inverse: Real, k: Real, S: tl.constexpr) -> Pair:
    own = scale(pair_from(column, k, S), inverse)
    return choose(lane(S) == k, own, add_product(column, negate(pivots), own))


@triton.jit
def _eliminate_all(columns: Many, inverse: Real, k: Real, S: tl.constexpr) -> Many:
    """The pivots' column, the first, is dropped."""
    rest = ()
    for j in tl.static_range(1, len(columns)):
        rest += (_eliminate(columns[j], columns[0], inverse, k, S),)
    return rest + (zero(tl.float64),)
