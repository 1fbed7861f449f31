"""The spectral start for one channel."""

import math
from typing import Any

from ...tuning import ALIGNMENT_ROUNDS
from .lanes import conj, root, squared, total
from .tables import zero
from .tridiagonal import top_eigenvector, tridiagonalise, undo_reflections
from .workspace import Workspace, abs2, helper, inlined, times, unit


@helper
def spectral_start(ws: Workspace, found: Any, rank: int) -> None:
    """Set `theta` from eigenvector number `rank`. `found` is room for the earlier ones."""
    for block in range(ws.blocks):
        energy = squared(ws.incoming[0, block])
        for antenna in range(1, ws.antennas):
            energy += squared(ws.incoming[antenna, block])
        strength = root(squared(ws.outgoing[0, block]))
        ws.bob[block] = zero(ws.bob) + strength / root(energy + 1e-37)
    for earlier in range(rank + 1):
        _next_eigenvector(ws, found, earlier)
    _align(ws)
    for _ in range(ALIGNMENT_ROUNDS - 1):
        for block in range(ws.blocks):
            ws.paths[0, block] = ws.outgoing[0, block] * ws.theta[block]
        for antenna in range(ws.antennas):
            partial = zero(ws.paths)
            for block in range(ws.blocks):
                partial += ws.paths[0, block] * ws.incoming[antenna, block]
            heard = ws.direct[0, antenna] + times(total(partial), ws.gain[0])
            ws.direction[antenna] = heard.conjugate()
        _align(ws)


@inlined
def _next_eigenvector(ws: Workspace, found: Any, count: int) -> None:
    """Set `direction` to the top eigenvector once the first `count` are deflated."""
    t, size = ws.small, ws.antennas
    direct = 0.0
    for antenna in range(size):
        direct += abs2(ws.direct[0, antenna])
    weight, extent = 1 / math.sqrt(direct + 1e-290), 1e-280
    for i in range(size):
        for block in range(ws.blocks):
            ws.eve[block] = conj(ws.incoming[i, block]) * ws.bob[block]
        for j in range(i + 1):
            partial = zero(ws.eve)
            for block in range(ws.blocks):
                partial += ws.eve[block] * ws.incoming[j, block]
            entry = times(total(partial), ws.gain[0])
            entry += times(ws.direct[0, i].conjugate() * ws.direct[0, j], weight)
            for earlier in range(count):
                entry -= found[earlier, i] * found[earlier, j].conjugate()
            t.matrix[i, j] = entry
        extent += abs(t.matrix[i, i].real)
    tridiagonalise(t, size, size - 1)
    for k in range(size):
        t.diagonal[k] = t.matrix[k, k].real / extent
        t.links[k] = times(t.links[k], 1 / extent) if k + 1 < size else 0j
    value = extent * top_eigenvector(t, 0, size, 1 + 1e-15)
    undo_reflections(t, size, size - 1)

    # The layer fixes the phase by its probe, which matters when Bob's direct link is blocked.
    energy, overlap = 0.0, 0j
    for k in range(size):
        energy += abs2(t.vector[k])
        if direct == 0:
            overlap += t.vector[k].conjugate() * complex(math.cos(k * k), math.sin(k * k))
    turn = times(_unit(overlap), 1 / math.sqrt(energy))
    for k in range(size):
        ws.direction[k] = t.vector[k] * turn
        found[count, k] = times(ws.direction[k], math.sqrt(max(value, 0.0)))


@inlined
def _unit(z: complex) -> complex:
    return times(z, 1 / math.sqrt(abs2(z))) if abs2(z) > 1e-290 else 1 + 0j


@helper
def _align(ws: Workspace) -> None:
    """Turn every element so that its path to Bob joins the direct one under `direction`."""
    energy, reference = 1e-290, 0j
    for antenna in range(ws.antennas):
        energy += abs2(ws.direction[antenna])
        reference += ws.direct[0, antenna] * ws.direction[antenna]
    turn = times(_unit(reference).conjugate(), 1 / math.sqrt(energy))
    for block in range(ws.blocks):
        arriving = zero(ws.incoming)
        for antenna in range(ws.antennas):
            arriving += ws.incoming[antenna, block] * (ws.direction[antenna] * turn)
        # The offset sends a dead element to 1, and is below rounding for any other.
        ws.theta[block] = unit(unit(conj(ws.outgoing[0, block] * arriving) + 1e-18))
