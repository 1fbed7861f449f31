"""One channel's working form, read a block of elements at a time so that any L fits."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from .algebra import (
    Pair,
    Tile,
    add,
    as_column,
    as_row,
    cast,
    conj,
    load,
    multiply,
    scale,
    times_adjoint,
    total,
)


class Sizes(NamedTuple):
    """Compile-time sizes. Tiles are padded with zeros to powers of two."""

    antennas: Any
    elements: Any
    rows: Any
    antenna_tile: Any
    element_tile: Any
    row_tile: Any


class Channel(NamedTuple):
    incoming: Tile  # pointers to (N, L),
    outgoing: Tile  # (1 + M, L),
    direct: Tile  # (1 + M, N)
    theta: Tile  # and (L,)
    gain: Tile


@triton.jit
def element_block(start: Tile, sizes: Sizes) -> tuple[Tile, Tile]:
    """The indices of a block of elements, and which of them exist."""
    index = start + tl.arange(0, sizes.element_tile)
    return index, index < sizes.elements


@triton.jit
def load_hops(channel: Channel, start: Tile, sizes: Sizes) -> tuple[Pair, Pair]:
    index, exists = element_block(start, sizes)
    antenna, row = tl.arange(0, sizes.antenna_tile)[:, None], tl.arange(0, sizes.row_tile)[:, None]
    incoming = load(
        channel.incoming,
        antenna * sizes.elements + index[None, :],
        (antenna < sizes.antennas) & exists[None, :],
    )
    outgoing = load(
        channel.outgoing,
        row * sizes.elements + index[None, :],
        (row < sizes.rows) & exists[None, :],
    )
    return incoming, outgoing


@triton.jit
def effective_channel(channel: Channel, sizes: Sizes) -> Pair:
    """``H(theta)`` in double precision."""
    blank = tl.zeros((sizes.row_tile, sizes.antenna_tile), tl.float32)
    reflected = blank, blank
    for start in range(0, sizes.elements, sizes.element_tile):
        incoming, outgoing = load_hops(channel, start, sizes)
        index, exists = element_block(start, sizes)
        turned = multiply(outgoing, as_row(load(channel.theta, index, exists)))
        reflected = add(reflected, times_adjoint(turned, conj(incoming)))
    row, antenna = tl.arange(0, sizes.row_tile)[:, None], tl.arange(0, sizes.antenna_tile)[None, :]
    direct = load(
        channel.direct,
        row * sizes.antennas + antenna,
        (row < sizes.rows) & (antenna < sizes.antennas),
    )
    return add(direct, scale(cast(reflected, tl.float64), channel.gain))


@triton.jit
def element_paths(channel: Channel, direction: Pair, start: Tile, sizes: Sizes) -> Pair:
    """A block of ``a / gain = R * (G w)``."""
    incoming, outgoing = load_hops(channel, start, sizes)
    return multiply(outgoing, as_row(total(multiply(incoming, as_column(direction)), 0)))
