"""The backward pass."""

import math
from collections.abc import Callable

from ..beamformer import beam_step
from ..kinds import Array, Arrays, Mask, SlotTable, Wide
from ..pipelines import helper, inlined
from ..sharing import claim, is_stopped
from ..simd.lanes import conj, imag_part, inverse_root, real_part, squared
from ..simd.masks import mask_of, where
from ..simd.sums import total
from ..simd.tables import carve, lane, set_lane, width, zero
from ..transfer import load, load_row, store_row
from ..workspace import BOB, EVE, Workspace, make_workspace
from .beamformer import beam_step_back
from .gradients import (
    PHASES,
    Gradients,
    into_the_angles,
    into_the_direct_links_and_powers,
    into_the_incoming_link,
    into_the_outgoing_links,
    make_gradients,
    through_the_paths,
)
from .phase import FURTHER, MOMENTUM, phase_step_back

_OF_OBJECTIVE, _ROOT, _EIGENVALUE, _OF_AMPLITUDE = range(4)


def kernel_source(fingerprint: int) -> Callable[..., int]:
    def run_layers_back(
        h_ai: Array,
        h_ib: Array,
        h_ie: Array,
        h_ab: Array,
        h_ae: Array,
        powers: Array,
        steps: Array,
        tape: Array,
        grad_theta: Array,
        grad_w: Array,
        grad_history: Array,
        grad_ai: Array,
        grad_ib: Array,
        grad_ie: Array,
        grad_ab: Array,
        grad_ae: Array,
        grad_powers: Array,
        grad_start: Array,
        grad_steps: Array,
        queue: Array,
        permit: Array,
        slots: int,
        memory: Array,
    ) -> int:
        """An empty gradient is not given, or not wanted. Those of invalid samples stay zero."""
        count, layers, elements = len(tape), tape.shape[1] - 1, tape.shape[2] - 1
        ws, address = make_workspace(
            memory, tape, slots, h_ai.shape[2], elements, 1 + h_ie.shape[1]
        )
        scalars, address = carve(address, zero(ws.gains), (4,))
        back = make_gradients(ws, slots, address)
        while True:
            first, busy = claim(queue, permit, slots), mask_of(0)
            if first >= count:
                return fingerprint
            for slot in range(min(slots, count - first)):
                if math.isfinite(tape[first + slot, layers, elements].real):
                    load(ws, slot, (h_ai, h_ib, h_ie, h_ab, h_ae), powers, first + slot)
                    busy |= mask_of(1 << slot)
            _forget(ws, back, busy)

            for layer in range(layers, -1, -1):
                if is_stopped(permit):
                    return fingerprint
                for slot in busy:
                    sample = first + slot
                    _recall(ws, back, slot, tape[sample], layer, scalars)
                    set_lane(scalars, _OF_OBJECTIVE, slot, grad_history[sample, layer])
                snrs = beam_step(ws, busy)
                if layer == layers:
                    _from_the_phases(ws, back, busy, first, grad_theta)
                    scalars[_OF_AMPLITUDE] = _from_the_beam(ws, back, busy, first, grad_w, powers)
                else:
                    step = (steps[layer, 0], steps[layer, 1]) if steps.size else (0.0, 0.0)
                    phase_step_back(
                        ws, back, busy, snrs, scalars[_ROOT], scalars[_EIGENVALUE], step
                    )
                    through_the_paths(ws, back, busy)
                    for slot in busy if grad_steps.size else mask_of(0):
                        grad_steps[first + slot, layer, 0] = total(back.totals[FURTHER, slot])
                        grad_steps[first + slot, layer, 1] = total(back.totals[MOMENTUM, slot])
                beam_step_back(ws, back, snrs, scalars[_OF_OBJECTIVE])
                into_the_angles(ws, back, busy)
                if grad_ai.size:
                    into_the_incoming_link(ws, back, busy)
                if grad_ib.size or grad_ie.size:
                    into_the_outgoing_links(ws, back, busy)
                if grad_ab.size or grad_ae.size or grad_powers.size:
                    into_the_direct_links_and_powers(ws, back)

            for slot in busy:
                sample = first + slot
                _store_links(ws, back, slot, sample, (grad_ai, grad_ib, grad_ie, grad_ab, grad_ae))
                if grad_powers.size:
                    bob, eve = (
                        lane(back.log_amplitudes, BOB, slot),
                        lane(back.log_amplitudes, EVE, slot),
                    )
                    sent = bob + eve + lane(scalars, _OF_AMPLITUDE, slot)
                    for k, grad_logarithm in enumerate((sent, -bob, -eve)):
                        grad_powers[sample, k] = grad_logarithm / (2 * powers[sample, k])
                if grad_start.size:
                    for block in range(ws.blocks):
                        turn = back.angles[slot, block] + back.earlier[slot, block]
                        ws.theta[slot, block] = ws.trial[slot, block] * turn * 1j
                    store_row(ws, ws.theta, (slot,), grad_start[sample])

    return run_layers_back


