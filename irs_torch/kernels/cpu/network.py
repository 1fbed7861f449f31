"""The light network, as in `init.light`. Its depth is fixed, so the slots move in lockstep."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...common.light_sizes import COMMON, CORRECTION, INPUTS, MEMORIES, MEMORY, MOVES, RATIOS, SIZES
from ...common.tuning import CURVATURE_FLOOR, FAINTEST_PATHS, LEAST_GRADIENT
from .beamformer import beam_step
from .curvature import (
    Curvature,
    dots,
    fit_eve,
    gradient_bound,
    make_curvature,
    push_back,
    remove_eves_term,
)
from .kinds import Array, Block, BlockTable, Mask, ScalarTable, SlotTable, Wide
from .perceptron import PADDED_OUTPUTS, perceive
from .phase import log_ratio_gradient, path_energies, set_gradient_weights, trace_paths
from .pipelines import helper, inlined
from .sharing import claim, is_stopped
from .simd.lanes import absolute, conj, imag_part, inverse_root, real_part, root, smaller, squared
from .simd.masks import SLOTS, mask_of
from .simd.sums import folded, totals
from .simd.tables import carve, lane, set_lane, width, zero
from .spectral import spectral_start
from .transfer import load, store_row
from .workspace import BOB, EVE, Workspace, make_workspace, turned

_DECREMENT, _PREDICTED = range(2)
_SIZE, _TOTAL, _FACING, _BENT, _PLAIN, _ALONG_STEP, _ALONG_PREVIOUS = range(7)


class _State(NamedTuple):
    model: Curvature
    # Along L, indexed [slot, block].
    gradient: BlockTable
    misalignment: BlockTable
    newton: BlockTable
    mix: BlockTable
    step: BlockTable
    older: BlockTable
    previous: BlockTable
    present: BlockTable  # [block]: 1 for an element, and 0 for padding
    sums: BlockTable
    # Across the slots.
    last: SlotTable
    inputs: SlotTable
    hidden: SlotTable
    outputs: SlotTable


def kernel_source(fingerprint: int) -> Callable[..., int]:
    def start_channels(
        h_ai: Array,
        h_ib: Array,
        h_ie: Array,
        h_ab: Array,
        h_ae: Array,
        powers: Array,
        theta: Array,
        hidden: Array,
        output: Array,
        waves: Array,
        reals: Array,
        queue: Array,
        permit: Array,
        slots: int,
        memory: Array,
    ) -> int:
        """Write each sample's phases to `theta`, which is NaN for an invalid one.

        `waves` and `reals` are the tape, `[block, sample]`, unless they are empty.
        """
        (count, elements), rows = theta.shape, 1 + h_ie.shape[1]
        ws, address = make_workspace(memory, theta, slots, h_ai.shape[2], elements, rows)
        found, address = carve(address, zero(ws.direct), (1, ws.antennas))
        state = _make_state(ws, slots, hidden.shape[1], address)
        layers = (
            carve(hidden.ctypes.data, hidden[0, 0, 0], hidden.shape)[0],
            carve(output.ctypes.data, output[0, 0, 0], output.shape)[0],
        )
        while True:
            first, busy = claim(queue, permit, slots), mask_of(0)
            if first >= count:
                return fingerprint
            for slot in range(min(slots, count - first)):
                if load(ws, slot, (h_ai, h_ib, h_ie, h_ab, h_ae), powers, first + slot):
                    busy |= mask_of(1 << slot)
                else:
                    theta[first + slot] = math.nan
            spectral_start(ws, busy, found, 0)
            _forget(ws, state, busy)
            for depth in range(len(hidden)):
                if is_stopped(permit):
                    return fingerprint
                taped = busy if len(waves) else mask_of(0)
                for slot in taped:
                    store_row(ws, ws.trial, (slot,), waves[depth, first + slot])
                _block(ws, state, busy, layers, depth, hidden.shape[1])
                for slot in taped:
                    _record(ws, state, slot, waves[depth, first + slot], reals[depth, first + slot])
            for slot in busy:
                store_row(ws, ws.trial, (slot,), theta[first + slot])

    return start_channels


@helper
def _make_state(ws: Workspace, slots: int, hidden_size: int, address: int) -> _State:
    model, address = make_curvature(ws, slots, 2 * (ws.rows - 1), address)
    block, narrow, shape = real_part(zero(ws.theta)), zero(ws.real_factors), (slots, ws.blocks)
    gradient, address = carve(address, block, shape)
    misalignment, address = carve(address, block, shape)
    newton, address = carve(address, block, shape)
    mix, address = carve(address, block, shape)
    step, address = carve(address, block, shape)
    older, address = carve(address, block, shape)
    previous, address = carve(address, block, shape)
    present, address = carve(address, block, (ws.blocks,))
    sums, address = carve(address, folded(block), (_ALONG_PREVIOUS + 1, SLOTS))
    last, address = carve(address, zero(ws.gains), (2,))
    inputs, address = carve(address, narrow, (INPUTS,))
    outputs, address = carve(address, narrow, (PADDED_OUTPUTS,))
    hidden, address = carve(address, narrow, (hidden_size,))
    for element in range(ws.elements):
        set_lane(present, element // width(present), element % width(present), 1.0)
    return _State(
        model=model,
        gradient=gradient,
        misalignment=misalignment,
        newton=newton,
        mix=mix,
        step=step,
        older=older,
        previous=previous,
        present=present,
        sums=sums,
        last=last,
        inputs=inputs,
        hidden=hidden,
        outputs=outputs,
    )


@helper
def _record(ws: Workspace, state: _State, slot: int, waves: Array, reals: Array) -> None:
    """The beam, after its phases. And the step, Newton's step, the features and the memories."""
    for antenna in range(ws.antennas):
        waves[ws.elements + antenna] = lane(ws.direction, antenna, slot)
    for element in range(ws.elements):
        place, offset = (slot, element // width(state.step)), element % width(state.step)
        reals[element] = lane(state.step, place, offset)
        reals[ws.elements + element] = lane(state.previous, place, offset)
    for k in range(INPUTS):
        reals[2 * ws.elements + k] = lane(state.inputs, k, slot)


@inlined
def _forget(ws: Workspace, state: _State, slots: Mask) -> None:
    for slot in slots:
        for block in range(ws.blocks):
            state.step[slot, block] = state.older[slot, block] = state.previous[slot, block] = 0.0
    state.last[_DECREMENT] = state.last[_PREDICTED] = 0.0
    for k in range(MEMORIES):
        state.inputs[RATIOS + SIZES + k] = 0.0


@helper
def _block(
    ws: Workspace,
    state: _State,
    slots: Mask,
    layers: tuple[ScalarTable, ...],
    depth: int,
    size: int,
) -> None:
    bob_snr, eve_snr = beam_step(ws, slots)
    trace_paths(ws, slots)
    bob_energy, eve_energy = path_energies(ws, slots)
    bob, eve = 1.0 / (1.0 + bob_snr), 1.0 / (1.0 + eve_snr)
    bob_gain = ws.gains[BOB] * ws.gains[BOB] * bob_energy * bob
    eve_gain = ws.gains[EVE] * ws.gains[EVE] * eve_energy * eve
    gradient_scale = gradient_bound(bob_gain, eve_gain, bob, eve)
    twice = 2.0 / gradient_scale
    set_gradient_weights(ws, bob * twice * ws.gains[BOB], eve * twice * ws.gains[EVE])
    strength = _measure(ws, state, slots)
    fit_eve(ws, state.model, slots, ws.gains[EVE] * root(eve * twice))
    remove_eves_term(ws, state.model, slots, state.newton)

    common = totals(state.sums, _TOTAL) * (1.0 / (strength + 1e-30))
    _describe(ws, state, slots, gradient_scale, strength, common, (bob, eve, bob_gain, eve_gain))
    perceive(layers, depth, size, state.inputs, state.hidden, state.outputs)
    for k in range(MEMORIES):
        told = state.outputs[MEMORY + k]
        state.inputs[RATIOS + SIZES + k] = told * inverse_root(told * told + 1.0)
    state.outputs[COMMON] *= common
    _mix(ws, state, slots, strength * (0.2 / ws.elements))
    if ws.rows > ws.antennas:
        _keep_the_null(ws, state, slots)

    movable = slots & (bob_energy + eve_energy > FAINTEST_PATHS**2) & (strength > LEAST_GRADIENT)
    for slot in slots & ~movable:
        for block in range(ws.blocks):
            state.mix[slot, block] = state.newton[slot, block] = 0.0
    for slot in slots:
        predicted_gain = zero(state.gradient)
        for block in range(ws.blocks):
            step = state.mix[slot, block] * state.present[block]
            state.older[slot, block] = state.step[slot, block]
            state.step[slot, block], state.previous[slot, block] = step, state.newton[slot, block]
            ws.trial[slot, block] = turned(ws.trial[slot, block], step)
            predicted_gain += step * state.gradient[slot, block]
        state.sums[0, slot] = folded(predicted_gain)
    state.last[_PREDICTED] = totals(state.sums, 0) * gradient_scale


@inlined
def _measure(ws: Workspace, state: _State, slots: Mask) -> Wide:
    """Set the gradient, the preconditioner, the plain step and `sums`. Returns its size."""
    diagonal = state.model.inverse_diagonal
    for slot in slots:
        strength = total = along_step = along_previous = zero(diagonal)
        for block in range(ws.blocks):
            local = log_ratio_gradient(ws, slot, block) * conj(ws.trial[slot, block])
            gradient, size = imag_part(local), squared(local) * inverse_root(squared(local) + 1e-37)
            state.gradient[slot, block], state.misalignment[slot, block] = (
                gradient,
                real_part(local),
            )
            diagonal[slot, block] = size
            strength, total = strength + size, total + gradient
            along_step += gradient * state.step[slot, block]
            along_previous += gradient * state.previous[slot, block]
        state.sums[_SIZE, slot], state.sums[_TOTAL, slot] = folded(strength), folded(total)
        state.sums[_ALONG_STEP, slot] = folded(along_step)
        state.sums[_ALONG_PREVIOUS, slot] = folded(along_previous)
    sizes = totals(state.sums, _SIZE)
    ws.real_factors[0] = sizes * (CURVATURE_FLOOR / ws.elements) + 1e-12
    for slot in slots:
        facing = step_curvature = plain = zero(diagonal)
        for block in range(ws.blocks):
            diagonal_entry = diagonal[slot, block] + lane(ws.real_factors, 0, slot)
            diagonal[slot, block] = inverse = 1.0 / diagonal_entry
            state.newton[slot, block] = state.gradient[slot, block] * inverse
            facing += state.misalignment[slot, block] * inverse
            state.misalignment[slot, block] = 1.0 - state.misalignment[slot, block] * inverse
            step_curvature += state.step[slot, block] * state.step[slot, block] * diagonal_entry
            plain += state.gradient[slot, block] * state.newton[slot, block]
        state.sums[_FACING, slot], state.sums[_BENT, slot] = folded(facing), folded(step_curvature)
        state.sums[_PLAIN, slot] = folded(plain)
    return sizes


@inlined
def _describe(
    ws: Workspace,
    state: _State,
    slots: Mask,
    gradient_scale: Wide,
    strength: Wide,
    common: Wide,
    gains: tuple[Wide, ...],
) -> None:
    """Set the features. Products are divided by the gradient's size, to suit single precision."""
    for slot in slots:
        product = zero(state.gradient)
        for block in range(ws.blocks):
            product += state.newton[slot, block] * state.gradient[slot, block]
        ws.real_sums[0, slot] = folded(product)
    size, last, inputs = strength * gradient_scale, state.last, state.inputs
    shrink = 1.0 / (
        size + 1e-15 * (absolute(last[_PREDICTED]) + absolute(last[_DECREMENT])) + 1e-100
    )
    last_decrement, predicted_gain = last[_DECREMENT] * shrink, last[_PREDICTED] * shrink
    last[_DECREMENT] = totals(ws.real_sums, 0) * gradient_scale
    decrement, shrink = last[_DECREMENT] * shrink, gradient_scale * shrink
    along_step, step_curvature = (
        totals(state.sums, _ALONG_STEP) * shrink,
        totals(state.sums, _BENT) * shrink,
    )
    along_previous = totals(state.sums, _ALONG_PREVIOUS) * shrink
    for k, (top, bottom) in enumerate((
        (along_step, predicted_gain), (along_step, decrement),
        (along_previous, last_decrement), (along_previous, decrement),
        (decrement, last_decrement), (decrement, totals(state.sums, _PLAIN) * shrink),
        (decrement, predicted_gain), (predicted_gain, step_curvature), (common * common, decrement),
    )):  # fmt: skip
        inputs[k] = top * top + bottom * bottom + 1e-14
        inputs[k] = inverse_root(inputs[k]) * (2.0 * top)
    misalignment = 1.0 - totals(state.sums, _FACING) * (1.0 / ws.elements)
    for k, value in enumerate(gains + (size, decrement, step_curvature, misalignment), RATIOS):  # noqa: RUF005
        inputs[k] = smaller(absolute(value), 1e30) + 1e-8
        inputs[k] = inverse_root(inverse_root(inverse_root(inverse_root(inputs[k])))) * 5.0 - 4.0


@inlined
def _mix(ws: Workspace, state: _State, slots: Mask, weakness: Wide) -> None:
    ws.real_factors[0] = weakness
    for slot in slots:
        for block in range(ws.blocks):
            inverse, newton = state.model.inverse_diagonal[slot, block], state.newton[slot, block]
            moves = (
                newton,
                state.gradient[slot, block] * inverse - newton,
                state.step[slot, block],
                state.previous[slot, block],
                state.older[slot, block],
            )
            state.mix[slot, block] = (
                _weighted(moves, state.outputs, 0, slot)
                + _weighted(moves, state.outputs, MOVES, slot) * state.misalignment[slot, block]
                + _weighted(moves, state.outputs, 2 * MOVES, slot)
                * (inverse * lane(ws.real_factors, 0, slot) - 0.3)
                + lane(state.outputs, COMMON, slot)
            )


@inlined
def _weighted(moves: tuple[Block, ...], weights: tuple[float, ...], first: int, slot: int) -> Block:
    mix = moves[0] * lane(weights, first, slot)
    for k in range(1, MOVES):
        mix += moves[k] * lane(weights, first + k, slot)
    return mix


@inlined
def _keep_the_null(ws: Workspace, state: _State, slots: Mask) -> None:
    """`misalignment` and `older` are used up, and make room for the two parts of the leak."""
    along, across, model = state.misalignment, state.older, state.model
    for slot in slots:
        for block in range(ws.blocks):
            step = state.mix[slot, block]
            sine = step / (step * step * 0.25 + 1.0)
            wanted = state.newton[slot, block] * lane(state.outputs, CORRECTION + 2, slot)
            along[slot, block] = sine * lane(state.outputs, CORRECTION, slot) - wanted
            across[slot, block] = sine * step * lane(state.outputs, CORRECTION + 1, slot)
    for row in range(model.rank):
        crossed = dots(ws, slots, model.jacobian, row ^ 1, across) * (2 * (row % 2) - 1)
        model.weights[row] = dots(ws, slots, model.jacobian, row, along) + crossed
    push_back(ws, model, slots, state.mix)
