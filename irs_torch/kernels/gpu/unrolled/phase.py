"""Back through the Θ step and the trained step after it, as in `cpu.unrolled.phase`.

The layer's phases are in the first array of `phases`, and the Θ step's result goes to the second.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ....common.tuning import FAINTEST_PATHS, FLATTEST_CROSSING
from ..algebra import (
    Many,
    Pair,
    Real,
    abs2,
    add,
    add_overlap,
    add_scaled,
    choose,
    conj,
    multiply,
    narrow,
    real_overlap,
    repeated,
    scale,
    subtract,
    widen,
    zero,
)
from ..beamformer import Beam, normalise
from ..lanes import lane, pair_from, real_total, spread, total, totals
from ..memory import read, read_real, write, write_real
from ..phase import NO_GRADIENT, Scaling, aim, scale_paths
from ..tridiagonal import top_of_semidefinite
from ..workspace import Workspace, add_gradient, add_multiples, products, read_all
from .forward import overshoot
from .rows import for_the_elements, in_lanes, per_row

TARGET, CHANGE, EIGENVECTOR = (tl.constexpr(2 * k) for k in range(3))  # the rows of `vectors`
_FAINTEST, _FLATTEST = tl.constexpr(FAINTEST_PATHS**2), tl.constexpr(FLATTEST_CROSSING)
_MARGIN = tl.constexpr(4e-11)  # leaves no derivative where λ's eigenvector is rounding noise


class PhaseGradients(NamedTuple):
    """With row r in lane r."""

    factors: Many  # a's gradient is the sum of these times the conjugates of `vectors`
    signal: Pair
    log_amplitude: Real
    step: Pair  # of the stride and the momentum, in every lane


@triton.jit
def phase_step_back(
    ws: Workspace, beam: Beam, root: Pair, step: Pair, valid: Real, S: tl.constexpr
) -> PhaseGradients:
    """Turn `angles` from the next layer's into this one's. `root` is t and λ, from the tape."""
    scaling = scale_paths(ws, beam, S)
    lit = scaling.energies[0] + scaling.energies[1] > _FAINTEST
    t, term = root[0].to(tl.float64), scaling.size * root[1]
    grad_step = _trained_step_back(ws, aim(scaling, root[0]), term, step, lit, S)
    _find_eigenvector(ws, scaling, root, valid, S)
    gain, signal = per_row(ws.bob_gain, ws.eve_gain, S), in_lanes(beam.signal, S)
    change, along = _listen(ws, CHANGE, gain, S), _listen(ws, EIGENVECTOR, gain, S)
    moved = add(signal, change)

    # F = f_E - μ f_B at the new phases, in the target's scale, is a sum over rows with these signs.
    bob, eve = scaling.shrinks[0] * scaling.shrinks[0], scaling.shrinks[1] * scaling.shrinks[1]
    shrink = tl.where(lit, scaling.shrink, 0.0)
    sign, bob_sign = per_row(-t * bob, eve, S) * shrink, bob * shrink
    weights = for_the_elements(moved, 2 * sign * gain, S)
    towards_bob = narrow(scale(beam.signal[0], bob_sign * ws.bob_gain))
    derivative = (abs2(pair_from(along, 0, S)) * bob_sign).to(tl.float32)
    grad_root, fall = _along_the_curve(ws, weights, towards_bob, derivative, S)
    plain_fall = (1 + abs2(pair_from(moved, 0, S))) * bob_sign
    crossing = tl.abs(fall + plain_fall) > plain_fall * _FLATTEST
    response = tl.where(crossing, grad_root / (fall + plain_fall), 0.0)  # κ

    grad_eigenvalue = _target_back(ws, weights, term, response.to(tl.float32), S)
    pulled = _listen(ws, TARGET, gain, S)
    factors = (
        scale(signal, -sign),
        scale(moved, 2 * response * sign),
        scale(along, 2 * grad_eigenvalue * sign),
    )
    # Where ψ does not cross zero t stays as it is, and μ follows the current f_E / f_B.
    drift = tl.where(crossing, 0.0, 2 * t * grad_root) * per_row(-bob, eve, S)
    grad_signal = add_scaled(add_scaled(factors[1], pulled, -sign), signal, drift)
    grad_amplitude = real_overlap(factors[0], pulled) + real_overlap(factors[1], change)
    return PhaseGradients(
        factors, grad_signal, grad_amplitude + real_overlap(factors[2], along), grad_step
    )


@triton.jit
def _trained_step_back(
    ws: Workspace, weights: Many, term: Real, step: Pair, lit: Real, S: tl.constexpr
) -> Pair:
    """Take the Θ step again, and share `angles` among it, this layer and the last."""
    grad_further, grad_momentum = zero(tl.float32)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        theta, last = read(block, S.phases), read(block, S.last)
        target = add_gradient(scale(theta, term), read_all(block, S.paths, S.rows), weights)
        turns = abs2(target) > NO_GRADIENT
        inverse_size = tl.where(turns, tl.rsqrt(abs2(target) + 1e-37), 0.0)
        update = choose(turns, scale(target, inverse_size), theta)
        write_real(block, S.inverse_size, inverse_size)
        write(block, S.phases + 2, update)
        write(block, S.vectors + CHANGE, subtract(update, theta))
        moved = overshoot(update, theta, last, step)
        back = scale(conj(moved), read_real(block, S.angles) / (abs2(moved) + 1e-37))
        by_update, by_theta = multiply(back, update), multiply(back, theta)
        by_last = multiply(back, last)
        grad_update = by_update[0] * (1 + step[0])
        own = tl.fma(by_theta[0], step[1] - step[0], read_real(block, S.earlier))
        # An element that the Θ step cannot aim only turns with its old phase.
        write_real(block, S.update, tl.where(turns & lit, grad_update, 0.0))
        write_real(block, S.angles, tl.where(turns & lit, own, own + grad_update))
        write_real(block, S.earlier, -by_last[0] * step[1])
        grad_further += by_update[1] - by_theta[1]
        grad_momentum += by_theta[1] - by_last[1]
    return total((grad_further, grad_momentum), S)


@triton.jit
def _find_eigenvector(
    ws: Workspace, scaling: Scaling, root: Pair, valid: Real, S: tl.constexpr
) -> None:
    """Φ's unit eigenvector is a mix of the paths. Given λ, Bob's part of it follows from Eve's."""
    bob_energy, eve_energy = scaling.energies
    weight = (root[0] * scaling.shares[0]).to(tl.float64)
    share = weight / ((root[1].to(tl.float64) + weight) * bob_energy.to(tl.float64) + 1e-290)
    # In lane j, the overlap of Eve's row j with Bob's, and below with her own rows.
    crossed = widen(products(ws, S.paths, 1, None, S.paths + 2, S.rows - 1, True, S)[0])
    if S.rows == 2:
        mix = tl.where(lane(S) == 0, 1.0, 0.0).to(tl.float64), tl.zeros((32,), tl.float64)
    else:
        gram = products(ws, S.paths + 2, S.rows - 1, None, S.paths + 2, S.rows - 1, True, S)
        matrix = ()
        for i in tl.static_range(S.rows - 1):
            row = add_overlap(widen(gram[i]), scale(pair_from(crossed, i, S), -share), crossed)
            # The shift keeps rounding from making the matrix indefinite.
            shift = tl.where(lane(S) == i, 1e-5 * eve_energy, 0.0).to(tl.float64)
            matrix += ((row[0] + shift, -row[1]),)
        mix = normalise(top_of_semidefinite(matrix, valid, S)[0], S)
    bobs = scale(total(multiply(conj(crossed), mix), S), -share)
    weights = (narrow(bobs),) + spread(narrow(mix), S.rows - 1, S)

    length = tl.zeros((32,), tl.float32)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        entry = add_gradient(zero(tl.float32), read_all(block, S.paths, S.rows), weights)
        write(block, S.vectors + EIGENVECTOR, entry)
        length += abs2(entry)
    shrink = tl.rsqrt(real_total(length, S) + eve_energy * _MARGIN + 1e-37)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        entry = scale(read(block, S.vectors + EIGENVECTOR), shrink)
        write(
            block, S.vectors + EIGENVECTOR, choose(ws.elements == 1, read(block, S.phases), entry)
        )


