"""Moving a sample into a slot, keeping its progress, and moving its answer out."""

import math

import numpy as np

from .kinds import Array, Arrays, BlockTable, Mask, SlotTable, Wide
from .pipelines import helper, inlined
from .simd.lanes import absolute, imag_part, larger, real_part, squared
from .simd.masks import where
from .simd.sums import peak, total
from .simd.tables import (
    BLOCK_BYTES,
    PARTS,
    gather,
    lane,
    prefetch,
    put,
    set_lane,
    wide_part,
    width,
    zero,
)
from .workspace import BOB, EVE, Workspace

# In `scales`, for Bob and for Eve: the factor from a raw link to its share of H. That of h_ai
# includes the scale of the outgoing link, and the other way round.
OF_DIRECT, OF_OUTGOING, OF_INCOMING = range(3)
_EXPONENT_BITS = 0x7FF << 52
_LINE_BYTES, _MOST_LINES = 64, 16


@inlined
def _first(array: Array, sample: int) -> int:
    """The flat index of a sample's matrix. An array that the batch shares has only one."""
    return sample * array.shape[1] * array.shape[2] if array.shape[0] > 1 else 0


@helper
def load_row(
    table: BlockTable, row: tuple[int, ...], array: Array, first: int, stride: int, count: int
) -> None:
    """Fill ``table[*row]`` with `count` entries of `array`, and then zeros."""
    whole, rest = count // width(table), count % width(table)
    for block in range(whole):
        table[(*row, block)] = gather(table, array, first + block * width(table) * stride, stride)
    if rest:
        table[(*row, whole)] = 0.0
        for offset in range(rest):
            entry = array.flat[first + (whole * width(table) + offset) * stride]
            set_lane(table, (*row, whole), offset, entry)


@inlined
def _load_rows(
    ws: Workspace,
    table: BlockTable,
    slot: int,
    top: int,
    array: Array,
    sample: int,
    transposed: bool,
) -> float:
    """Copy a link to the rows from `top`, over a power of two, which loses nothing.

    Returns that power: 0 for a blocked link, and NaN if an entry is not finite.
    """
    rows = array.shape[2] if transposed else array.shape[1]
    row_stride, stride = (1, rows) if transposed else (ws.elements, 1)
    largest = poison = real_part(zero(table))
    for row in range(rows):
        first = _first(array, sample) + row * row_stride
        load_row(table, (slot, top + row), array, first, stride, ws.elements)
        for block in range(ws.blocks):
            entries = table[slot, top + row, block]
            largest = larger(largest, larger(absolute(entries), absolute(imag_part(entries))))
            poison += real_part(entries) * 0.0 + imag_part(entries) * 0.0
    size = peak(largest)
    floored = np.float64(max(size, 1e-300 if ws.double else 1e-37))
    power = np.int64(floored.view(np.int64) & _EXPONENT_BITS).view(np.float64)
    for row in range(top, top + rows):
        for block in range(ws.blocks):
            table[slot, row, block] *= 1 / power
    return (power if size > 0 else 0.0) + total(poison)


@inlined
def load(ws: Workspace, slot: int, links: Arrays, powers: Array, sample: int) -> bool:
    """Scale one sample into a slot, as `ScaledChannels` does. False if it is invalid."""
    h_ai, h_ib, h_ie, h_ab, h_ae = links
    power = powers[sample, 0]
    bob, eve = math.sqrt(power / powers[sample, 1]), math.sqrt(power / powers[sample, 2])
    incoming = _load_rows(ws, ws.incoming, slot, 0, h_ai, sample, True)
    check = complex(0, 1 / bob + 1 / eve)
    for receiver, link, amplitude in ((BOB, h_ib, bob), (EVE, h_ie, eve)):
        outgoing = _load_rows(ws, ws.outgoing, slot, receiver, link, sample, False)
        set_lane(ws.gains, receiver, slot, incoming * amplitude * outgoing)
        set_lane(ws.scales, (OF_DIRECT, receiver), slot, amplitude)
        set_lane(ws.scales, (OF_OUTGOING, receiver), slot, amplitude * incoming)
        set_lane(ws.scales, (OF_INCOMING, receiver), slot, amplitude * outgoing)
        check += incoming * amplitude * outgoing
    for row in range(ws.rows):
        link, scale = (h_ae, eve) if row else (h_ab, bob)
        for antenna in range(ws.antennas):
            entry = link[sample if len(link) > 1 else 0, max(row - 1, 0), antenna] * scale
            set_lane(ws.direct, (row, antenna), slot, entry)
            check += entry
    return power > 0 and math.isfinite(check.real + check.imag)


