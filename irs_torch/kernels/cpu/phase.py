"""The Θ step for one channel. t is the paper's μ over the current ``f_E / f_B``."""

import math

from ...tuning import INERTIA, ROOT_TOLERANCE
from .lanes import conj, squared, total
from .tables import zero
from .tridiagonal import top_eigenvalue, tridiagonalise
from .workspace import Workspace, abs2, helper, inlined, times, unit

_MAX_TRIALS = 60
_EIGENVALUE_ACCURACY = (2e-2, 1e-6)


@inlined
def trace_paths(ws: Workspace) -> tuple[float, float]:
    """Set `paths` for the current beam, and return ``1 / f_B`` and ``1 / f_E``."""
    for block in range(ws.blocks):
        arriving = ws.incoming[0, block] * ws.direction[0]
        for antenna in range(1, ws.antennas):
            arriving += ws.incoming[antenna, block] * ws.direction[antenna]
        for row in range(ws.rows):
            ws.paths[row, block] = ws.outgoing[row, block] * arriving
    eve = 1.0
    for row in range(1, ws.rows):
        eve += abs2(ws.signal[row])
    return 1 / (1 + abs2(ws.signal[0])), 1 / eve


@inlined
def set_pulls(ws: Workspace, bob_weight: float, eve_weight: float) -> None:
    """Set `bob` and `eve` to their weighted terms ``Σ conj(a) s`` of the gradient."""
    for block in range(ws.blocks):
        ws.bob[block] = conj(ws.paths[0, block]) * times(ws.signal[0], bob_weight)
        pull = conj(ws.paths[1, block]) * times(ws.signal[1], eve_weight)
        for row in range(2, ws.rows):
            pull += conj(ws.paths[row, block]) * times(ws.signal[row], eve_weight)
        ws.eve[block] = pull


@helper
def phase_step(ws: Workspace) -> None:
    """Replace `theta` by ``theta(t)`` at the root of ``ratio(t) = t``."""
    bob_floor, eve_floor = trace_paths(ws)
    gain = ws.gain[0]
    bob, eve = _gram(ws)
    bob, eve = bob * bob_floor, eve * eve_floor
    extent = bob + eve
    if not gain * extent > 1e-280:
        return
    # Pulls and λ are divided by a bound on their size, which keeps them near 1.
    loudness = math.sqrt(extent * (abs2(ws.signal[0]) * bob_floor + (1 - eve_floor)))
    shrink = 1 / (gain * extent + loudness)
    set_pulls(ws, bob_floor * shrink, eve_floor * shrink)
    bob, eve = bob / extent, eve / extent
    corner = _reduce_majoriser(ws, eve_floor / extent)
    level_scale, balance = gain * extent * shrink, eve_floor / bob_floor

    t, low, high = 1.0, 0.0, 1.0
    previous_t, previous_miss = 1.0, 0.0
    bound = eve
    for attempt in range(_MAX_TRIALS):
        level = _level(ws, t, bob, eve, corner, bound)
        ratio = balance * _try(ws, t, level_scale * level + INERTIA[ws.double])
        miss = ratio - t
        if abs(miss) <= ROOT_TOLERANCE[ws.double] * t or (attempt == 0 and miss > 0):
            break
        low, high = (t, high) if miss > 0 else (low, t)
        if attempt == 0:
            proposal = ratio
        elif attempt == _MAX_TRIALS - 1 or (t == high and high - low <= 1e-14 * high):
            break
        else:
            proposal = t + miss * (previous_t - t) / (miss - previous_miss)
            if not low < proposal < high:
                proposal = 0.5 * (low + high)
            # Where ψ jumps there is no root. The upper end never lowers the objective.
            if attempt == _MAX_TRIALS - 2 or high - low <= 1e-14 * high:
                proposal = high
        bound = level + max(t - proposal, 0.0) * bob + 1e-15
        previous_t, previous_miss, t = t, miss, proposal
    for block in range(ws.blocks):
        ws.theta[block] = ws.trial[block]


@inlined
def _gram(ws: Workspace) -> tuple[float, float]:
    """Fill the small matrix with ``A Aᴴ``, and return Bob's and Eve's parts of its trace."""
    eve = 0.0
    for row in range(ws.rows):
        for other in range(row):
            partial = ws.paths[row, 0] * conj(ws.paths[other, 0])
            for block in range(1, ws.blocks):
                partial += ws.paths[row, block] * conj(ws.paths[other, block])
            ws.small.matrix[row, other] = total(partial)
        energy = squared(ws.paths[row, 0])
        for block in range(1, ws.blocks):
            energy += squared(ws.paths[row, block])
        ws.small.matrix[row, row] = total(energy)
        eve += ws.small.matrix[row, row].real if row else 0.0
    return ws.small.matrix[0, 0].real, eve


@inlined
def _reduce_majoriser(ws: Workspace, eve_weight: float) -> float:
    """Leave a real tridiagonal matrix similar to Φ, in which only the corner depends on t.

    With the reduced Gram matrix ``C Cᵀ``, that is ``Cᵀ J C``. Returns the corner at t = 0.
    """
    t = ws.small
    if ws.rows > 2:
        tridiagonalise(t, ws.rows, ws.rows - 1)
    else:
        t.links[0] = t.matrix[1, 0]
    pivot = t.matrix[0, 0].real
    for k in range(ws.rows - 1):
        below = max(t.matrix[k + 1, k + 1].real, 0.0)
        spill = min(abs2(t.links[k]) / (pivot + 1e-290), below)
        t.diagonal[k] = (spill + pivot if k else spill) * eve_weight
        pivot = below - spill
        t.couplings[k] = (spill * eve_weight) * (pivot * eve_weight)
    t.diagonal[ws.rows - 1] = pivot * eve_weight
    return t.diagonal[0]


@inlined
def _level(ws: Workspace, t: float, bob: float, eve: float, corner: float, bound: float) -> float:
    """``λ(t)``, over the trace of the Gram matrix."""
    if ws.elements == 1:
        return eve - t * bob
    if ws.rows == 2:
        half = 0.5 * (eve - t * bob)
        return half + math.sqrt(half * half + t * bob * ws.small.diagonal[1])
    ws.small.diagonal[0] = corner - t * bob
    return top_eigenvalue(ws.small, 0, ws.rows, bound, _EIGENVALUE_ACCURACY[ws.double])


@inlined
def _try(ws: Workspace, t: float, level: float) -> float:
    """Set `trial` to ``theta(t)``, and return ``f_E / f_B`` there."""
    for block in range(ws.blocks):
        ws.trial[block] = unit(ws.theta[block] * level + (ws.bob[block] * t - ws.eve[block]))
    bob, eve = 1.0, 1.0
    for row in range(ws.rows):
        change = zero(ws.paths)
        for block in range(ws.blocks):
            change += ws.paths[row, block] * (ws.trial[block] - ws.theta[block])
        power = abs2(ws.signal[row] + times(total(change), ws.gain[0]))
        bob, eve = (bob, eve + power) if row else (bob + power, eve)
    return eve / bob