@triton.jit
def _listen(ws: Workspace, vector: tl.constexpr, gain: Real, S: tl.constexpr) -> Pair:
    """``a @ vectors[vector]``."""
    sums = repeated(zero(tl.float32), S.rows)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        sums = add_multiples(
            sums, read(block, S.vectors + vector), read_all(block, S.paths, S.rows)
        )
    return scale(widen(totals(sums, S)), gain)


@triton.jit
def _along_the_curve(
    ws: Workspace, weights: Many, towards_bob: Pair, derivative: Real, S: tl.constexpr
) -> Pair:
    """Write `rise`. Returns how the loss rises with t, and how F falls by the moving phases."""
    grad_loss, grad_balance = zero(tl.float32)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        update, paths = conj(read(block, S.phases + 2)), read_all(block, S.paths, S.rows)
        rise = multiply(add_gradient(zero(tl.float32), paths, weights), update)[1]
        write_real(block, S.rise, rise)
        shift = add_overlap(scale(read(block, S.phases), -derivative), paths[0], towards_bob)
        velocity = multiply(shift, update)[1] * read_real(block, S.inverse_size)
        grad_loss = tl.fma(read_real(block, S.update), velocity, grad_loss)
        grad_balance = tl.fma(-rise, velocity, grad_balance)
    return widen(total((grad_loss, grad_balance), S))


@triton.jit
def _target_back(ws: Workspace, weights: Many, term: Real, response: Real, S: tl.constexpr) -> Real:
    """Write the target's gradient, and add its share and F's to `angles`. Returns λ's gradient."""
    grad_eigenvalue = tl.zeros((32,), tl.float32)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        theta, update = read(block, S.phases), read(block, S.phases + 2)
        turn = tl.fma(read_real(block, S.rise), response, read_real(block, S.update))
        grad_target = scale((-update[1], update[0]), turn * read_real(block, S.inverse_size))
        write(block, S.vectors + TARGET, grad_target)
        grad_eigenvalue += real_overlap(grad_target, theta)
        balance = add_gradient(zero(tl.float32), read_all(block, S.paths, S.rows), weights)
        grad_theta = add_scaled(scale(grad_target, term), balance, -response)
        write_real(
            block, S.angles, read_real(block, S.angles) + multiply(grad_theta, conj(theta))[1]
        )
    return real_total(grad_eigenvalue, S).to(tl.float64)
