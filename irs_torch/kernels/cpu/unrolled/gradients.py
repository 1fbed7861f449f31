"""The loss's gradients on their way back through a layer, and their way into the links.

A gradient follows torch's convention. The phases stay on the unit circle, so theirs is carried as
that of their angles.
"""

from typing import NamedTuple

from ..kinds import Block, BlockTable, Mask, SlotTable
from ..pipelines import helper, inlined
from ..simd.lanes import conj, imag_part, real_part
from ..simd.masks import SLOTS
from ..simd.sums import folded, totals
from ..simd.tables import carve, lane, zero
from ..transfer import OF_DIRECT, OF_INCOMING, OF_OUTGOING
from ..workspace import EVE, Workspace, arriving

# The gradient of the path a_rl is a sum of terms ``factors[r, k] * conj(vectors[k, l])``.
# The Θ step gives the first three vectors, and the W step the last, which is θ itself.
TARGET, CHANGE, EIGENVECTOR, PHASES = range(4)
# H's gradient is ``factors[:, PHASES] wᴴ + factors[:, ACROSS] vᴴ``, for the unit vector `across`.
ACROSS = 4


class Gradients(NamedTuple):
    # Along L, indexed [slot, block] or [slot, row, block].
    angles: BlockTable  # of the layer's own phases
    earlier: BlockTable  # of the phases before them, by the momentum
    update: BlockTable  # of the angles of the Θ step's result
    inverse_size: BlockTable  # of that step's target
    rise: BlockTable  # of ``f_E - μ f_B`` with each angle
    last: BlockTable  # the phases before this layer's
    vectors: BlockTable
    incoming: BlockTable  # of the raw links
    outgoing: BlockTable
    # Across the slots.
    factors: SlotTable
    narrow_factors: SlotTable  # in the data's precision, and scaled for one use
    received: SlotTable  # [row, k]: ``a @ vectors[k]``, and then ``H w`` and ``H v``
    signal: SlotTable
    direction: SlotTable
    across: SlotTable
    narrow_across: SlotTable
    direct: SlotTable
    log_amplitudes: SlotTable  # of ``ln sqrt(power / noise)``, at Bob and at Eve
    totals: SlotTable  # four real sums over the elements, indexed [quantity, slot]
    # The W step's equations.
    basis: SlotTable
    reduced: SlotTable


@inlined
def make_gradients(ws: Workspace, slots: int, address: int) -> Gradients:
    block, wide, shape = zero(ws.theta), zero(ws.direct), (slots, ws.blocks)
    axes = min(ws.rows, ws.antennas)
    angles, address = carve(address, real_part(block), shape)
    earlier, address = carve(address, real_part(block), shape)
    update, address = carve(address, real_part(block), shape)
    inverse_size, address = carve(address, real_part(block), shape)
    rise, address = carve(address, real_part(block), shape)
    last, address = carve(address, block, shape)
    vectors, address = carve(address, block, (slots, PHASES, ws.blocks))
    incoming, address = carve(address, block, (slots, ws.antennas, ws.blocks))
    outgoing, address = carve(address, block, (slots, ws.rows, ws.blocks))
    factors, address = carve(address, wide, (ws.rows, ACROSS + 1))
    narrow_factors, address = carve(address, zero(ws.factors), (ws.rows, ACROSS + 1))
    received, address = carve(address, wide, (ws.rows, ACROSS + 1))
    signal, address = carve(address, wide, (ws.rows,))
    direction, address = carve(address, wide, (ws.antennas,))
    across, address = carve(address, wide, (ws.antennas,))
    narrow_across, address = carve(address, zero(ws.factors), (ws.antennas,))
    direct, address = carve(address, wide, (ws.rows, ws.antennas))
    log_amplitudes, address = carve(address, real_part(wide), (2,))
    sums, address = carve(address, folded(real_part(block)), (4, SLOTS))
    basis, address = carve(address, wide, (axes, ws.antennas))
    reduced, address = carve(address, wide, (ws.rows, axes))
    return Gradients(
        angles=angles,
        earlier=earlier,
        update=update,
        inverse_size=inverse_size,
        rise=rise,
        last=last,
        vectors=vectors,
        incoming=incoming,
        outgoing=outgoing,
        factors=factors,
        narrow_factors=narrow_factors,
        received=received,
        signal=signal,
        direction=direction,
        across=across,
        narrow_across=narrow_across,
        direct=direct,
        log_amplitudes=log_amplitudes,
        totals=sums,
        basis=basis,
        reduced=reduced,
    )


