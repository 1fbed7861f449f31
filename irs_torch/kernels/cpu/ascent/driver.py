"""The compiled entry points. Each takes eight samples at a time, which share a part of the tape."""

import math
from collections.abc import Callable

from ....model.joint_sizes import JointSizes
from ..joint.beams import fold_in_amplitudes, transmit
from ..joint.objective import evaluate
from ..joint.space import Trial, make_trial, parameter_places
from ..joint.transfer import (
    load,
    load_phases,
    load_reals,
    load_vector,
    store_beams,
    store_reals,
    store_vector,
)
from ..kinds import Array, Mask, ScalarTable, SlotTable, Wide
from ..pipelines import helper, inlined
from ..sharing import claim, is_stopped
from ..simd.lanes import real_part, widen
from ..simd.masks import SLOTS, mask_of
from ..simd.tables import carve, first_address, lane, set_lane, zero, zero_slots
from .algebra import clear
from .point import clear_gradients, form_point, form_point_back, make_adjoint
from .rates import add_objective_gradient, secrecy_back
from .space import Constants, Point, make_damping, make_point, make_slope, make_tape, take
from .step import make_step_gradient, plan_step, step_back, take_step

_NATS = math.log(2)


def forward_source(fingerprint: int) -> Callable[..., int]:
    def ascend(
        h_ai: Array,
        h_ib: Array,
        h_ie: Array,
        h_ab: Array,
        h_ae: Array,
        powers: Array,
        numbers: tuple[int, ...],
        settings: tuple[float, float, bool, float, float],
        weights: Array,
        schedule: Array,
        tapes: Array,
        start: Array,
        variables: Array,
        theta: Array,
        sent: Array,
        rates: Array,
        history: Array,
        queue: Array,
        permit: Array,
        slots: int,
        memory: Array,
    ) -> int:
        """Run the layers from `start`, moving `variables` in place. `tapes` may be empty."""
        sizes, constants = JointSizes(*numbers), Constants(*settings)
        wide, layers = widen(zero_slots(h_ai)), len(schedule)
        at, cursor = _prepare(sizes, wide, weights, memory)
        point, slope = make_point(sizes, wide, cursor), make_slope(sizes, wide, cursor)
        damping, scratch = make_damping(sizes, wide, cursor), take(cursor, real_part(wide), (1,))
        tape, kept = make_tape(sizes, wide, cursor, 1), 1 if tapes.size else 0
        while True:
            first, busy = claim(queue, permit, SLOTS), mask_of(0)
            if first >= len(rates):
                return fingerprint
            if kept:
                cursor[0] = first_address(tapes[first // SLOTS])
                tape = make_tape(sizes, wide, cursor, layers + 1)
            clear(tape.variables, sizes.rows + sizes.users)
            for slot in range(min(SLOTS, len(rates) - first)):
                valid = load(sizes, at, slot, (h_ai, h_ib, h_ie, h_ab, h_ae), powers, first + slot)
                if valid and load_phases(at, slot, start, first + slot):
                    busy |= mask_of(1 << slot)
                    for k in range(sizes.rows + sizes.users):
                        set_lane(tape.variables, k, slot, variables[first + slot, k])
            for element in range(sizes.elements):
                tape.theta[element], tape.turns[element] = at.theta[element], 0.0
            clear(tape.moves, sizes.rows + sizes.users)
            for eve in range(sizes.users, sizes.rows):
                tape.moves[eve] = constants.eve_move
            tape.rate_scale[0] = 1.0

            for layer in range(layers):
                if is_stopped(permit):
                    return fingerprint
                state, rule = kept * layer, schedule[layer]
                objective, _, scale = plan_step(
                    sizes, at, point, slope, damping, tape, state, layer, rule, constants, busy
                )
                take_step(sizes, slope, damping, tape, state, state + kept, rule)
                tape.rate_scale[state + kept], scratch[0] = scale, objective * constants.bits
                for slot in busy:
                    history[first + slot, layer] = lane(scratch, 0, slot)

            last = kept * layers
            for element in range(sizes.elements):
                at.theta[element] = tape.theta[last, element]
            scratch[0] = _finish(
                sizes, at, point, tape.variables, last, busy, first, powers, theta, sent
            )
            for slot in busy:
                history[first + slot, layers] = lane(scratch, 0, slot) * constants.bits
                for user in range(sizes.users):
                    rates[first + slot, user] = lane(at.secrecy, user, slot) / _NATS
                for k in range(sizes.rows + sizes.users):
                    variables[first + slot, k] = lane(tape.variables, (last, k), slot)

    return ascend


@helper
def _finish(
    sizes: JointSizes,
    at: Trial,
    point: Point,
    variables: SlotTable,
    state: int,
    slots: Mask,
    first: int,
    powers: Array,
    theta: Array,
    sent: Array,
) -> Wide:
    """Write the phases and the beams, and return the objective of what was written, as rounded."""
    for slot in slots:
        store_vector(at.theta, slot, theta[first + slot], 1.0)
        load_vector(at.theta, slot, theta[first + slot], 1.0)
    form_point(sizes, at, point, variables, state, True)
    fold_in_amplitudes(sizes, at)
    store_beams(at, slots, first, powers, sent)
    transmit(sizes, at)
    return evaluate(sizes, at, slots, zero(at.rates) + 1.0)[1]


def backward_source(fingerprint: int) -> Callable[..., int]:
    def ascend_back(
        h_ai: Array,
        h_ib: Array,
        h_ie: Array,
        h_ab: Array,
        h_ae: Array,
        powers: Array,
        numbers: tuple[int, ...],
        settings: tuple[float, float, bool, float, float],
        weights: Array,
        schedule: Array,
        tapes: Array,
        valid: Array,
        grad_angles: Array,
        grad_variables: Array,
        grad_sent: Array,
        grad_rates: Array,
        grad_history: Array,
        grad_steps: Array,
        queue: Array,
        permit: Array,
        slots: int,
        memory: Array,
    ) -> int:
        """Turn `grad_angles` and `grad_variables` into those of the start, and set `grad_steps`."""
        sizes, constants = JointSizes(*numbers), Constants(*settings)
        wide, layers = widen(zero_slots(h_ai)), len(schedule)
        at, cursor = _prepare(sizes, wide, weights, memory)
        point, slope = make_point(sizes, wide, cursor), make_slope(sizes, wide, cursor)
        damping, grad = make_damping(sizes, wide, cursor), make_point(sizes, wide, cursor)
        back, given = make_adjoint(sizes, wide, cursor), make_step_gradient(sizes, wide, cursor)
        secrecy = take(cursor, real_part(wide), (sizes.users,))
        scratch = take(cursor, real_part(wide), (2,))
        while True:
            first, busy = claim(queue, permit, SLOTS), mask_of(0)
            if first >= len(valid):
                return fingerprint
            cursor[0] = first_address(tapes[first // SLOTS])
            tape = make_tape(sizes, wide, cursor, layers + 1)
            for slot in range(min(SLOTS, len(valid) - first)):
                if valid[first + slot]:
                    load(sizes, at, slot, (h_ai, h_ib, h_ie, h_ab, h_ae), powers, first + slot)
                    busy |= mask_of(1 << slot)
            _load_rows(back.angles, grad_angles, first, busy)
            _load_rows(back.variables, grad_variables, first, busy)
            clear(given.moves, sizes.rows + sizes.users)
            clear(given.turns, sizes.elements)
            given.rate_scale[0] = 0.0

            for layer in range(layers, -1, -1):
                if is_stopped(permit):
                    return fingerprint
                clear_gradients(sizes, grad, back)
                if layer == layers:
                    for element in range(sizes.elements):
                        at.theta[element] = tape.theta[layer, element]
                    form_point(sizes, at, point, tape.variables, layer, True)
                    evaluate(sizes, at, busy, zero(at.rates) + 1.0)
                    _load_rows(secrecy, grad_rates, first, busy)
                    for slot in busy:
                        amplitude = math.sqrt(powers[first + slot, 0])
                        load_vector(grad.sent, slot, grad_sent[first + slot], amplitude)
                else:
                    rule = schedule[layer]
                    _, temperature, scale = plan_step(
                        sizes, at, point, slope, damping, tape, layer, layer, rule, constants, busy
                    )
                    scratch[0], scratch[1] = step_back(
                        sizes,
                        at,
                        point,
                        slope,
                        damping,
                        tape,
                        layer,
                        rule,
                        constants,
                        temperature,
                        scale,
                        given,
                        grad,
                        back,
                    )
                    for slot in busy:
                        for k in range(2):
                            grad_steps[first + slot, k, layer] = lane(scratch, k, slot)
                    clear(secrecy, sizes.users)
                for slot in busy:
                    set_lane(scratch, 0, slot, grad_history[first + slot, layer] * constants.bits)
                add_objective_gradient(sizes, at, scratch[0], secrecy)
                secrecy_back(sizes, at, secrecy, back.rates)
                form_point_back(sizes, at, point, grad, back)

            _store_rows(back.angles, grad_angles, first, busy)
            _store_rows(back.variables, grad_variables, first, busy)

    return ascend_back


@inlined
def _prepare(
    sizes: JointSizes, wide: Wide, weights: Array, memory: Array
) -> tuple[Trial, ScalarTable]:
    """Return a trial in which each beam aims at its user's row, and a cursor for further tables.

    The memory begins as zeros, which the entries that nothing writes rely on.
    """
    at, _, address = make_trial(sizes, wide, first_address(memory))
    cursor, address = carve(address, 0, (1,))
    cursor[0], mix = address, parameter_places(sizes)[2]
    for user in range(sizes.users):
        at.weights[user] = weights[user]
        at.parameters[mix + 2 * (user * sizes.users + user)] = 1.0
    return at, cursor


@helper
def _load_rows(table: SlotTable, rows: Array, first: int, slots: Mask) -> None:
    """Put each sample's row in its slot, and zeros in the other slots."""
    clear(table, rows.shape[1])
    for slot in slots:
        load_reals(table, slot, rows[first + slot])


@helper
def _store_rows(table: SlotTable, rows: Array, first: int, slots: Mask) -> None:
    for slot in slots:
        store_reals(table, slot, rows[first + slot])
