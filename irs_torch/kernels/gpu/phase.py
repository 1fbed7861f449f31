"""The Θ step. t is the paper's μ over the current ``f_E / f_B``."""

from typing import NamedTuple

import triton
import triton.language as tl

from ...common.tuning import LARGE_GAIN, ROOT_TOLERANCE
from .algebra import (
    Many,
    Pair,
    Real,
    abs2,
    add_scaled,
    choose,
    narrow,
    repeated,
    scale,
    subtract,
    to_unit_modulus,
    zero,
)
from .beamformer import Beam
from .lanes import in_any_lane, lane, pair_from, total
from .memory import read, write
from .tridiagonal import top_eigenvalue, tridiagonalise
from .workspace import (
    Workspace,
    add_gradient,
    add_multiples,
    by_receiver,
    products,
    read_all,
    trace_paths,
)

_TOLERANCE = tl.constexpr(ROOT_TOLERANCE[0])
NO_GRADIENT = tl.constexpr(1e-14)  # a squared target that is only rounding noise
# A trial costs a GPU little, so large steps get a closer root than on the CPU.
_LARGE_GAIN, _MAX_TRIALS = tl.constexpr(2 * LARGE_GAIN), tl.constexpr(30)


class Scaling(NamedTuple):
    """The factors that keep the Θ step's numbers near 1. Each pair is Bob's and Eve's."""

    energies: Pair  # of the paths
    shrinks: Pair  # 1 / sqrt(f)
    weights: Pair  # the gains times those
    shares: Pair  # of the trace of the weighted paths' Gram matrix
    shrink: Real  # the reciprocal of a bound on the gradient and λ
    size: Real  # that trace times `shrink`
    row_weights: Many  # of the gradient at t = 1


class Root(NamedTuple):
    t: Real
    eigenvalue: Real  # λ(t) over the trace
    estimate: Real  # of the exact root, for guessing the next


@triton.jit
def scale_paths(ws: Workspace, beam: Beam, S: tl.constexpr) -> Scaling:
    bob_energy, eve_energy = trace_paths(ws, narrow(beam.direction), S)
    # Each receiver's power f is scaled to 1, after which single precision has the range.
    bob_shrink, eve_shrink = tl.rsqrt(1 + beam.bob), tl.rsqrt(1 + beam.eve)
    bob_weight = tl.where(bob_energy > 0, ws.bob_gain * bob_shrink, 0.0)
    eve_weight = tl.where(eve_energy > 0, ws.eve_gain * eve_shrink, 0.0)
    bob_floor, eve_floor = bob_shrink * bob_shrink, eve_shrink * eve_shrink
    bob_gain = bob_weight * bob_weight * bob_energy.to(tl.float64)
    eve_gain = eve_weight * eve_weight * eve_energy.to(tl.float64)
    extent = bob_gain + eve_gain + 1e-280
    shrink = 1 / (extent + tl.sqrt(extent * tl.fma(beam.bob, bob_floor, beam.eve * eve_floor)))
    weights = by_receiver(
        beam.signal, bob_weight * bob_shrink * shrink, -eve_weight * eve_shrink * shrink
    )
    share = 1 / extent
    return Scaling(
        (bob_energy, eve_energy),
        (bob_shrink, eve_shrink),
        (bob_weight, eve_weight),
        narrow((bob_gain * share, eve_gain * share)),
        shrink,
        (extent * shrink).to(tl.float32),
        weights,
    )


@triton.jit
def aim(scaling: Scaling, t: Real) -> Many:
    """The rows' weights in the target of ``theta(t)``."""
    return _with_first(scaling.row_weights, scale(scaling.row_weights[0], t))


@triton.jit
def next_guess(found: Root, last_lag: Real) -> tuple[Real, Real]:
    """The root's distance from 1, its lag, shrinks by a nearly constant factor."""
    lag = 1 - found.estimate
    return 1 - lag * tl.where(lag < last_lag, lag / last_lag, 1.0), lag


