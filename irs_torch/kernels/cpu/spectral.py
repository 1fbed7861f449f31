"""The spectral start."""

import math

from ...common.tuning import ALIGNMENT_ROUNDS
from .beamformer import reflect
from .kinds import Mask, SlotTable, Wide
from .pipelines import inlined
from .simd.lanes import conj, inverse_root, larger, real_part, root, squared
from .simd.masks import where
from .simd.sums import folded, totals
from .simd.tables import zero
from .tridiagonal import top_of_semidefinite
from .workspace import BOB, Workspace, arriving, to_unit_modulus


@inlined
def spectral_start(ws: Workspace, slots: Mask, found: SlotTable, rank: int) -> None:
    """Set `trial` from eigenvector number `rank`. `found` is room for the earlier ones."""
    for slot in slots:
        for block in range(ws.blocks):
            energy = squared(ws.incoming[slot, 0, block])
            for antenna in range(1, ws.antennas):
                energy += squared(ws.incoming[slot, antenna, block])
            strength = root(squared(ws.outgoing[slot, 0, block]))
            ws.paths[slot, 1, block] = strength * inverse_root(energy + 1e-37)
    for earlier in range(rank + 1):
        _next_eigenvector(ws, slots, found, earlier)
    for made in range(ALIGNMENT_ROUNDS):
        if made:
            reflect(ws, 1, slots)
            for antenna in range(ws.antennas):
                ws.direction[antenna] = conj(ws.effective[0, antenna])
        _align(ws, slots)


@inlined
def _next_eigenvector(ws: Workspace, slots: Mask, found: SlotTable, count: int) -> None:
    """Set `direction` to the top eigenvector once the first `count` are deflated."""
    t, size = ws.small, ws.antennas
    direct = energy = zero(ws.gains)
    for antenna in range(size):
        direct += squared(ws.direct[0, antenna])
    weight = inverse_root(direct + 1e-290)
    for i in range(size):
        for slot in slots:
            for j in range(i + 1):
                partial = zero(ws.paths)
                for block in range(ws.blocks):
                    weighted = ws.incoming[slot, j, block] * real_part(ws.paths[slot, 1, block])
                    partial += conj(ws.incoming[slot, i, block]) * weighted
                ws.sums[j, slot] = folded(partial)
        for j in range(i + 1):
            entry = (
                totals(ws.sums, j) * ws.gains[BOB]
                + conj(ws.direct[0, i]) * ws.direct[0, j] * weight
            )
            for earlier in range(count):
                entry -= found[earlier, i] * conj(found[earlier, j])
            t.matrix[i, j] = entry
    value = top_of_semidefinite(t, size, slots)

    # The layer fixes the phase by its probe, which matters when Bob's direct link is blocked.
    blocked, overlap = slots & (direct <= 0.0), zero(t.vector)
    for k in range(size):
        energy += squared(t.vector[k])
        if len(blocked):
            overlap += conj(t.vector[k]) * complex(math.cos(k * k), math.sin(k * k))
    turn = _phase_of(where(blocked, overlap, 1.0)) * inverse_root(energy)
    for k in range(size):
        ws.direction[k] = t.vector[k] * turn
        found[count, k] = ws.direction[k] * root(larger(value, 0.0))


@inlined
def _phase_of(z: Wide) -> Wide:
    return where(squared(z) > 1e-290, z * inverse_root(squared(z)), 1.0)


@inlined
def _align(ws: Workspace, slots: Mask) -> None:
    """Turn every element so that its path to Bob joins the direct one under `direction`."""
    energy, reference = zero(ws.gains) + 1e-290, zero(ws.direct)
    for antenna in range(ws.antennas):
        energy += squared(ws.direction[antenna])
        reference += ws.direct[0, antenna] * ws.direction[antenna]
    turn = conj(_phase_of(reference)) * inverse_root(energy)
    for antenna in range(ws.antennas):
        ws.factors[antenna] = ws.direction[antenna] * turn
    for slot in slots:
        for block in range(ws.blocks):
            # The offset sends a dead element to 1, and is below rounding for any other.
            path = ws.outgoing[slot, 0, block] * arriving(ws, slot, block)
            ws.trial[slot, block] = to_unit_modulus(to_unit_modulus(conj(path) + 1e-18))