@inlined
def warm_up(ws: Workspace, links: Arrays, theta: Array, sample: int) -> None:
    """Fetch a later sample's memory meanwhile. The processor keeps up with long ones by itself."""
    step = width(ws.theta) * _LINE_BYTES // (2 * BLOCK_BYTES)
    for link in links:
        for entry in range(0, min(link.shape[1] * link.shape[2], _MOST_LINES * step), step):
            prefetch(link, _first(link, sample) + entry)
    for entry in range(0, min(theta.shape[1], _MOST_LINES * step), step):
        prefetch(theta, sample * theta.shape[1] + entry)


@helper
def load_start(ws: Workspace, slot: int, start: Array, sample: int) -> bool:
    load_row(ws.trial, (slot,), start, _first(start, sample), 1, ws.elements)
    check = 0.0
    for block in range(ws.blocks):
        check += total(squared(ws.trial[slot, block]))
    return math.isfinite(check)


@inlined
def store_row(ws: Workspace, table: BlockTable, row: tuple[int, ...], array: Array) -> None:
    """Write the elements of ``table[*row]`` to the first entries of a contiguous array."""
    for block in range(ws.blocks):
        element = block * width(table)
        if element + width(table) <= ws.elements:
            put(array, element, table[(*row, block)])
        else:
            for offset in range(ws.elements - element):
                array[element + offset] = lane(table, (*row, block), offset)


@inlined
def report(
    ws: Workspace, slot: int, beam: SlotTable, power: float, theta: Array, w: Array
) -> float:
    """Write `theta` and the full-power `w`, and return their signed rate in double precision.

    `beam` holds the unit beamformer, and after it Bob's signal, which is turned to be real.
    """
    received = lane(beam, ws.antennas, slot)
    size = math.sqrt(received.real**2 + received.imag**2)
    turn = received.conjugate() * (1 / size) if size > 1e-150 else 1 + 0j
    for antenna in range(ws.antennas):
        w[antenna] = lane(beam, antenna, slot) * (turn * math.sqrt(power))
    store_row(ws, ws.theta, (slot,), theta)

    for block in range(ws.blocks):
        for part in range(PARTS):
            field = wide_part(ws.incoming, (slot, 0, block), part) * w[0]
            for antenna in range(1, ws.antennas):
                field += wide_part(ws.incoming, (slot, antenna, block), part) * w[antenna]
            ws.leaving[block, part] = field * wide_part(ws.theta, (slot, block), part)
    bob = eve = 0.0
    for row in range(ws.rows):
        reflected, signal = zero(ws.leaving), 0j
        for block in range(ws.blocks):
            for part in range(PARTS):
                outgoing = wide_part(ws.outgoing, (slot, row, block), part)
                reflected += ws.leaving[block, part] * outgoing
        for antenna in range(ws.antennas):
            signal += lane(ws.direct, (row, antenna), slot) * w[antenna]
        signal += total(reflected) * lane(ws.gains, min(row, EVE), slot)
        snr = (signal.real**2 + signal.imag**2) / power
        bob, eve = (bob, eve + snr) if row else (snr, eve)
    rate = math.log1p(abs(bob - eve) / (1 + min(bob, eve))) / math.log(2)
    return rate if bob >= eve else -rate


@inlined
def keep(ws: SlotTable, beam: SlotTable, slots: Mask) -> None:
    """Make the trial, and its beam, the current point."""
    for slot in slots:
        for block in range(ws.blocks):
            ws.theta[slot, block] = ws.trial[slot, block]
    for antenna in range(ws.antennas):
        beam[antenna] = where(slots, ws.direction[antenna], beam[antenna])
    beam[ws.antennas] = where(slots, ws.signal[0], beam[ws.antennas])


@inlined
def bits_gained(
    scratch: SlotTable, slots: Mask, bob: Wide, eve: Wide, new_bob: Wide, new_eve: Wide
) -> Wide:
    """The rise in the objective between two pairs of SNRs. Small ones need no logarithm."""
    after, before = (1.0 + new_bob) * (1.0 + eve), (1.0 + bob) * (1.0 + new_eve)
    z = ((new_bob - bob) + (eve - new_eve) + (new_bob * eve - bob * new_eve)) / (after + before)
    series = z * z * (1 / 13) + 1 / 11
    for order in (9, 7, 5, 3, 1):
        series = z * z * series + 1 / order
    scratch[0], scratch[1], scratch[2] = 2.0 * z * series, after, before
    for slot in slots & (absolute(z) > 0.07):
        set_lane(scratch, 0, slot, math.log(lane(scratch, 1, slot) / lane(scratch, 2, slot)))
    return scratch[0] * (1 / math.log(2))
