"""The W step."""

from ...common.tuning import VANISHING_BEAM
from .kinds import Mask, Wide
from .pipelines import helper, inlined
from .simd.lanes import absolute, conj, inverse_root, real_part, root, squared
from .simd.masks import where
from .simd.sums import folded, totals
from .simd.tables import zero
from .tridiagonal import top_eigenvector, tridiagonalise, undo_reflections
from .workspace import EVE, Workspace


@inlined
def reflect(ws: Workspace, rows: int, slots: Mask) -> None:
    """Set the first `rows` of `effective` to ``H(trial)``."""
    for slot in slots:
        for row in range(rows):
            # The first block apart, since a loop that may add or assign is slower than both.
            first, leaving = row * ws.antennas, ws.outgoing[slot, row, 0] * ws.trial[slot, 0]
            for antenna in range(ws.antennas):
                ws.sums[first + antenna, slot] = folded(leaving * ws.incoming[slot, antenna, 0])
            for block in range(1, ws.blocks):
                leaving = ws.outgoing[slot, row, block] * ws.trial[slot, block]
                for antenna in range(ws.antennas):
                    path = leaving * ws.incoming[slot, antenna, block]
                    ws.sums[first + antenna, slot] += folded(path)
    for row in range(rows):
        for antenna in range(ws.antennas):
            reflected = totals(ws.sums, row * ws.antennas + antenna) * ws.gains[min(row, EVE)]
            ws.effective[row, antenna] = ws.direct[row, antenna] + reflected


@inlined
def beam_step(ws: Workspace, slots: Mask) -> tuple[Wide, Wide]:
    """Set `direction` and `signal` to the best beam for `trial`. Returns Bob's and Eve's SNR."""
    reflect(ws, ws.rows, slots)
    return best_beam(ws, slots)


@inlined
def best_beam(ws: Workspace, slots: Mask) -> tuple[Wide, Wide]:
    """The same for `effective` as it is."""
    if ws.antennas == 1:
        ws.direction[0] = 1.0
    else:
        unsolved = slots & ~_against_one_antenna(ws) if ws.rows == 2 else slots
        if len(unsolved):
            _against_many_antennas(ws, unsolved)

    energy = eve = zero(ws.gains)
    for antenna in range(ws.antennas):
        energy += squared(ws.direction[antenna])
    shrink = inverse_root(energy)
    for row in range(ws.rows):
        signal = zero(ws.signal)
        for antenna in range(ws.antennas):
            signal += ws.effective[row, antenna] * ws.direction[antenna]
        ws.signal[row] = signal * shrink
        if row:
            eve += squared(ws.signal[row])
    for antenna in range(ws.antennas):
        ws.direction[antenna] *= shrink
    return squared(ws.signal[0]), eve


@inlined
def best_ratio(ws: Workspace, slots: Mask) -> Wide:
    """``f_B / f_E - 1`` under the best beam, which the closed form gives without that beam."""
    if ws.rows == 2 and ws.antennas > 1:
        _, eve, _, _, excess = _split_bob(ws)
        return excess / (1.0 + eve)
    bob, eve = best_beam(ws, slots)
    return (bob - eve) / (1.0 + eve)


@inlined
def _split_bob(ws: Workspace) -> tuple[Wide, Wide, Wide, Wide, Wide]:
    """Set `direction` to the part of Bob's channel that a lone antenna at Eve cannot hear."""
    bob = eve = hidden = zero(ws.gains)
    overlap = zero(ws.signal)
    for antenna in range(ws.antennas):
        bob += squared(ws.effective[0, antenna])
        eve += squared(ws.effective[1, antenna])
        overlap += ws.effective[0, antenna] * conj(ws.effective[1, antenna])
    received = overlap * (1.0 / (eve + 1e-300))
    for antenna in range(ws.antennas):
        ws.direction[antenna] = ws.effective[0, antenna] - received * ws.effective[1, antenna]
        hidden += squared(ws.direction[antenna])
    half_linear = 0.5 * (bob - eve + eve * hidden)
    excess = half_linear + root(half_linear * half_linear + (1.0 + eve) * eve * hidden)
    return bob, eve, hidden, received, excess


@inlined
def _against_one_antenna(ws: Workspace) -> Mask:
    """The layer's closed form, and where it holds: it vanishes if Eve hears all that Bob does."""
    bob, eve, hidden, received, excess = _split_bob(ws)
    kept = received * (excess / ((1.0 + eve) * (eve + excess) + 1e-300))
    for antenna in range(ws.antennas):
        ws.direction[antenna] = conj(ws.direction[antenna] + kept * ws.effective[1, antenna])
    return hidden + squared(kept) * eve > VANISHING_BEAM**2 * bob


@helper
def _against_many_antennas(ws: Workspace, slots: Mask) -> None:
    """The top eigenvector of the pencil ``(bᴴ b - Eᴴ E, I + bᴴ b)``, which is the paper's.

    Tridiagonalising ``Eᴴ E`` bordered by b turns b into the first axis, so whitening by
    ``I + bᴴ b`` only rescales that axis. The first 1 + M axes hold the answer.
    """
    t, size = ws.small, ws.antennas + 1
    for i in range(ws.antennas):
        t.matrix[i + 1, 0] = conj(ws.effective[0, i])
        for j in range(i + 1):
            leak = zero(t.matrix)
            for row in range(1, ws.rows):
                leak += conj(ws.effective[row, i]) * ws.effective[row, j]
            t.matrix[i + 1, j + 1] = leak
    axes = min(ws.antennas, ws.rows)
    tridiagonalise(t, size, axes)

    bob = squared(t.links[0])
    whiten = 1.0 / (1.0 + bob)
    extent = (bob + real_part(t.matrix[1, 1])) * whiten + 1e-280
    for k in range(2, axes + 1):
        extent += absolute(t.matrix[k, k])
    flip = -1.0 / extent
    for k in range(1, axes + 1):
        t.diagonal[k] = real_part(t.matrix[k, k]) * flip
        if k < axes:
            t.links[k] *= flip
    t.diagonal[1] = (t.diagonal[1] - bob * flip) * whiten
    t.links[1] *= root(whiten)
    top_eigenvector(t, 1, axes + 1, 1e-15 - bob * whiten * flip, slots)

    t.vector[1] *= root(whiten)
    for k in range(axes + 1, size):
        t.vector[k] = 0.0
    undo_reflections(t, size, axes)
    for antenna in range(ws.antennas):
        ws.direction[antenna] = where(slots, t.vector[antenna + 1], ws.direction[antenna])
