"""One channel's working form and scratch space, which stay in cache for its whole solve."""

import math
from typing import Any, NamedTuple

from numba import njit

from ...tuning import MEMORY
from .lanes import BYTES, peak, real_part, root, squared, total
from .tables import carve, reals, width, zero, zero_lanes

# NaN must survive, so that bad samples are seen: hence not the full `fastmath`.
JIT_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "nsz", "arcp"}}
helper = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **JIT_OPTIONS)
inlined = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **JIT_OPTIONS)


class Tridiagonal(NamedTuple):
    """A small Hermitian matrix and its reduction, in double precision."""

    matrix: Any
    gains: Any
    links: Any
    diagonal: Any
    couplings: Any
    pivots: Any
    vector: Any


class Workspace(NamedTuple):
    """The fields of `Channels`, `Beam` and `Pull`, with the L axis in blocks of lanes."""

    antennas: int
    elements: int
    rows: int
    blocks: int
    double: int  # 1 for complex128 data: the index into the tuning pairs
    gain: Any
    incoming: Any
    outgoing: Any
    direct: Any
    theta: Any
    trial: Any
    paths: Any
    bob: Any
    eve: Any
    effective: Any
    direction: Any
    signal: Any
    small: Tridiagonal


def scratch_bytes(antennas: int, elements: int, rows: int, itemsize: int) -> int:
    """Room for a `Workspace` and the tables of any one method."""
    blocks = -(-elements * itemsize // (2 * BYTES))
    side = max(antennas + 1, 2 * rows) + 16
    return 2 * BYTES * blocks * (antennas + 4 * rows + MEMORY + 16) + 64 * side**2


@helper
def make_workspace(address: int, like: Any, antennas: int, elements: int, rows: int) -> Any:
    """A workspace in the precision of the array `like`, and the first address after it."""
    lanes = zero_lanes(like)
    blocks = (elements + width(lanes) - 1) // width(lanes)
    side = max(antennas + 1, rows)
    gain, address = carve(address, 0.0, 1, 1)
    incoming, address = carve(address, lanes, antennas, blocks)
    outgoing, address = carve(address, lanes, rows, blocks)
    direct, address = carve(address, 0j, rows, antennas)
    theta, address = carve(address, lanes, 1, blocks)
    trial, address = carve(address, lanes, 1, blocks)
    paths, address = carve(address, lanes, rows, blocks)
    bob, address = carve(address, lanes, 1, blocks)
    eve, address = carve(address, lanes, 1, blocks)
    effective, address = carve(address, 0j, rows, antennas)
    direction, address = carve(address, 0j, 1, antennas)
    signal, address = carve(address, 0j, 1, rows)
    matrix, address = carve(address, 0j, side, side)
    gains, address = carve(address, 0.0, 1, side)
    links, address = carve(address, 0j, 1, side)
    diagonal, address = carve(address, 0.0, 1, side)
    couplings, address = carve(address, 0.0, 1, side)
    pivots, address = carve(address, 0.0, 1, side)
    vector, address = carve(address, 0j, 1, side)
    small = Tridiagonal(matrix, gains, links, diagonal, couplings, pivots, vector)
    return Workspace(
        antennas, elements, rows, blocks, int(like.itemsize == 16), gain, incoming, outgoing,
        direct, theta, trial, paths, bob, eve, effective, direction, signal, small,
    ), address  # fmt: skip


@inlined
def abs2(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def times(z: complex, factor: float) -> complex:
    """``z * factor`` without first making the factor complex."""
    return complex(z.real * factor, z.imag * factor)


@inlined
def unit(phasors: Any) -> Any:
    return phasors * (1.0 / root(squared(phasors) + 1e-37))


@inlined
def dot(table: Any, row: int, other: Any, other_row: int, blocks: int) -> Any:
    """The sum along L of the product of two rows, unconjugated."""
    partial = table[row, 0] * other[other_row, 0]
    for block in range(1, blocks):
        partial += table[row, block] * other[other_row, block]
    return total(partial)


@inlined
def _place(table: Any, element: int) -> tuple[int, int]:
    lanes = width(zero(table))
    real = element + (element & -lanes)
    return real, real + lanes


@inlined
def put(table: Any, row: int, element: int, value: complex) -> None:
    real, imag = _place(table, element)
    reals(table)[row, real], reals(table)[row, imag] = value.real, value.imag


@inlined
def take(table: Any, element: int) -> complex:
    real, imag = _place(table, element)
    return complex(reals(table)[real], reals(table)[imag])


@inlined
def _peak_of(table: Any, first: int, last: int, blocks: int) -> float:
    """The largest part in some rows, or NaN if any is not finite."""
    largest, poison = 0.0, zero(table)
    for row in range(first, last):
        for block in range(blocks):
            largest = max(largest, peak(table[row, block]))
            poison += table[row, block] * 0.0
    return largest + total(real_part(poison * poison))


@inlined
def _rescale(table: Any, first: int, last: int, blocks: int, factor: float) -> None:
    for row in range(first, last):
        for block in range(blocks):
            table[row, block] *= factor


@helper
def load(ws: Workspace, h_ai: Any, h_ib: Any, h_ie: Any, h_ab: Any, h_ae: Any, levels: Any) -> bool:
    """Scale one sample into the workspace, as `Channels` does. False if it is invalid."""
    for antenna in range(ws.antennas):
        ws.incoming[antenna, ws.blocks - 1] = zero(ws.incoming)
        for element in range(ws.elements):
            put(ws.incoming, antenna, element, h_ai[element, antenna])
    bob, eve = math.sqrt(levels[0] / levels[1]), math.sqrt(levels[0] / levels[2])
    check = 1 / bob + 1 / eve
    for row in range(ws.rows):
        reflected, direct = (h_ie[row - 1], h_ae[row - 1]) if row else (h_ib[0], h_ab[0])
        ws.outgoing[row, ws.blocks - 1] = zero(ws.outgoing)
        for element in range(ws.elements):
            put(ws.outgoing, row, element, reflected[element])
        for antenna in range(ws.antennas):
            ws.direct[row, antenna] = times(direct[antenna], eve if row else bob)
            check += abs2(ws.direct[row, antenna])
    incoming_peak = _peak_of(ws.incoming, 0, ws.antennas, ws.blocks)
    bob_peak = bob * _peak_of(ws.outgoing, 0, 1, ws.blocks)
    eve_peak = eve * _peak_of(ws.outgoing, 1, ws.rows, ws.blocks)
    if not (levels[0] > 0 and math.isfinite(check + incoming_peak + bob_peak + eve_peak)):
        return False
    outgoing_peak = max(bob_peak, eve_peak)
    ws.gain[0] = incoming_peak * outgoing_peak
    if ws.gain[0] > 0:
        _rescale(ws.incoming, 0, ws.antennas, ws.blocks, 1 / incoming_peak)
        _rescale(ws.outgoing, 0, 1, ws.blocks, bob / outgoing_peak)
        _rescale(ws.outgoing, 1, ws.rows, ws.blocks, eve / outgoing_peak)
    return True
