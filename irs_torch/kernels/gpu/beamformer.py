"""The W step of `layers.beamformer`, in double precision."""

import triton
import triton.language as tl

from ...tuning import VANISHING_BEAM
from .algebra import (
    Pair,
    Tile,
    abs2,
    add,
    adjoint,
    apply,
    as_column,
    as_row,
    cholesky,
    conj,
    diagonal_mask,
    multiply,
    normalise,
    row_of,
    scale,
    subtract,
    times_adjoint,
    top_projector,
    total,
    trace,
)

_VANISHING = tl.constexpr(VANISHING_BEAM**2)


@triton.jit
def best_beam(effective: Pair, ANTENNAS: tl.constexpr, ROWS: tl.constexpr) -> Pair:
    """The unit beamformer for ``H``, turned so that Bob's signal is real."""
    bob = row_of(effective, 0)
    index = tl.arange(0, bob[0].shape[0])
    # Orthogonal to nothing that occurs in practice. Sines would cost a stack frame.
    probe = scale((1 / (index + 0.618), tl.sqrt(index + 2.0)), (index < ANTENNAS).to(tl.float64))
    if ANTENNAS == 1:
        direction = probe
    elif ROWS == 2:
        direction = _against_one_antenna(bob, row_of(effective, 1), probe)
    else:
        direction = _against_many_antennas(bob, effective, probe, ANTENNAS)
    heard = total(multiply(bob, direction), 0)
    return normalise(multiply(direction, (heard[0] + (abs2(heard) < 1e-200), -heard[1])))


@triton.jit
def objective_of(signal: Pair) -> Tile:
    is_bob = tl.arange(0, signal[0].shape[0]) == 0
    bob, eve = tl.sum(abs2(signal) * is_bob), tl.sum(abs2(signal) * ~is_bob)
    ratio = tl.abs(bob - eve) / (1 + tl.minimum(bob, eve))
    nats = tl.where(ratio < 1e-5, ratio - 0.5 * ratio * ratio, tl.log(1 + ratio))
    return tl.where(bob >= eve, nats, -nats) * 1.4426950408889634


@triton.jit
def _against_one_antenna(bob: Pair, eve: Pair, probe: Pair) -> Pair:
    bob_energy, eve_energy = tl.sum(abs2(bob)), tl.sum(abs2(eve))
    axis = normalise(eve)
    heard = multiply(total(multiply(conj(axis), bob), 0), axis)
    hidden = subtract(bob, heard)
    area = eve_energy * tl.sum(abs2(hidden))
    half_linear = 0.5 * (bob_energy - eve_energy + area)
    excess = half_linear + tl.sqrt(half_linear * half_linear + (1 + eve_energy) * area)
    steer = add(hidden, scale(heard, excess / ((1 + eve_energy) * (eve_energy + excess) + 1e-300)))
    if tl.sum(abs2(steer)) <= bob_energy * _VANISHING:
        steer = subtract(probe, multiply(total(multiply(conj(axis), probe), 0), axis))
    return conj(normalise(steer))


@triton.jit
def _against_many_antennas(bob: Pair, effective: Pair, probe: Pair, ANTENNAS: tl.constexpr) -> Pair:
    width: tl.constexpr = bob[0].shape[0]
    identity = (diagonal_mask(width) & (tl.arange(0, width) < ANTENNAS)[None, :]).to(tl.float64)
    eve = adjoint(scale(effective, (tl.arange(0, effective[0].shape[0]) > 0)[:, None]))
    leak = times_adjoint(eve, eve)
    extent = trace(leak)
    whiten = cholesky((leak[0] + identity * (1 + 1e-15 * extent), leak[1]), ANTENNAS, 0.0)[1]
    numerator = add(
        multiply(as_column(conj(bob)), as_row(bob)),
        scale((identity * (extent + 1e-200) - leak[0], -leak[1]), 1 / (1 + extent)),
    )
    matrix = times_adjoint(times_adjoint(whiten, numerator), whiten)
    projector = top_projector(scale(matrix, 1 / trace(matrix)), 24, 1e-9)
    seed = add(normalise(apply(whiten, conj(bob))), scale(probe, 1e-7))
    return normalise(apply(adjoint(whiten), apply(projector, apply(projector, seed))))
