"""The spectral start."""

import triton
import triton.language as tl

from ...common.tuning import ALIGNMENT_ROUNDS
from .algebra import (
    Many,
    Pair,
    Real,
    abs2,
    add_product,
    conj,
    multiply,
    narrow,
    phase_of,
    scale,
    to_unit_modulus,
    widen,
    zero,
)
from .beamformer import effective_rows, normalise, probe
from .lanes import pair_from, spread, total
from .memory import read, write
from .tridiagonal import top_of_semidefinite
from .workspace import Workspace, arriving, products

_ROUNDS = tl.constexpr(ALIGNMENT_ROUNDS)


@triton.jit
def spectral_start(ws: Workspace, rank: Real, wanted: Real, S: tl.constexpr) -> None:
    """Write the first phases, from eigenvector number `rank`."""
    direct = ws.direct[0]
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        energy = abs2(read(block, S.incoming))
        for antenna in tl.static_range(1, S.antennas):
            energy += abs2(read(block, S.incoming + 2 * antenna))
        weight = tl.sqrt(abs2(read(block, S.outgoing))) * tl.rsqrt(energy + 1e-37)
        write(block, S.paths, (weight, tl.zeros_like(weight)))
    reflected = products(ws, S.incoming, S.antennas, S.paths, S.incoming, S.antennas, True, S)
    matrix = ()
    for row in tl.static_range(S.antennas):
        matrix += (scale(widen(reflected[row]), ws.bob_gain),)
    matrix = _add_outer(matrix, conj(direct), normalise(direct, S), S)

    direction = zero(tl.float64)
    for _ in range(rank + 1):
        vector, value = top_of_semidefinite(matrix, wanted, S)
        direction = normalise(vector, S)
        matrix = _add_outer(matrix, direction, scale(conj(direction), -value), S)
    # The layer fixes the phase by its probe, which matters when Bob's direct link is blocked.
    direction = multiply(direction, phase_of(total(multiply(conj(direction), probe(S)), S)))
    for made in range(_ROUNDS):
        if made > 0:
            direction = normalise(conj(effective_rows(ws, S.phases, 1, S)[0]), S)
        _align(ws, direction, S)


@triton.jit
def _add_outer(matrix: Many, column: Pair, row: Pair, S: tl.constexpr) -> Many:
    added = ()
    for i in tl.static_range(len(matrix)):
        added += (add_product(matrix[i], pair_from(column, i, S), row),)
    return added


@triton.jit
def _align(ws: Workspace, direction: Pair, S: tl.constexpr) -> None:
    """Turn every element so that its path to Bob joins the direct one under `direction`."""
    reference = phase_of(total(multiply(ws.direct[0], direction), S))
    beam = spread(narrow(multiply(direction, conj(reference))), S.antennas, S)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        path = multiply(read(block, S.outgoing), arriving(block, beam, S))
        # The offset sends a dead element to 1, and is below rounding for any other.
        write(block, S.phases, to_unit_modulus(to_unit_modulus((path[0] + 1e-18, -path[1]))))
