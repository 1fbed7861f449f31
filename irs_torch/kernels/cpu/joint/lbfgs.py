"""L-BFGS in a stop loop that refills its slots as channels finish."""

import math
from typing import NamedTuple

from ....common.joint_tuning import (
    COOLING,
    FIRST_TEMPERATURE,
    LAST_TEMPERATURE,
    REFIT_INTERVAL,
    SETTLED,
)
from ....common.tuning import BACKOFF, MAX_TURN, MEMORY, PATIENCE
from ....model.joint_sizes import JointSizes
from ....model.solution import Status
from ..kinds import Array, Arrays, Mask, SlotTable, Wide
from ..sharing import RUN, claim, is_stopped
from ..simd.lanes import absolute, inverse_root, larger, real_part, smaller, squared
from ..simd.masks import SLOTS, mask_of, where
from ..simd.tables import carve, lane, set_lane, zero
from ..workspace import helper, inlined
from .curvature import Model, make_model, precondition, refit
from .objective import ALL, evaluate, gradient_of, set_adjoint
from .space import Gradient, Trial, beam_energy, dot, exponential, first_row
from .transfer import load, load_vector, store_vector

CONVERGED, EXHAUSTED, INVALID, *_ = map(int, Status)
_NATS = math.log(2)
# The rows of `vectors`. The rings of steps, and of the fall in gradient over each, come first.
_STEPS, _CHANGES = 0, MEMORY
_GRADIENT, _TRIAL_GRADIENT, _WORK = range(2 * MEMORY, 2 * MEMORY + 3)
_OBJECTIVE, _MADE, _SMALL_GAINS = range(3)


class _Memory(NamedTuple):
    vectors: SlotTable
    inverses: (
        SlotTable  # by place in the ring: 1 / (step times change), or 0 for a pair that is not used
    )
    shares: SlotTable
    free: SlotTable  # 1 for the entries of a step that may move
    x: SlotTable  # of the current point, like theta
    theta: SlotTable


@helper
def iterate(
    sizes: JointSizes,
    at: Trial,
    back: Gradient,
    address: int,
    links: Arrays,
    powers: Array,
    solutions: Arrays,
    runs: Arrays,
    free: Array,
    rule: tuple[float, int, float],
    queue: Array,
    permit: Array,
) -> None:
    """Improve each valid sample's `solutions`, its beams and phases, and fill in its `runs`."""
    (beams, phases), (iterations, status, history) = solutions, runs
    tol, max_iterations, bits_per_nat = rule
    model, address = make_model(sizes, zero(at.x), address)
    memory, address = _make_memory(sizes, zero(at.x), address)
    state, address = carve(address, zero(at.rates), (3,))
    samples, address = carve(address, 0, (SLOTS,))
    busy = cooled = mask_of(0)
    sample = end = clock = 0
    value = temperature = predicted_gain = scale = step_size = zero(at.rates)
    while True:
        # Channels join only when the curvature is refitted, so that all do that together.
        fresh = mask_of(0)
        clock = clock if len(busy) else 0
        for slot in ~busy if clock % REFIT_INTERVAL == 0 else mask_of(0):
            while sample < len(status) and slot not in fresh:
                if sample == end:
                    sample = claim(queue, permit, permit[RUN])
                    end = min(sample + permit[RUN], len(status))
                    continue
                if status[sample] != INVALID:
                    load(sizes, at, slot, links, powers, sample)
                    _enter(sizes, at, memory, slot, beams[sample], phases[sample], free, sample)
                    samples[slot] = sample
                    fresh |= mask_of(1 << slot)
                sample += 1
        busy |= fresh
        if len(busy) == 0 or is_stopped(permit):
            return

        temperature = where(fresh, FIRST_TEMPERATURE * _NATS, temperature)
        trial_value, objective = evaluate(sizes, at, busy, temperature)
        _find_gradient(sizes, at, back, memory, objective)
        gain, cooled = trial_value - value, cooled & ~fresh
        accepted = busy & (fresh | cooled | (gain > 0.0))
        if clock % REFIT_INTERVAL == 0:
            refit(sizes, at, back, model, accepted, memory.free, temperature)
        place = clock % MEMORY
        scale = where(fresh, 1.0, _learn(sizes, at, model, memory, fresh, accepted, place, scale))
        longer = smaller(step_size * (1 / BACKOFF), 1.0)
        step_size = where(fresh, 1.0, where(accepted, longer, step_size * BACKOFF))
        value = where(accepted, trial_value, value)
        state[_OBJECTIVE] = where(accepted, objective * bits_per_nat, state[_OBJECTIVE])

        progress = where(accepted, gain, predicted_gain)
        rising = fresh | (progress * bits_per_nat > tol * smaller(absolute(state[_OBJECTIVE]), 1.0))
        if sizes.worst or sizes.least:
            warm = temperature > 1.01 * LAST_TEMPERATURE * _NATS
            rising |= warm | cooled
            cooled = warm & ~cooled & ~fresh & (progress < SETTLED * temperature)
            temperature = where(cooled, temperature * COOLING, temperature)
        state[_MADE] = where(fresh, 0.0, state[_MADE] + 1.0)
        state[_SMALL_GAINS] = where(rising, 0.0, state[_SMALL_GAINS] + 1.0)
        for slot in busy if history.shape[1] else mask_of(0):
            history[samples[slot], int(lane(state, _MADE, slot))] = lane(state, _OBJECTIVE, slot)
        running = (state[_MADE] < max_iterations) & (state[_SMALL_GAINS] < PATIENCE)
        for slot in busy & ~running:
            done = samples[slot]
            store_vector(memory.x, slot, beams[done], 1.0)
            store_vector(memory.theta, slot, phases[done], 1.0)
            iterations[done] = lane(state, _MADE, slot)
            status[done] = CONVERGED if lane(state, _SMALL_GAINS, slot) == PATIENCE else EXHAUSTED
        busy &= running
        predicted_gain = _propose(sizes, model, memory, place, scale, where(cooled, 0.0, step_size))
        _move(sizes, at, memory, busy, _STEPS + (place + 1) % MEMORY)
        clock += 1


