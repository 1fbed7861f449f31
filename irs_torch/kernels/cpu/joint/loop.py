"""A thread's stop loop, which refills its slots as channels finish."""

import math

from ....common.joint_tuning import (
    COOLING,
    DRIFT,
    FIRST_TEMPERATURE,
    JOINT_MEMORY,
    LAST_TEMPERATURE,
    LEAST_SHARE,
    SETTLED,
)
from ....common.tuning import BACKOFF, PATIENCE
from ....model.joint_sizes import JointSizes
from ....model.solution import Status
from ..kinds import Array, Arrays, Mask, SlotTable, Wide
from ..pipelines import helper, inlined
from ..sharing import RUN, claim, is_stopped, own_entry
from ..simd.lanes import absolute, imag_part, larger, smaller
from ..simd.masks import SLOTS, mask_of, where
from ..simd.tables import carve, lane, set_lane, zero
from .beams import form_beams, form_beams_back
from .channels import reflect, reflect_back
from .curvature import refit
from .lbfgs import DIAGONAL, FREE, TRIAL_GRADIENT, Memory, learn, make_memory, move, propose
from .objective import evaluate, own_value, set_signal_gradient
from .space import Gradient, Trial, parameter_places
from .transfer import load, load_phases, load_reals, store_reals, store_vector

CONVERGED, EXHAUSTED, INVALID, *_ = map(int, Status)
_NATS = math.log(2)
_OBJECTIVE, _MADE, _SMALL_GAINS, _SECRECY, _OWN_RATE, _NOMINAL = range(6)


@helper
def iterate(
    sizes: JointSizes,
    at: Trial,
    back: Gradient,
    address: int,
    links: Arrays,
    powers: Array,
    given: Arrays,
    outputs: Arrays,
    rule: tuple[float, int, int, float, float],
    queue: Array,
    permit: Array,
) -> None:
    """Improve each sample's `parameters` in place, from its `start`, and fill in `outputs`."""
    (start, free), (parameters, phases, iterations, status, history) = given, outputs
    tol, max_iterations, held_steps, least_noise, bits_per_nat = rule
    memory, address = make_memory(sizes, zero(at.theta), address)
    state, address = carve(address, zero(at.rates), (6,))
    samples, address = carve(address, 0, (SLOTS,))
    turning = False
    for is_free in free.flat:
        turning |= is_free
    busy = rescored = mask_of(0)
    sample = end = place = 0
    value = temperature = predicted_gain = scale = step_size = zero(at.rates)
    while True:
        fresh = mask_of(0)
        for slot in ~busy:
            while sample < len(status) and slot not in fresh:
                if sample == end:
                    sample = claim(queue, permit, permit[RUN])
                    end = min(sample + permit[RUN], len(status))
                    continue
                valid = load(sizes, at, slot, links, powers, sample)
                if valid and load_phases(at, slot, start, sample):
                    _enter(sizes, at, memory, slot, parameters[sample], free, sample)
                    samples[slot] = sample
                    fresh |= mask_of(1 << slot)
                else:
                    status[sample] = INVALID
                sample += 1
        busy |= fresh
        if len(busy) == 0 or is_stopped(permit):
            return

        temperature = where(fresh, FIRST_TEMPERATURE * _NATS, temperature)
        if turning or len(fresh):
            reflect(sizes, at)
        form_beams(sizes, at)
        trial_value, objective = evaluate(sizes, at, busy, temperature)
        state[_MADE] = where(fresh, 0.0, state[_MADE] + 1.0)
        held = state[_MADE] < held_steps
        _find_gradient(sizes, at, back, memory, objective, turning, held)
        gain, rescored = trial_value - value, rescored & ~fresh
        accepted = busy & (fresh | rescored | (gain > 0.0))
        refit(sizes, at, back, accepted, memory.vectors, DIAGONAL)
        scale = where(fresh, 1.0, learn(sizes, at, memory, fresh, accepted, place, scale))
        longer = smaller(step_size * (1 / BACKOFF), 1.0)
        step_size = where(fresh, 1.0, where(accepted, longer, step_size * BACKOFF))
        value = where(accepted, trial_value, value)
        state[_OBJECTIVE] = where(accepted, objective * bits_per_nat, state[_OBJECTIVE])

        progress = where(accepted, gain, predicted_gain)
        rising = fresh | (progress * bits_per_nat > tol * smaller(absolute(state[_OBJECTIVE]), 1.0))
        rising |= held | rescored
        retuned = mask_of(0)
        if sizes.worst or sizes.least:
            state[_SECRECY] = where(accepted, objective * (1 / _NATS), state[_SECRECY])
            state[_OWN_RATE] = where(accepted, own_value(sizes, at) * (1 / _NATS), state[_OWN_RATE])
            state[_NOMINAL] = where(fresh, temperature, state[_NOMINAL])
            slow = ~(rescored | fresh | held) & (progress < SETTLED * temperature)
            temperature, retuned, warm = _next_temperature(state, temperature, slow)
            rising |= warm | retuned
        rescored = retuned | (held & (state[_MADE] > held_steps - 1.5))
        state[_SMALL_GAINS] = where(rising, 0.0, state[_SMALL_GAINS] + 1.0)
        for slot in busy if history.shape[1] else mask_of(0):
            history[samples[slot], int(lane(state, _MADE, slot))] = lane(state, _OBJECTIVE, slot)
        running = (state[_MADE] < max_iterations) & (state[_SMALL_GAINS] < PATIENCE)
        running &= ~(accepted & (_noise_power(sizes, at) < least_noise))
        for slot in busy & ~running:
            done = samples[slot]
            store_reals(memory.parameters, slot, parameters[done])
            store_vector(memory.theta, slot, phases[done], 1.0)
            iterations[done] = lane(state, _MADE, slot)
            status[done] = CONVERGED if lane(state, _SMALL_GAINS, slot) == PATIENCE else EXHAUSTED
        busy &= running
        predicted_gain = propose(sizes, memory, place, scale, where(rescored, 0.0, step_size))
        move(sizes, at, memory, place)
        place = (place + 1) % JOINT_MEMORY


