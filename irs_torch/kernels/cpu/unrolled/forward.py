"""The forward pass."""

import math
from collections.abc import Callable

from ..beamformer import beam_step
from ..kinds import Array, Block, BlockTable, Mask
from ..phase import next_guess, phase_step
from ..pipelines import inlined
from ..sharing import claim, is_stopped
from ..simd.masks import mask_of
from ..simd.tables import carve, lane, zero
from ..spectral import spectral_start
from ..transfer import bits_gained, keep, load, load_start, report, store_row
from ..workspace import Workspace, make_workspace, to_unit_modulus


def kernel_source(fingerprint: int) -> Callable[..., int]:
    def run_layers(
        h_ai: Array,
        h_ib: Array,
        h_ie: Array,
        h_ab: Array,
        h_ae: Array,
        powers: Array,
        start: Array,
        steps: Array,
        theta: Array,
        w: Array,
        history: Array,
        tape: Array,
        queue: Array,
        permit: Array,
        slots: int,
        memory: Array,
    ) -> int:
        """An empty `start` is the spectral one, and empty `steps` or `tape` are not used."""
        (count, antennas), layers = w.shape, history.shape[1] - 1
        ws, address = make_workspace(memory, w, slots, antennas, theta.shape[1], 1 + h_ie.shape[1])
        found, address = carve(address, zero(ws.direct), (1, antennas))
        beam, address = carve(address, zero(ws.direct), (antennas + 1,))
        scratch, address = carve(address, zero(ws.gains), (3,))
        last, address = carve(address, zero(ws.theta), (slots, ws.blocks))
        while True:
            first, busy = claim(queue, permit, slots), mask_of(0)
            if first >= count:
                return fingerprint
            for slot in range(min(slots, count - first)):
                sample = first + slot
                valid = load(ws, slot, (h_ai, h_ib, h_ie, h_ab, h_ae), powers, sample)
                if valid and (start.size == 0 or load_start(ws, slot, start, sample)):
                    busy |= mask_of(1 << slot)
                else:
                    theta[sample], w[sample] = 1, 0
                    history[sample] = tape[sample] = math.nan
            if start.size == 0:
                spectral_start(ws, busy, found, 0)

            bob = eve = objective = lag = zero(ws.gains)
            guess = lag + 1.0
            for layer in range(layers + 1):
                if is_stopped(permit):
                    return fingerprint
                new_bob, new_eve = beam_step(ws, busy)
                objective += bits_gained(scratch, busy, bob, eve, new_bob, new_eve)
                bob, eve = new_bob, new_eve
                keep(ws, beam, busy)
                scratch[0], scratch[1], scratch[2] = objective, 0.0, 0.0
                if layer < layers:
                    root = phase_step(ws, busy, bob, eve, guess)
                    guess, lag = next_guess(root, lag)
                    scratch[1], scratch[2] = root.t, root.eigenvalue
                    if steps.size:
                        _take_step(ws, busy, last, layer, steps[layer, 0], steps[layer, 1])
                for slot in busy:
                    history[first + slot, layer] = lane(scratch, 0, slot)
                    if tape.size:
                        row = tape[first + slot, layer]
                        store_row(ws, ws.theta, (slot,), row)
                        row[ws.elements] = complex(lane(scratch, 1, slot), lane(scratch, 2, slot))
            for slot in busy:
                done = first + slot
                history[done, layers] = report(
                    ws, slot, beam, powers[done, 0], theta[done], w[done]
                )
                if tape.size:
                    tape[done, layers, ws.elements] = history[done, layers]

    return run_layers


@inlined
def overshoot(update: Block, theta: Block, last: Block, further: float, momentum: float) -> Block:
    """A trained step's phases before they are scaled to unit modulus."""
    return update + (update - theta) * further + (theta - last) * momentum


@inlined
def _take_step(
    ws: Workspace, slots: Mask, last: BlockTable, layer: int, further: float, momentum: float
) -> None:
    for slot in slots:
        for block in range(ws.blocks):
            theta = ws.theta[slot, block]
            before = last[slot, block] if layer else theta
            moved = overshoot(ws.trial[slot, block], theta, before, further, momentum)
            # The offset sends zero to 1, and is below rounding for any other number.
            ws.trial[slot, block], last[slot, block] = (
                to_unit_modulus(to_unit_modulus(moved + 1e-18)),
                theta,
            )
