"""Moving a sample into scratch memory, and its answer out."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import triton
import triton.language as tl

from .algebra import (
    Many,
    Pair,
    Real,
    abs2,
    add_product,
    add_scaled,
    conj,
    multiply,
    narrow,
    phase_of,
    repeated,
    scale,
    widen,
    zero,
)
from .lanes import lane, largest, real_total, spread, total
from .memory import load, read, store, write
from .workspace import Workspace

_BITS_PER_NAT = tl.constexpr(1 / math.log(2))


class Channel(NamedTuple):
    """The sample that a lane works on."""

    sample: Real
    exists: Real  # False in the lanes past the batch's end
    valid: Real
    power: Real
    noises: Pair  # Bob's and Eve's, like the next two
    amplitudes: Pair  # sqrt(power / noise)
    outgoing: Pair  # the factors that were taken out of the links
    incoming: Real


def entry_point(function: Callable[..., None]) -> Any:
    """A kernel with no argument specialised, so that the binary that was checked is what runs."""
    *names, _ = inspect.signature(function).parameters
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def load_pair(pointer: Real, index: Real, mask: Real) -> Pair:
    return load(pointer + 2 * index, mask), load(pointer + 2 * index + 1, mask)


@triton.jit
def store_pair(pointer: Real, index: Real, z: Pair, mask: Real) -> None:
    store(pointer + 2 * index, z[0], mask)
    store(pointer + 2 * index + 1, z[1], mask)


@triton.jit
def element_at(offset: Real, S: tl.constexpr) -> Real:
    return offset // S.stride * S.lanes + lane(S)


@triton.jit
def copy_rows(
    ws: Workspace,
    first: tl.constexpr,
    count: tl.constexpr,
    link: Real,
    row_step: Real,
    element_step: Real,
    exists: Real,
    S: tl.constexpr,
) -> tuple[Real, Real]:
    """Copy a link, padded with zeros. Returns its peak, and 0 if it is finite or else NaN."""
    peak, poison = zero(tl.float32)
    for offset in range(0, ws.end, S.stride):
        element = element_at(offset, S)
        for row in range(count):
            z = load_pair(
                link, row * row_step + element * element_step, exists & (element < ws.elements)
            )
            write(ws.scratch + offset, first + 2 * row, z)
            peak = tl.maximum(peak, tl.maximum(tl.abs(z[0]), tl.abs(z[1])))
            poison += z[0] * 0 + z[1] * 0
    return largest(peak, S), real_total(poison, S)


@triton.jit
def _copy_scaled(
    ws: Workspace,
    first: tl.constexpr,
    count: tl.constexpr,
    link: Real,
    row_step: Real,
    element_step: Real,
    exists: Real,
    S: tl.constexpr,
) -> Real:
    """Copy a link over a power of two, which loses nothing.

    Returns that power: 0 for a blocked link, and NaN if an entry is not finite.
    """
    peak, poison = copy_rows(ws, first, count, link, row_step, element_step, exists, S)
    exponent = tl.minimum(tl.maximum(peak, 1e-37), 1e37).to(tl.int32, bitcast=True) & 0x7F800000
    inverse = (0x7F000000 - exponent).to(tl.float32, bitcast=True)
    for offset in range(0, ws.end, S.stride):
        block = ws.scratch + offset
        for row in range(first, first + 2 * count, 2):
            write(block, row, scale(read(block, row), inverse))
    return (tl.where(peak > 0, exponent.to(tl.float32, bitcast=True), 0.0) + poison).to(tl.float64)


@triton.jit
def _of_sample(pointer: Real, size: Real, sample: Real, shared: Real) -> Real:
    return pointer + sample * tl.where(shared != 0, 0, size)


@triton.jit
def open_channel(
    links: Many,
    levels: Many,
    memory: Real,
    shared: Real,
    count: Real,
    elements: Real,
    S: tl.constexpr,
) -> tuple[Workspace, Channel]:
    """Scale this lane's sample as `ScaledChannels` does. An invalid one keeps its NaN to itself.

    Bit k of `shared` says that the batch shares input k: a link, a power, or the start.
    """
    warp = tl.program_id(0).to(tl.int64)
    sample = warp * (32 // S.lanes) + tl.arange(0, 32) // S.lanes
    exists = sample < count
    h_ai = _of_sample(links[0], 2 * elements * S.antennas, sample, shared & 1)
    h_ib = _of_sample(links[1], 2 * elements, sample, shared & 2)
    h_ie = _of_sample(links[2], 2 * elements * (S.rows - 1), sample, shared & 4)
    h_ab = _of_sample(links[3], 2 * S.antennas, sample, shared & 8)
    h_ae = _of_sample(links[4], 2 * S.antennas * (S.rows - 1), sample, shared & 16)
    powers = ()
    for k in tl.static_range(3):
        powers += (
            load(_of_sample(levels[k], 1, sample, shared & (32 << k)), exists).to(tl.float64),
        )
    scratch = memory + warp * tl.cdiv(elements, S.lanes) * S.stride + tl.arange(0, 32)
    bob, eve = tl.sqrt(powers[0] / powers[1]), tl.sqrt(powers[0] / powers[2])
    has_antenna = exists & (lane(S) < S.antennas)
    direct = (scale(widen(load_pair(h_ab, lane(S), has_antenna)), bob),)
    check = abs2(direct[0]) + 1 / bob + 1 / eve
    for row in tl.static_range(1, S.rows):
        direct += (
            scale(widen(load_pair(h_ae, (row - 1) * S.antennas + lane(S), has_antenna)), eve),
        )
        check += abs2(direct[row])
    ws = Workspace(scratch, tl.cdiv(elements, S.lanes) * S.stride, elements, bob, eve, direct)
    incoming = _copy_scaled(ws, S.incoming, S.antennas, h_ai, 1, S.antennas, exists, S)
    outgoing = (
        _copy_scaled(ws, S.outgoing, 1, h_ib, elements, 1, exists, S),
        _copy_scaled(ws, S.outgoing + 2, S.rows - 1, h_ie, elements, 1, exists, S),
    )
    bob_gain, eve_gain = bob * (incoming * outgoing[0]), eve * (incoming * outgoing[1])
    valid = exists & (powers[0] > 0) & (real_total(check + bob_gain + eve_gain, S) * 0 == 0)
    noises = powers[1], powers[2]
    return (
        Workspace(scratch, ws.end, elements, bob_gain, eve_gain, direct),
        Channel(sample, exists, valid, powers[0], noises, (bob, eve), outgoing, incoming),
    )


@triton.jit
def load_start(ws: Workspace, channel: Channel, start: Real, shared: Real, S: tl.constexpr) -> Real:
    """Copy the first phases, and say whether they are finite."""
    given = _of_sample(start, 2 * ws.elements, channel.sample, shared & 256)
    return copy_rows(ws, S.phases, 1, given, 0, 1, channel.exists, S)[1] == 0


@triton.jit
def store_row(ws: Workspace, row: Real, target: Real, mask: Real, S: tl.constexpr) -> None:
    for offset in range(0, ws.end, S.stride):
        element = element_at(offset, S)
        store_pair(target, element, read(ws.scratch + offset, row), mask & (element < ws.elements))


@triton.jit
def report(
    ws: Workspace,
    phases: Real,
    direction: Pair,
    received: Pair,
    power: Real,
    theta: Real,
    w: Real,
    exists: Real,
    S: tl.constexpr,
) -> Real:
    """Store `theta` and the full-power `w`, and return their signed rate in double precision.

    `received` is Bob's signal under `direction`, and is turned to be real.
    """
    sent = narrow(scale(multiply(direction, conj(phase_of(received))), tl.sqrt(power)))
    store_pair(w, lane(S), sent, exists & (lane(S) < S.antennas))
    beam, reflected = spread(sent, S.antennas, S), repeated(zero(tl.float64), S.rows)
    for offset in range(0, ws.end, S.stride):
        block, element = ws.scratch + offset, element_at(offset, S)
        phasor, field = read(block, phases), zero(tl.float64)
        store_pair(theta, element, phasor, exists & (element < ws.elements))
        for antenna in tl.static_range(S.antennas):
            field = add_product(
                field, widen(read(block, S.incoming + 2 * antenna)), widen(beam[antenna])
            )
        reflected = _add_outgoing(reflected, block, multiply(field, widen(phasor)), S)
    bob, eve = zero(tl.float64)
    for row in tl.static_range(S.rows):
        direct = multiply(ws.direct[row], widen(sent))
        energy = abs2(
            total(add_scaled(direct, reflected[row], ws.eve_gain if row else ws.bob_gain), S)
        )
        bob, eve = (bob, eve + energy) if row else (energy, eve)
    return bits_between(power + bob, power + eve, bob - eve, tl.float64)


@triton.jit
def _add_outgoing(sums: Many, block: Real, field: Pair, S: tl.constexpr) -> Many:
    added = ()
    for row in tl.static_range(S.rows):
        added += (add_product(sums[row], field, widen(read(block, S.outgoing + 2 * row))),)
    return added


@triton.jit
def bits_between(after: Real, before: Real, difference: Real, dtype: tl.constexpr) -> Real:
    """``log2(after / before)``, to the relative accuracy of `dtype` however close the two are."""
    ratio = (tl.abs(difference) / tl.minimum(after, before)).to(dtype)
    # The quotient cancels the rounding of 1 + ratio.
    rounded = (1 + ratio) - 1
    nats = tl.where(rounded > 0, tl.log(1 + ratio) * (ratio / rounded), ratio)
    return tl.where(difference >= 0, nats, -nats) * _BITS_PER_NAT
