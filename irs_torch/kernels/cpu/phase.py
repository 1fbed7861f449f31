"""The Θ step. t is the paper's μ over the current ``f_E / f_B``."""

from typing import NamedTuple

from ...common.tuning import INERTIA, LARGE_GAIN, ROOT_TOLERANCE
from .kinds import Block, BlockTable, Mask, Wide
from .pipelines import helper, inlined
from .simd.lanes import absolute, conj, larger, real_part, root, smaller, squared
from .simd.masks import where
from .simd.sums import folded, totals
from .simd.tables import lane, zero
from .tridiagonal import top_eigenvalue, tridiagonalise
from .workspace import BOB, EVE, Workspace, arriving, to_unit_modulus

_MAX_TRIALS = 60
_EIGENVALUE_ACCURACY = (2e-2, 1e-6)


@inlined
def trace_paths(ws: Workspace, slots: Mask) -> None:
    """Put every slot's beam in `factors`, and set `paths` for it in some slots."""
    for antenna in range(ws.antennas):
        ws.factors[antenna] = ws.direction[antenna]
    for slot in slots:
        for block in range(ws.blocks):
            field = arriving(ws, slot, block)
            for row in range(ws.rows):
                ws.paths[slot, row, block] = ws.outgoing[slot, row, block] * field


@inlined
def set_gradient_weights(ws: Workspace, bob_weight: Wide, eve_weight: Wide) -> None:
    """Set `row_weights` so that `gradient` gives Bob's weighted term of it, less Eve's."""
    ws.row_weights[0] = ws.signal[0] * bob_weight
    for row in range(1, ws.rows):
        ws.row_weights[row] = ws.signal[row] * (0.0 - eve_weight)


@inlined
def weighted_rows(ws: Workspace, table: BlockTable, slot: int, block: int) -> Block:
    found = conj(table[slot, 0, block]) * lane(ws.row_weights, 0, slot)
    for row in range(1, ws.rows):
        found += conj(table[slot, row, block]) * lane(ws.row_weights, row, slot)
    return found


@inlined
def log_ratio_gradient(ws: Workspace, slot: int, block: int) -> Block:
    return weighted_rows(ws, ws.paths, slot, block)


@inlined
def path_energies(ws: Workspace, slots: Mask) -> tuple[Wide, Wide]:
    """Bob's and Eve's ``|paths|²``. Each row's is left on the small matrix's diagonal."""
    for slot in slots:
        for row in range(ws.rows):
            energy = squared(ws.paths[slot, row, 0])
            for block in range(1, ws.blocks):
                energy += squared(ws.paths[slot, row, block])
            ws.real_sums[row, slot] = folded(energy)
    eve = zero(ws.gains)
    for row in range(ws.rows):
        ws.small.matrix[row, row] = totals(ws.real_sums, row)
        if row:
            eve += real_part(ws.small.matrix[row, row])
    return real_part(ws.small.matrix[0, 0]), eve


class Scaling(NamedTuple):
    """The factors that keep the Θ step's numbers near 1."""

    bob_energy: Wide  # of his `paths`
    eve_energy: Wide
    bob_weight: Wide  # his gain over f
    eve_weight: Wide
    extent: Wide  # the trace of the weighted paths' Gram matrix
    shrink: Wide  # the reciprocal of a bound on the gradient and λ


class Root(NamedTuple):
    t: Wide
    eigenvalue: Wide  # λ(t) over `extent`
    estimate: Wide  # of the exact root, for guessing the next


@inlined
def scale_paths(ws: Workspace, slots: Mask, bob_snr: Wide, eve_snr: Wide) -> Scaling:
    trace_paths(ws, slots)
    bob_energy, eve_energy = path_energies(ws, slots)
    bob_floor, eve_floor = 1.0 / (1.0 + bob_snr), 1.0 / (1.0 + eve_snr)
    bob_weight = where(bob_energy > 0.0, ws.gains[BOB] * bob_floor, 0.0)
    eve_weight = where(eve_energy > 0.0, ws.gains[EVE] * eve_floor, 0.0)
    bob, eve = bob_energy * bob_weight * ws.gains[BOB], eve_energy * eve_weight * ws.gains[EVE]
    extent = bob + eve + 1e-280
    shrink = 1.0 / (extent + root(extent * (bob_snr * bob_floor + eve_snr * eve_floor)))
    return Scaling(
        bob_energy=bob_energy,
        eve_energy=eve_energy,
        bob_weight=bob_weight,
        eve_weight=eve_weight,
        extent=extent,
        shrink=shrink,
    )


@inlined
def aim(ws: Workspace, scaling: Scaling, t: Wide, eigenvalue: Wide) -> None:
    """Set the weights of `target`."""
    _, _, bob_weight, eve_weight, extent, shrink = scaling
    ws.real_factors[0] = extent * shrink * eigenvalue + INERTIA[ws.double]
    set_gradient_weights(ws, t * bob_weight * shrink, eve_weight * shrink)


@inlined
def target(ws: Workspace, theta: Block, slot: int, block: int) -> Block:
    """A block of ``theta(t)`` before it is scaled to unit modulus."""
    return theta * lane(ws.real_factors, 0, slot) + log_ratio_gradient(ws, slot, block)


@inlined
def next_guess(found: Root, last_lag: Wide) -> tuple[Wide, Wide]:
    """The root's distance from 1, its lag, shrinks by a nearly constant factor."""
    lag = 1.0 - found.estimate
    return 1.0 - lag * where(lag < last_lag, lag / last_lag, 1.0), lag