@triton.jit
def phase_step(
    ws: Workspace,
    beam: Beam,
    current: Real,
    trial: Real,
    guess: Real,
    running: Real,
    S: tl.constexpr,
) -> Root:
    """Write ``theta(t)`` at the root of ``ratio(t) = t`` to row `trial`.

    The root moves slowly, so a `guess` from the last ones mostly does.
    """
    scaling = scale_paths(ws, beam, S)
    shrinks, weight = scaling.shrinks, narrow(scaling.weights)
    bob, eve = scaling.shares
    signal = by_receiver(beam.signal, shrinks[0], shrinks[1])
    floor = narrow((shrinks[0] * shrinks[0], shrinks[1] * shrinks[1]))
    diagonal, couplings = _reduce_majoriser(ws, scaling.energies[0], scaling.energies[1], eve, S)

    # Each variable that the loop carries needs a start of its own, or Triton does not carry it.
    low, previous_miss = zero(tl.float32)
    t, previous_t, high, bound = guess + 0, guess * 1, low + 1, eve + 0
    taken_t, taken_eigenvalue, attempt = low + 2, low + 3, 0
    while in_any_lane(running) & (attempt < _MAX_TRIALS):
        eigenvalue = _eigenvalue(ws, diagonal, couplings, t * bob, eve, bound, running, S)
        taken_t, taken_eigenvalue = choose(running, (t, eigenvalue), (taken_t, taken_eigenvalue))
        change = _try(ws, current, trial, scaling.size * eigenvalue, aim(scaling, t), running, S)
        received = floor[1]
        for row in tl.static_range(1, S.rows):
            received += abs2(add_scaled(signal[row], total(change[row], S), weight[1]))
        ratio = received / (floor[0] + abs2(add_scaled(signal[0], total(change[0], S), weight[0])))
        miss, guess = ratio - t, tl.where(running, tl.minimum(ratio, 1.0), guess)
        low, high = tl.where(miss > 0, t, low), tl.where(miss > 0, high, t)
        # Where ψ jumps there is no root, and the search ends on the upper end of the bracket,
        # which never lowers the objective.
        closed = high - low <= 3e-7 * high
        gain = tl.minimum(1 - tl.minimum(t, ratio), _LARGE_GAIN)
        running &= ((tl.abs(miss) * gain > t * _TOLERANCE) | (ratio > 1)) & ((t < high) | ~closed)
        secant = t + miss * (previous_t - t) / (miss - previous_miss)
        proposal = tl.where((low < secant) & (secant < high), secant, 0.5 * (low + high))
        proposal = tl.where(attempt == _MAX_TRIALS - 2, high, tl.where(closed, high, proposal))
        proposal = tl.where(attempt == 0, guess, proposal)
        bound = eigenvalue + tl.maximum(t - proposal, 0.0) * bob + 1e-6 * eve
        previous_t, previous_miss, t, attempt = t, miss, proposal, attempt + 1
    return Root(taken_t, taken_eigenvalue, guess)


@triton.jit
def _with_first(many: Many, first: Real) -> Many:
    changed = (first,)
    for k in tl.static_range(1, len(many)):
        changed += (many[k],)
    return changed


@triton.jit
def _reduce_majoriser(
    ws: Workspace, bob_energy: Real, eve_energy: Real, eve: Real, S: tl.constexpr
) -> tuple[Many, Many]:
    """A real tridiagonal matrix similar to Φ at t = 0, in which only the corner depends on t.

    With the reduced Gram matrix ``C Cᵀ``, that is ``Cᵀ J C``, less Bob's part of the corner.
    """
    gram = products(ws, S.paths, 1 if S.rows == 2 else S.rows, None, S.paths, S.rows, True, S)
    bob_unit, eve_unit = tl.rsqrt(bob_energy + 1e-37), tl.rsqrt(eve_energy + 1e-37)
    units = tl.where(lane(S) == 0, bob_unit, eve_unit)
    scaled = ()
    for row in tl.static_range(len(gram)):
        scaled += (scale(scale(gram[row], units), eve_unit if row else bob_unit),)
    one = tl.full((32,), 1, tl.float32)
    if S.rows == 2:
        entries, links = (one, one), (scaled[0], pair_from(scaled[0], 1, S))
    else:
        reduced = tridiagonalise(scaled, zero(tl.float32), S.rows, S)
        entries, links = reduced.diagonal, reduced.links
    pivot, diagonal, couplings = entries[0], (), (one,)
    for k in tl.static_range(1, S.rows):
        below = tl.maximum(entries[k], 0.0)
        spill = tl.minimum(abs2(links[k]) / (pivot + 1e-30), below)
        diagonal += ((spill + pivot if k > 1 else spill) * eve,)
        pivot = below - spill
        couplings += ((spill * eve) * (pivot * eve),)
    return diagonal + (pivot * eve,), couplings


@triton.jit
def _eigenvalue(
    ws: Workspace,
    diagonal: Many,
    couplings: Many,
    bob: Real,
    eve: Real,
    bound: Real,
    wanted: Real,
    S: tl.constexpr,
) -> Real:
    """``λ(t)`` over the trace of the Gram matrix. `bob` is his share of that trace, times t."""
    if S.rows == 2:
        half = 0.5 * (eve - bob)
        top = half + tl.sqrt(tl.fma(half, half, bob * diagonal[1]))
    else:
        top = top_eigenvalue(_with_first(diagonal, diagonal[0] - bob), couplings, bound, wanted)
    return tl.where(ws.elements == 1, eve - bob, top)


@triton.jit
def _try(
    ws: Workspace,
    current: Real,
    trial: Real,
    eigenvalue: Real,
    weights: Many,
    wanted: Real,
    S: tl.constexpr,
) -> Many:
    """Write ``theta(t)``, and return this lane's part of the change in each row's signal."""
    change = repeated(zero(tl.float32), S.rows)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        theta, paths = read(block, current), read_all(block, S.paths, S.rows)
        target = add_gradient(scale(theta, eigenvalue), paths, weights)
        # Not the layers' inertia, whose bias reaches 1e-4 bit.
        turned = choose(abs2(target) > NO_GRADIENT, to_unit_modulus(target), theta)
        write(block, trial, turned, wanted)
        change = add_multiples(change, subtract(turned, theta), paths)
    return change
