"""The objective's gradient and curvature model, as in `layers.curvature`.

Where Eve's term is modelled, `inverse` is that of the Woodbury system, with column j in lane j.
"""

import triton
import triton.language as tl

from ...common.tuning import CURVATURE_FLOOR
from .algebra import (
    Many,
    Pair,
    Real,
    abs2,
    add_product,
    conj,
    multiply,
    narrow,
    negate,
    push,
    push_real,
    real_overlap,
    repeated,
    scale,
    widen,
    zero,
)
from .beamformer import Beam
from .lanes import lane, real_from, real_total, real_totals
from .memory import read, read_real, write, write_real
from .workspace import Workspace, add_gradient, by_receiver, read_all

_FLOOR = tl.constexpr(CURVATURE_FLOOR)


@triton.jit
def measure(
    ws: Workspace,
    beam: Beam,
    phases: Real,
    refit: Real,
    inverse: Many,
    bob: Real,
    eve: Real,
    S: tl.constexpr,
) -> Many:
    """Write the gradient at `phases`, whose paths are current, to `step`; refit the model there.

    `bob` and `eve` are ``2 / f`` in the gradient's scale. Returns the model's new `inverse`.
    """
    weights = by_receiver(beam.signal, bob * ws.bob_gain, -eve * ws.eve_gain)
    strength = tl.zeros((32,), tl.float32)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        gradient = add_gradient(zero(tl.float32), read_all(block, S.paths, S.rows), weights)
        local = multiply(gradient, conj(read(block, phases)))
        write_real(block, S.step, local[1])
        if S.network:
            write_real(block, S.facing, local[0])
        size = tl.sqrt(abs2(gradient))
        write_real(block, S.work, size)
        strength += size
    floor = real_total(strength, S) * _FLOOR / ws.elements + 1e-12
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        write_real(block, S.inverse_diagonal, 1 / (read_real(block, S.work) + floor), refit)
    if S.rank:
        weight = (ws.eve_gain * tl.sqrt(eve)).to(tl.float32)
        for offset in range(0, ws.end, S.stride):
            block = ws.scratch + offset
            turn = scale(read(block, phases), weight)
            for m in tl.static_range(S.rows - 1):
                write(
                    block,
                    S.jacobian + 2 * m,
                    multiply(read(block, S.paths + 2 + 2 * m), turn),
                    refit,
                )
        fitted, kept = _invert(_woodbury_system(ws, beam, S), S), ()
        for row in tl.static_range(S.rank):
            kept += (tl.where(refit, fitted[row], inverse[row]),)
        inverse = kept
    return inverse


@triton.jit
def _woodbury_system(ws: Workspace, beam: Beam, S: tl.constexpr) -> Many:
    """``I + E (I - w wᴴ) Eᴴ`` as a real matrix, plus the preconditioned Jacobian's Gram matrix."""
    slack = ()
    for row in tl.static_range(1, S.rows):
        rest = narrow(
            add_product(beam.effective[row], negate(beam.signal[row]), conj(beam.direction))
        )
        slack += (conj(rest), (rest[1], rest[0]))
    system, waiting = repeated(tl.zeros((32,), tl.float64), S.rank), slack
    for i in range(S.rank):
        sums = repeated(tl.zeros((32,), tl.float32), S.rank)
        for offset in range(0, ws.end, S.stride):
            block = ws.scratch + offset
            factor = read_real(block, S.jacobian + i) * read_real(block, S.inverse_diagonal)
            sums = add_jacobian(sums, block, factor, S)
        summed = real_totals(sums, S).to(tl.float64)
        # The slack can be far larger, and single precision would hide where it is zero.
        entry = summed + real_totals(_wide_overlaps(waiting[0], slack), S)
        # The margins outweigh the rounding of the two sums.
        diagonal = (entry + 1) * (1 + 1e-12) + summed * 1e-6
        system = push_real(system, tl.where(lane(S) == i, diagonal, entry))
        waiting = push(waiting, waiting[0])
    return system


@triton.jit
def _wide_overlaps(left: Many, rights: Many) -> Many:
    found = ()
    for j in tl.static_range(len(rights)):
        found += (real_overlap(widen(left), widen(rights[j])),)
    return found


@triton.jit
def add_jacobian(sums: Many, block: Real, factor: Real, S: tl.constexpr) -> Many:
    added = ()
    for j in tl.static_range(S.rank):
        added += (tl.fma(factor, read_real(block, S.jacobian + j), sums[j]),)
    return added


@triton.jit
def _invert(system: Many, S: tl.constexpr) -> Many:
    """Gauss-Jordan elimination. The pivot row moves to the end, so the rows end in order."""
    for k in range(S.rank):
        system = _eliminate(system, k, S)
    return system


@triton.jit
def _eliminate(system: Many, k: Real, S: tl.constexpr) -> Many:
    # The system is at least the identity, so no true pivot is below 1.
    pivot = tl.maximum(real_from(system[0], k, S), 1.0)
    first, rest = tl.where(lane(S) == k, 1.0, system[0]) / pivot, ()
    for i in tl.static_range(1, S.rank):
        kept = tl.where(lane(S) == k, 0.0, system[i])
        rest += (tl.fma(-real_from(system[i], k, S), first, kept),)
    return rest + (first,)


@triton.jit
def precondition(ws: Workspace, inverse: Many, S: tl.constexpr) -> None:
    """Write the model's inverse times `work` to `step`."""
    sums = repeated(tl.zeros((32,), tl.float32), S.rank)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        plain = read_real(block, S.work) * read_real(block, S.inverse_diagonal)
        write_real(block, S.step, plain)
        if S.rank:
            sums = add_jacobian(sums, block, plain, S)
    if S.rank:
        push_back(ws, inverse, real_totals(sums, S), S.step, S)


@triton.jit
def push_back(ws: Workspace, inverse: Many, change: Real, row: Real, S: tl.constexpr) -> None:
    """Take from `row` the cheapest step that makes a `change` in Eve's signal, held a lane each."""
    solved, weights = tl.zeros((32,), tl.float64), ()
    for i in tl.static_range(S.rank):
        solved = tl.fma(inverse[i], real_from(change, i, S).to(tl.float64), solved)
    for i in tl.static_range(S.rank):
        weights += (real_from(solved.to(tl.float32), i, S),)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        removed = tl.zeros((32,), tl.float32)
        for i in tl.static_range(S.rank):
            removed = tl.fma(read_real(block, S.jacobian + i), weights[i], removed)
        removed *= read_real(block, S.inverse_diagonal)
        write_real(block, row, read_real(block, row) - removed)


@triton.jit
def gradient_bound(ws: Workspace, energies: Pair, bob: Real, eve: Real) -> Real:
    """A bound on the gradient's size, capped at 1. Dividing by it prevents underflow.

    `energies` are those of the paths, and `bob` and `eve` are ``1 / f``.
    """
    size = _gradient_size(ws.bob_gain, energies[0], bob)
    size += _gradient_size(ws.eve_gain, energies[1], eve)
    return tl.where(size > 1e-30, tl.minimum(size, 1.0), 1e-30)


@triton.jit
def _gradient_size(gain: Real, energy: Real, floor: Real) -> Real:
    path_gain = gain * tl.sqrt(energy.to(tl.float64) * floor)
    return path_gain * (path_gain + tl.sqrt(1 - floor))