@inlined
def _make_memory(sizes: JointSizes, wide: Wide, address: int) -> tuple[_Memory, int]:
    vectors, address = carve(address, real_part(wide), (_WORK + 1, sizes.length))
    inverses, address = carve(address, real_part(wide), (MEMORY,))
    shares, address = carve(address, real_part(wide), (MEMORY,))
    free, address = carve(address, real_part(wide), (sizes.length,))
    x, address = carve(address, wide, (sizes.antennas * sizes.columns,))
    theta, address = carve(address, wide, (sizes.elements,))
    for k in range(sizes.length):
        free[k] = 1.0
    return _Memory(
        vectors=vectors, inverses=inverses, shares=shares, free=free, x=x, theta=theta
    ), address


@inlined
def _enter(
    sizes: JointSizes,
    at: Trial,
    memory: _Memory,
    slot: int,
    x: Array,
    theta: Array,
    free: Array,
    sample: int,
) -> None:
    load_vector(at.x, slot, x, 1.0)
    load_vector(at.theta, slot, theta, 1.0)
    for element in range(sizes.elements):
        is_free = free[sample if len(free) > 1 else 0, element]
        set_lane(
            memory.free, sizes.length - sizes.elements + element, slot, 1.0 if is_free else 0.0
        )


@helper
def _find_gradient(
    sizes: JointSizes, at: Trial, back: Gradient, memory: _Memory, objective: Wide
) -> None:
    listeners, power = sizes.users + sizes.eves, 2 * sizes.antennas * sizes.columns
    for listener in range(listeners):
        set_adjoint(sizes, at, back, listener, ALL)
    gradient_of(
        sizes, at, back, range(first_row(sizes, listeners)), memory.vectors, _TRIAL_GRADIENT
    )
    reduced = (beam_energy(sizes, at.x) < (1 - 1e-9) ** 2) | (
        memory.vectors[_TRIAL_GRADIENT, power] < 0.0
    )
    several = zero(memory.free) + (1.0 if sizes.users * sizes.eves > 1 else 0.0)
    memory.free[power] = where(reduced & (objective > 0.0), several, 0.0)
    for k in range(power, sizes.length):
        memory.vectors[_TRIAL_GRADIENT, k] *= memory.free[k]