@inlined
def _next_temperature(state: SlotTable, temperature: Wide, slow: Mask) -> tuple[Wide, Mask, Mask]:
    """As `Smoothing.following`. `slow` marks the slots whose last step gained little."""
    secrecy = larger(absolute(state[_SECRECY]), LEAST_SHARE * state[_OWN_RATE])
    last = (_NATS * LAST_TEMPERATURE) * smaller(larger(secrecy, 1e-100), 1.0)
    scale = smaller(state[_OWN_RATE], 1.0)
    warm = state[_NOMINAL] * scale > DRIFT * last
    settled = warm & slow
    state[_NOMINAL] = where(settled, state[_NOMINAL] * COOLING, state[_NOMINAL])
    wanted = where(state[_NOMINAL] * scale > DRIFT * last, state[_NOMINAL] * scale, last)
    retuned = settled | (wanted > DRIFT * temperature) | (temperature > DRIFT * wanted)
    return where(retuned, wanted, temperature), retuned, warm


@inlined
def _noise_power(sizes: JointSizes, at: Trial) -> Wide:
    power = zero(at.amplitudes)
    for column in range(sizes.users * sizes.streams, sizes.columns):
        power += at.amplitudes[column] * at.amplitudes[column]
    return power


@inlined
def _enter(
    sizes: JointSizes,
    at: Trial,
    memory: Memory,
    slot: int,
    parameters: Array,
    free: Array,
    sample: int,
) -> None:
    load_reals(at.parameters, slot, parameters)
    for element in range(sizes.elements):
        is_free = free[own_entry(free, sample), element]
        set_lane(memory.vectors, (FREE, sizes.parameters + element), slot, 1.0 if is_free else 0.0)


@helper
def _find_gradient(
    sizes: JointSizes,
    at: Trial,
    back: Gradient,
    memory: Memory,
    objective: Wide,
    turning: bool,
    held: Mask,
) -> None:
    vectors, (roots, power, _) = memory.vectors, parameter_places(sizes)
    set_signal_gradient(sizes, at, back)
    form_beams_back(sizes, at, back, vectors, TRIAL_GRADIENT)
    if turning:
        reflect_back(sizes, at, back)
    for element in range(sizes.elements):
        if not turning:
            back.local[element] = 0.0
        vectors[TRIAL_GRADIENT, sizes.parameters + element] = imag_part(back.local[element])
    one, falling = zero(vectors) + 1.0, vectors[TRIAL_GRADIENT, power] < 0.0
    for k in range(roots, power):
        vectors[FREE, k] = where(held, 0.0, one)
    movable = ~falling & (at.parameters[power] < -1e-9)
    if sizes.users * sizes.eves > 1:
        movable |= falling & (objective > 0.0)
    vectors[FREE, power] = where(movable, one, 0.0)
    for k in range(sizes.parameters + sizes.elements):
        vectors[TRIAL_GRADIENT, k] *= vectors[FREE, k]
