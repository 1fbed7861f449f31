"""The W step, in double precision, with antenna j in lane j."""

import math
from typing import NamedTuple

import triton
import triton.language as tl

from ...common.tuning import VANISHING_BEAM
from .algebra import (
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
    repeated,
    scale,
    widen,
    zero,
)
from .lanes import in_any_lane, lane, pair_from, real_total, total
from .tridiagonal import top_eigenvector, tridiagonalise, undo_reflections
from .workspace import Workspace, products

_VANISHING = tl.constexpr(VANISHING_BEAM**2)
_COS, _SIN = tl.constexpr(math.cos(1)), tl.constexpr(math.sin(1))


class Beam(NamedTuple):
    effective: Many  # H, a row each
    direction: Pair
    signal: Many  # a row each, in every lane
    bob: Real  # the SNRs
    eve: Real


@triton.jit
def effective_rows(ws: Workspace, phases: Real, count: tl.constexpr, S: tl.constexpr) -> Many:
    """The first `count` rows of ``H`` for the phases in row `phases`."""
    reflected = products(ws, S.outgoing, count, phases, S.incoming, S.antennas, False, S)
    rows = (add_scaled(ws.direct[0], widen(reflected[0]), ws.bob_gain),)
    for row in tl.static_range(1, count):
        rows += (add_scaled(ws.direct[row], widen(reflected[row]), ws.eve_gain),)
    return rows


@triton.jit
def beam_step(ws: Workspace, phases: Real, wanted: Real, S: tl.constexpr) -> Beam:
    effective = effective_rows(ws, phases, S.rows, S)
    if S.antennas == 1:
        direction = probe(S)
    elif S.rows == 2:
        direction = normalise(_against_one_antenna(effective[0], effective[1], wanted, S), S)
    else:
        direction = normalise(_against_many_antennas(effective, wanted, S), S)
    signal = (total(multiply(effective[0], direction), S),)
    eve = tl.zeros((32,), tl.float64)
    for row in tl.static_range(1, S.rows):
        signal += (total(multiply(effective[row], direction), S),)
        eve += abs2(signal[row])
    return Beam(effective, direction, signal, abs2(signal[0]), eve)


@triton.jit
def normalise(vector: Pair, S: tl.constexpr) -> Pair:
    return scale(vector, tl.rsqrt(real_total(abs2(vector), S) + 1e-305))


@triton.jit
def probe(S: tl.constexpr) -> Pair:
    """The layers' ``exp(i j²)``, by products that the compiler folds: a sine would need a stack."""
    blank = tl.zeros((32,), tl.float64)
    entry, turn, found = (blank + 1, blank), (blank + _COS, blank + _SIN), zero(tl.float64)
    twice = multiply(turn, turn)
    for antenna in tl.static_range(S.antennas):
        found = choose(lane(S) == antenna, entry, found)
        entry, turn = multiply(entry, turn), multiply(turn, twice)
    return found


@triton.jit
def _against_one_antenna(bob: Pair, eve: Pair, wanted: Real, S: tl.constexpr) -> Pair:
    """The closed form of `layers.beamformer`."""
    bob_energy, eve_energy = real_total(abs2(bob), S), real_total(abs2(eve), S)
    inverse = 1 / (eve_energy + 1e-300)
    shared = scale(total(multiply(bob, conj(eve)), S), inverse)
    hidden = add_product(bob, negate(shared), eve)
    hidden_energy = real_total(abs2(hidden), S)
    area = eve_energy * hidden_energy
    half_linear = 0.5 * (bob_energy - eve_energy + area)
    excess = half_linear + tl.sqrt(tl.fma(half_linear, half_linear, (1 + eve_energy) * area))
    kept = scale(shared, excess / ((1 + eve_energy) * (eve_energy + excess) + 1e-300))
    steer = add_product(hidden, kept, eve)
    # Where Eve hears all that Bob does, the best beam is any that she does not hear.
    vanished = tl.fma(abs2(kept), eve_energy, hidden_energy) <= bob_energy * _VANISHING
    if in_any_lane(wanted & vanished):
        received = scale(total(multiply(probe(S), conj(eve)), S), inverse)
        steer = choose(vanished, add_product(probe(S), negate(received), eve), steer)
    return conj(steer)


@triton.jit
def _against_many_antennas(effective: Many, wanted: Real, S: tl.constexpr) -> Pair:
    """The top eigenvector of the pencil ``(bᴴ b - Eᴴ E, I + bᴴ b)``, as the CPU kernel finds it."""
    axes: tl.constexpr = S.antennas if S.antennas < S.rows else S.rows
    leak = repeated(zero(tl.float64), S.antennas)
    for antenna in range(S.antennas):
        entry = zero(tl.float64)
        for row in tl.static_range(1, S.rows):
            entry = add_overlap(entry, pair_from(effective[row], antenna, S), effective[row])
        leak = push(leak, entry)
    reduced = tridiagonalise(leak, conj(effective[0]), axes, S)

    bob = abs2(reduced.links[0])
    whiten = tl.rsqrt(1 + bob)
    extent = (bob + reduced.diagonal[0]) * (whiten * whiten) + 1e-280
    for k in tl.static_range(1, axes):
        extent += tl.abs(reduced.diagonal[k])
    shrink = 1 / extent
    corner = whiten * whiten * shrink
    diagonal, links = ((bob - reduced.diagonal[0]) * corner,), (reduced.links[0],)
    for k in tl.static_range(1, axes):
        diagonal += (-reduced.diagonal[k] * shrink,)
        links += (scale(reduced.links[k], -shrink * whiten if k == 1 else -shrink),)
    found, _ = top_eigenvector(diagonal, links, bob * corner + 1e-15, wanted)
    vector = (scale(found[0], whiten),)
    for k in tl.static_range(1, axes):
        vector += (found[k],)
    return undo_reflections(vector, reduced.mirrors, S)
