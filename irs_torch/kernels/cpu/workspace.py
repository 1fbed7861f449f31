"""A thread's channels in their working form, and its scratch space."""

from typing import NamedTuple

from ...common.tuning import pairs_kept
from .kinds import Array, Block, BlockTable, SlotTable
from .pipelines import inlined
from .simd.lanes import inverse_root, real_part, squared, widen
from .simd.masks import SLOTS
from .simd.sums import folded
from .simd.tables import (
    BLOCK_BYTES,
    PARTS,
    carve,
    first_address,
    lane,
    wide_part,
    width,
    zero_block,
    zero_slots,
)

BOB, EVE = 0, 1


class Tridiagonal(NamedTuple):
    """A small Hermitian matrix per slot, and its reduction."""

    matrix: SlotTable
    gains: SlotTable
    links: SlotTable
    diagonal: SlotTable
    couplings: SlotTable
    pivots: SlotTable
    vector: SlotTable


class Workspace(NamedTuple):
    """The fields of `ScaledChannels`, `Beam` and `Subproblem`. Bob and Eve have a gain each."""

    antennas: int
    elements: int
    rows: int
    blocks: int
    double: int  # 1 for complex128 data: the index into the tuning pairs
    # Along L, indexed [slot, row, block] or [slot, block].
    incoming: BlockTable
    outgoing: BlockTable
    paths: BlockTable
    theta: BlockTable
    trial: BlockTable
    leaving: (
        BlockTable  # of one slot, indexed [block, part]: the reflected wave, in double precision
    )
    # Partial sums on their way from a slot to all slots, indexed [quantity, slot].
    sums: BlockTable
    real_sums: BlockTable
    # Factors on their way back, in the data's precision.
    factors: SlotTable
    row_weights: SlotTable
    real_factors: SlotTable
    # Across the slots.
    gains: SlotTable
    scales: SlotTable  # what `load` took out of the links: see `transfer`
    direct: SlotTable
    effective: SlotTable
    direction: SlotTable
    signal: SlotTable
    small: Tridiagonal


def scratch_bytes(antennas: int, elements: int, rows: int, itemsize: int) -> tuple[int, int]:
    """Room for a `Workspace` and any one method's tables: per slot, and whatever the slots."""
    blocks = -(-elements * itemsize // (2 * BLOCK_BYTES))
    side = max(antennas + 1, 2 * rows) + 4
    per_slot = 2 * BLOCK_BYTES * blocks * (antennas + 3 * rows + pairs_kept(rows - 1) + 6)
    across = 16 * SLOTS * (3 * side**2 + SLOTS * (rows + 1) * side)
    return per_slot, across + 4 * BLOCK_BYTES * blocks


@inlined
def make_workspace(
    memory: Array, like: Array, slots: int, antennas: int, elements: int, rows: int
) -> tuple[Workspace, int]:
    """A workspace in `memory`, as precise as the array `like`, and the first address after it."""
    address = first_address(memory)
    block, narrow = zero_block(like), zero_slots(like)
    wide, real = widen(narrow), real_part(widen(narrow))
    side = max(antennas + 1, rows)
    probe, _ = carve(address, block, (1,))
    blocks = (elements + width(probe) - 1) // width(probe)
    incoming, address = carve(address, block, (slots, antennas, blocks))
    outgoing, address = carve(address, block, (slots, rows, blocks))
    paths, address = carve(address, block, (slots, rows, blocks))
    theta, address = carve(address, block, (slots, blocks))
    trial, address = carve(address, block, (slots, blocks))
    leaving, address = carve(address, wide_part(probe, 0, 0), (blocks, PARTS))
    sums, address = carve(address, folded(block), (rows * side, SLOTS))
    real_sums, address = carve(address, folded(real_part(block)), (2 * rows, SLOTS))
    factors, address = carve(address, narrow, (side,))
    row_weights, address = carve(address, narrow, (rows,))
    real_factors, address = carve(address, real_part(narrow), (2 * rows,))
    gains, address = carve(address, real, (2,))
    scales, address = carve(address, real, (3, 2))
    direct, address = carve(address, wide, (rows, antennas))
    effective, address = carve(address, wide, (rows, antennas))
    direction, address = carve(address, wide, (antennas,))
    signal, address = carve(address, wide, (rows,))
    matrix, address = carve(address, wide, (side, side))
    reflection_gains, address = carve(address, real, (side,))
    links, address = carve(address, wide, (side,))
    diagonal, address = carve(address, real, (side,))
    couplings, address = carve(address, real, (side,))
    pivots, address = carve(address, real, (side,))
    vector, address = carve(address, wide, (side,))
    small = Tridiagonal(
        matrix=matrix,
        gains=reflection_gains,
        links=links,
        diagonal=diagonal,
        couplings=couplings,
        pivots=pivots,
        vector=vector,
    )
    return Workspace(
        antennas=antennas,
        elements=elements,
        rows=rows,
        blocks=blocks,
        double=int(like.itemsize == 16),
        incoming=incoming,
        outgoing=outgoing,
        paths=paths,
        theta=theta,
        trial=trial,
        leaving=leaving,
        sums=sums,
        real_sums=real_sums,
        factors=factors,
        row_weights=row_weights,
        real_factors=real_factors,
        gains=gains,
        scales=scales,
        direct=direct,
        effective=effective,
        direction=direction,
        signal=signal,
        small=small,
    ), address


@inlined
def to_unit_modulus(phasors: Block) -> Block:
    return phasors * inverse_root(squared(phasors) + 1e-37)


@inlined
def turned(phasors: Block, step: Block) -> Block:
    """By ``2 atan(step / 2)``."""
    half_turn = step * 0.5j + 1.0
    return to_unit_modulus(phasors * (half_turn * half_turn))


@inlined
def arriving(ws: Workspace, slot: int, block: int) -> Block:
    """A block of ``G w``, for the beam in `factors`."""
    field = ws.incoming[slot, 0, block] * lane(ws.factors, 0, slot)
    for antenna in range(1, ws.antennas):
        field += ws.incoming[slot, antenna, block] * lane(ws.factors, antenna, slot)
    return field