@helper
def phase_step(ws: Workspace, slots: Mask, bob_snr: Wide, eve_snr: Wide, guess: Wide) -> Root:
    """Set `trial` to ``theta(t)`` at the root of ``ratio(t) = t``.

    The root moves slowly, so in single precision a `guess` from the last ones mostly does.
    """
    scaling = scale_paths(ws, slots, bob_snr, eve_snr)
    share = 1.0 / scaling.extent
    bob = scaling.bob_energy * scaling.bob_weight * ws.gains[BOB] * share
    eve = scaling.eve_energy * scaling.eve_weight * ws.gains[EVE] * share
    corner = _reduce_majoriser(ws, slots, scaling.eve_weight * ws.gains[EVE] * share)
    balance = (1.0 / (1.0 + eve_snr)) * (1.0 + bob_snr)

    low = previous_miss = zero(ws.gains)
    high = low + 1.0
    t = previous_t = high if ws.double else guess
    bound = taken_t = taken_eigenvalue = eve
    for attempt in range(_MAX_TRIALS):
        eigenvalue = _eigenvalue(ws, slots, t, bob, eve, corner, bound)
        taken_t = where(slots, t, taken_t)
        taken_eigenvalue = where(slots, eigenvalue, taken_eigenvalue)
        aim(ws, scaling, t, eigenvalue)
        ratio = balance * _try(ws, slots)
        miss, guess = ratio - t, where(slots, smaller(ratio, 1.0), guess)
        low, high = where(miss > 0.0, t, low), where(miss > 0.0, high, t)
        # Where ψ jumps there is no root, and the search ends on the upper end of the bracket,
        # which never lowers the objective.
        closed = high - low <= 1e-14 * high
        gain = smaller(1.0 - smaller(t, ratio), LARGE_GAIN)
        unsettled = (absolute(miss) * gain > ROOT_TOLERANCE[ws.double] * t) | (ratio > 1.0)
        slots &= unsettled & ((t < high) | ~closed)
        if len(slots) == 0:
            break
        proposal = guess
        if attempt:
            secant = t + miss * (previous_t - t) / (miss - previous_miss)
            proposal = where((low < secant) & (secant < high), secant, 0.5 * (low + high))
            proposal = high if attempt == _MAX_TRIALS - 2 else where(closed, high, proposal)
        bound = eigenvalue + larger(t - proposal, 0.0) * bob + 1e-15
        previous_t, previous_miss, t = t, miss, proposal
    return Root(taken_t, taken_eigenvalue, guess)


@inlined
def path_overlaps(ws: Workspace, slots: Mask) -> None:
    """After `path_energies`, complete the lower triangle of the paths' Gram matrix."""
    for slot in slots:
        for row in range(1, ws.rows):
            for other in range(row):
                partial = ws.paths[slot, row, 0] * conj(ws.paths[slot, other, 0])
                for block in range(1, ws.blocks):
                    partial += ws.paths[slot, row, block] * conj(ws.paths[slot, other, block])
                ws.sums[row * (row - 1) // 2 + other, slot] = folded(partial)
    for row in range(1, ws.rows):
        for other in range(row):
            ws.small.matrix[row, other] = totals(ws.sums, row * (row - 1) // 2 + other)


@inlined
def _reduce_majoriser(ws: Workspace, slots: Mask, eve_weight: Wide) -> Wide:
    """Leave a real tridiagonal matrix similar to Φ, in which only the corner depends on t.

    With the reduced Gram matrix ``C Cᵀ``, that is ``Cᵀ J C``. Returns the corner at t = 0.
    """
    t = ws.small
    path_overlaps(ws, slots)
    tridiagonalise(t, ws.rows, ws.rows - 1)
    pivot = real_part(t.matrix[0, 0])
    for k in range(ws.rows - 1):
        below = larger(real_part(t.matrix[k + 1, k + 1]), 0.0)
        spill = smaller(squared(t.links[k]) / (pivot + 1e-290), below)
        t.diagonal[k] = (spill + pivot if k else spill) * eve_weight
        pivot = below - spill
        t.couplings[k] = (spill * eve_weight) * (pivot * eve_weight)
    t.diagonal[ws.rows - 1] = pivot * eve_weight
    return t.diagonal[0]


@inlined
def _eigenvalue(
    ws: Workspace, slots: Mask, t: Wide, bob: Wide, eve: Wide, corner: Wide, bound: Wide
) -> Wide:
    """``λ(t)``, over the trace of the Gram matrix."""
    if ws.elements == 1:
        return eve - t * bob
    if ws.rows == 2:
        half = 0.5 * (eve - t * bob)
        return half + root(half * half + t * bob * ws.small.diagonal[1])
    ws.small.diagonal[0] = corner - t * bob
    return top_eigenvalue(ws.small, 0, ws.rows, bound, _EIGENVALUE_ACCURACY[ws.double], slots)


@inlined
def _try(ws: Workspace, slots: Mask) -> Wide:
    """Set `trial` from λ and the gradient's weights, and return ``f_E / f_B`` there."""
    for slot in slots:
        for block in range(ws.blocks):
            ws.trial[slot, block] = to_unit_modulus(target(ws, ws.theta[slot, block], slot, block))
    for slot in slots:
        for row in range(ws.rows):
            change = ws.paths[slot, row, 0] * (ws.trial[slot, 0] - ws.theta[slot, 0])
            for block in range(1, ws.blocks):
                change += ws.paths[slot, row, block] * (
                    ws.trial[slot, block] - ws.theta[slot, block]
                )
            ws.sums[row, slot] = folded(change)
    eve = zero(ws.gains) + 1.0
    for row in range(1, ws.rows):
        eve += squared(ws.signal[row] + totals(ws.sums, row) * ws.gains[EVE])
    return eve / (1.0 + squared(ws.signal[0] + totals(ws.sums, 0) * ws.gains[BOB]))