@helper
def _learn(
    sizes: JointSizes,
    at: Trial,
    model: Model,
    memory: _Memory,
    fresh: Mask,
    accepted: Mask,
    place: int,
    scale: Wide,
) -> Wide:
    """Remember the step just tried, and keep its trial where `accepted`. Returns the new scale."""
    vectors, length = memory.vectors, sizes.length
    for k in range(length):
        trial = vectors[_TRIAL_GRADIENT, k]
        vectors[_CHANGES + place, k] = vectors[_WORK, k] = vectors[_GRADIENT, k] - trial
        vectors[_GRADIENT, k] = where(accepted, trial, vectors[_GRADIENT, k])
    for entry in range(sizes.antennas * sizes.columns):
        memory.x[entry] = where(accepted, at.x[entry], memory.x[entry])
    for element in range(sizes.elements):
        memory.theta[element] = where(accepted, at.theta[element], memory.theta[element])
    curvature = dot(vectors, _STEPS + place, vectors, _CHANGES + place, length)
    precondition(sizes, model, vectors, _WORK)
    fitted = curvature / dot(vectors, _CHANGES + place, vectors, _WORK, length)
    memory.inverses[place] = where(curvature > 1e-30, 1.0 / curvature, 0.0)
    if len(fresh):  # a weight of 0 would not cancel a NaN that the last channel left
        for k in range(2 * MEMORY * length):
            vectors[k] = where(fresh, 0.0, vectors[k])
        for k in range(MEMORY):
            memory.inverses[k] = where(fresh, 0.0, memory.inverses[k])
    return where(curvature > 1e-30, smaller(larger(fitted, 1e-4), 1e2), scale)


@helper
def _propose(
    sizes: JointSizes, model: Model, memory: _Memory, newest: int, scale: Wide, step_size: Wide
) -> Wide:
    """The two-loop recursion, into the ring's next place. Returns the predicted gain."""
    vectors, length = memory.vectors, sizes.length
    for k in range(length):
        vectors[_WORK, k] = vectors[_GRADIENT, k]
    for age in range(MEMORY):
        place = (newest + MEMORY - age) % MEMORY
        share = memory.inverses[place] * dot(vectors, _STEPS + place, vectors, _WORK, length)
        memory.shares[place] = share
        for k in range(length):
            vectors[_WORK, k] -= share * vectors[_CHANGES + place, k]
    precondition(sizes, model, vectors, _WORK)
    for k in range(length):
        vectors[_WORK, k] *= scale
    for later in range(MEMORY):
        place = (newest + 1 + later) % MEMORY
        excess = memory.inverses[place] * dot(vectors, _CHANGES + place, vectors, _WORK, length)
        share = memory.shares[place] - excess
        for k in range(length):
            vectors[_WORK, k] += share * vectors[_STEPS + place, k]
    longest, row = zero(vectors) + MAX_TURN, _STEPS + (newest + 1) % MEMORY
    for k in range(length):
        longest = larger(absolute(vectors[_WORK, k]), longest)
    shrink = step_size * (MAX_TURN / longest)
    for k in range(length):
        vectors[row, k] = vectors[_WORK, k] * shrink
    return absolute(dot(vectors, row, vectors, _GRADIENT, length))


@helper
def _move(sizes: JointSizes, at: Trial, memory: _Memory, slots: Mask, row: int) -> None:
    """Set the trial from the current point and the step in `row`."""
    step, entries = memory.vectors, sizes.antennas * sizes.columns
    energy = beam_energy(sizes, memory.x)
    shrink = inverse_root(energy)
    for entry in range(entries):
        at.x[entry] = (
            memory.x[entry] * shrink + step[row, 2 * entry] + step[row, 2 * entry + 1] * 1j
        )
    length = energy * shrink * exponential(at.scratch, slots, step[row, 2 * entries])
    stretch = smaller(length, 1.0) * inverse_root(beam_energy(sizes, at.x))
    for entry in range(entries):
        at.x[entry] *= stretch
    for element in range(sizes.elements):
        half_turn = step[row, 2 * entries + 1 + element] * 0.5j + 1.0
        turn = half_turn * half_turn * (1.0 / squared(half_turn))
        at.theta[element] = memory.theta[element] * turn