@inlined
def through_the_paths(ws: Workspace, back: Gradients, slots: Mask) -> None:
    """Set `direction` to what the Θ step's terms give it, by ``a = R * (G w)``."""
    for row in range(ws.rows):
        for k in range(PHASES):
            back.narrow_factors[row, k] = back.factors[row, k] * ws.gains[min(row, EVE)]
    for slot in slots:
        for antenna in range(ws.antennas):
            ws.sums[antenna, slot] = 0.0
        for block in range(ws.blocks):
            field = zero(ws.theta)
            for row in range(ws.rows):
                field += conj(ws.outgoing[slot, row, block]) * _of_path(back, slot, row, block)
            for antenna in range(ws.antennas):
                ws.sums[antenna, slot] += folded(conj(ws.incoming[slot, antenna, block]) * field)
    for antenna in range(ws.antennas):
        back.direction[antenna] = totals(ws.sums, antenna)


@inlined
def into_the_angles(ws: Workspace, back: Gradients, slots: Mask) -> None:
    """Add what H's gradient gives `angles`."""
    for antenna in range(ws.antennas):
        ws.factors[antenna] = ws.direction[antenna]
        back.narrow_across[antenna] = back.across[antenna]
    for row in range(ws.rows):
        for k in (PHASES, ACROSS):
            back.narrow_factors[row, k] = conj(back.factors[row, k]) * ws.gains[min(row, EVE)]
    for slot in slots:
        for block in range(ws.blocks):
            along = across = zero(ws.theta)
            for row in range(ws.rows):
                outgoing = ws.outgoing[slot, row, block]
                along += outgoing * lane(back.narrow_factors, (row, PHASES), slot)
                across += outgoing * lane(back.narrow_factors, (row, ACROSS), slot)
            term = along * arriving(ws, slot, block) + across * _across(ws, back, slot, block)
            back.angles[slot, block] -= imag_part(term * ws.trial[slot, block])


@helper
def into_the_outgoing_links(ws: Workspace, back: Gradients, slots: Mask) -> None:
    _scale_factors(ws, back, OF_OUTGOING)
    for slot in slots:
        for block in range(ws.blocks):
            turned, field = conj(ws.trial[slot, block]), conj(arriving(ws, slot, block))
            across = turned * conj(_across(ws, back, slot, block))
            for row in range(ws.rows):
                path = _of_path(back, slot, row, block)
                path += turned * lane(back.narrow_factors, (row, PHASES), slot)
                back.outgoing[slot, row, block] += path * field + across * lane(
                    back.narrow_factors, (row, ACROSS), slot
                )


@helper
def into_the_incoming_link(ws: Workspace, back: Gradients, slots: Mask) -> None:
    _scale_factors(ws, back, OF_INCOMING)
    for slot in slots:
        for block in range(ws.blocks):
            turned = conj(ws.trial[slot, block])
            along = across = zero(ws.theta)
            for row in range(ws.rows):
                outgoing = conj(ws.outgoing[slot, row, block])
                path = _of_path(back, slot, row, block)
                path += turned * lane(back.narrow_factors, (row, PHASES), slot)
                along += outgoing * path
                across += outgoing * lane(back.narrow_factors, (row, ACROSS), slot)
            across *= turned
            for antenna in range(ws.antennas):
                back.incoming[slot, antenna, block] += (
                    along * lane(ws.factors, antenna, slot).conjugate()
                    + across * lane(back.narrow_across, antenna, slot).conjugate()
                )


@inlined
def into_the_direct_links_and_powers(ws: Workspace, back: Gradients) -> None:
    """A receiver's amplitude scales its rows of a and H, so their gradients give its own."""
    for row in range(ws.rows):
        amplitude = ws.scales[OF_DIRECT, min(row, EVE)]
        along, across = back.factors[row, PHASES] * amplitude, back.factors[row, ACROSS] * amplitude
        for antenna in range(ws.antennas):
            back.direct[row, antenna] += along * conj(ws.direction[antenna]) + across * conj(
                back.across[antenna]
            )
        for k in range(ACROSS + 1):
            overlap = conj(back.factors[row, k]) * back.received[row, k]
            back.log_amplitudes[min(row, EVE)] += real_part(overlap)


@inlined
def _scale_factors(ws: Workspace, back: Gradients, link: int) -> None:
    for row in range(ws.rows):
        for k in range(ACROSS + 1):
            back.narrow_factors[row, k] = back.factors[row, k] * ws.scales[link, min(row, EVE)]


@inlined
def _of_path(back: Gradients, slot: int, row: int, block: int) -> Block:
    """The Θ step's terms."""
    found = conj(back.vectors[slot, 0, block]) * lane(back.narrow_factors, (row, 0), slot)
    for k in range(1, PHASES):
        found += conj(back.vectors[slot, k, block]) * lane(back.narrow_factors, (row, k), slot)
    return found


@inlined
def _across(ws: Workspace, back: Gradients, slot: int, block: int) -> Block:
    """A block of ``G v``."""
    field = ws.incoming[slot, 0, block] * lane(back.narrow_across, 0, slot)
    for antenna in range(1, ws.antennas):
        field += ws.incoming[slot, antenna, block] * lane(back.narrow_across, antenna, slot)
    return field