@inlined
def _forget(ws: Workspace, back: Gradients, slots: Mask) -> None:
    """The closing W step has no Θ step after it, so those terms are zero."""
    for slot in slots:
        for block in range(ws.blocks):
            back.angles[slot, block] = back.earlier[slot, block] = 0.0
            for k in range(PHASES):
                back.vectors[slot, k, block] = 0.0
            for antenna in range(ws.antennas):
                back.incoming[slot, antenna, block] = 0.0
            for row in range(ws.rows):
                back.outgoing[slot, row, block] = 0.0
    for row in range(ws.rows):
        back.signal[row] = 0.0
        for k in range(PHASES):
            back.factors[row, k] = back.received[row, k] = 0.0
        for antenna in range(ws.antennas):
            back.direct[row, antenna] = back.direction[antenna] = 0.0
    back.log_amplitudes[BOB] = back.log_amplitudes[EVE] = 0.0


@inlined
def _recall(
    ws: Workspace, back: Gradients, slot: int, tape: Array, layer: int, scalars: SlotTable
) -> None:
    """Put a layer's phases in `trial`, and those before them in `last`."""
    if layer == len(tape) - 1:
        load_row(back.last, (slot,), tape[layer], 0, 1, ws.elements)
    for block in range(ws.blocks):
        ws.trial[slot, block] = back.last[slot, block]
    load_row(back.last, (slot,), tape[max(layer - 1, 0)], 0, 1, ws.elements)
    set_lane(scalars, _ROOT, slot, tape[layer, ws.elements].real)
    set_lane(scalars, _EIGENVALUE, slot, tape[layer, ws.elements].imag)


@inlined
def _from_the_phases(
    ws: Workspace, back: Gradients, slots: Mask, first: int, grad_theta: Array
) -> None:
    for slot in slots if grad_theta.size else mask_of(0):
        load_row(ws.theta, (slot,), grad_theta[first + slot], 0, 1, ws.elements)
        for block in range(ws.blocks):
            back.angles[slot, block] = imag_part(
                ws.theta[slot, block] * conj(ws.trial[slot, block])
            )


@inlined
def _from_the_beam(
    ws: Workspace, back: Gradients, slots: Mask, first: int, grad_w: Array, powers: Array
) -> Wide:
    """`w` has full power, and makes Bob's signal real. Returns the gradient of its log norm."""
    if grad_w.size == 0:
        return zero(ws.gains)
    for slot in slots:
        amplitude = math.sqrt(powers[first + slot, 0])
        for antenna in range(ws.antennas):
            set_lane(back.direction, antenna, slot, grad_w[first + slot, antenna] * amplitude)
    energy, along = squared(ws.signal[0]), zero(ws.signal)
    shrink = where(energy > 1e-290, inverse_root(energy), 0.0)
    for antenna in range(ws.antennas):
        back.direction[antenna] *= ws.signal[0] * shrink
        along += conj(ws.direction[antenna]) * back.direction[antenna]
    back.signal[0] = ws.signal[0] * (imag_part(along) * shrink * shrink) * -1j
    return real_part(along)


@helper
def _store_links(ws: Workspace, back: Gradients, slot: int, sample: int, wanted: Arrays) -> None:
    grad_ai, grad_ib, grad_ie, grad_ab, grad_ae = wanted
    lanes = width(back.incoming)
    for element in range(ws.elements if grad_ai.size else 0):
        for antenna in range(ws.antennas):
            place = slot, antenna, element // lanes
            grad_ai[sample, element, antenna] = lane(back.incoming, place, element % lanes)
    for row in range(ws.rows):
        outgoing, direct = (grad_ie, grad_ae) if row else (grad_ib, grad_ab)
        if outgoing.size:
            store_row(ws, back.outgoing, (slot, row), outgoing[sample, max(row - 1, 0)])
        for antenna in range(ws.antennas if direct.size else 0):
            direct[sample, max(row - 1, 0), antenna] = lane(back.direct, (row, antenna), slot)
