"""L-BFGS on the phases, as in `solvers.quasi_newton`.

The two-loop recursion runs on inner products, across the slots. The vectors are then visited once
a loop, not once a remembered step, and no sum waits for the one before it.
"""

import math
from typing import NamedTuple

from ...common.tuning import BACKOFF, MAX_TURN, pairs_kept
from .curvature import (
    Curvature,
    fit_eve,
    fold_products,
    gradient_bound,
    make_curvature,
    measure,
    remove_eves_term,
)
from .kinds import BlockTable, Mask, SlotTable, Wide
from .phase import path_energies, trace_paths
from .pipelines import inlined
from .simd.lanes import absolute, larger, real_part, root, smaller, widen
from .simd.masks import SLOTS, where
from .simd.sums import folded, narrow_totals, peak
from .simd.tables import carve, lane, set_lane, zero
from .workspace import BOB, EVE, Workspace, turned

_UNIT, _SCALE, _STEP_SIZE, _LENGTH = range(4)
_pairs_kept = inlined(pairs_kept)


class Lbfgs(NamedTuple):
    memory: int
    model: Curvature
    # Along L.
    gradient: BlockTable
    step: BlockTable  # and before that, the gradient at the trial
    work: BlockTable
    steps: BlockTable  # rings of the last `memory` steps s,
    changes: BlockTable  # and of the fall y in gradient over each
    # Across the slots, indexed by place in the ring.
    inverses: SlotTable  # 1 / (s y), or 0 for a pair that is not used
    overlaps: SlotTable  # [older, newer]: s y
    rises: SlotTable  # s times the gradient
    sums: BlockTable
    weights: SlotTable  # by age
    scalars: SlotTable


@inlined
def make_lbfgs(ws: Workspace, slots: int, address: int) -> Lbfgs:
    rank = 2 * (ws.rows - 1) if ws.rows > ws.antennas else 0
    memory = _pairs_kept(ws.rows - 1)
    model, address = make_curvature(ws, slots, rank, address)
    block, narrow = real_part(zero(ws.theta)), zero(ws.real_factors)
    gradient, address = carve(address, block, (slots, ws.blocks))
    step, address = carve(address, block, (slots, ws.blocks))
    work, address = carve(address, block, (slots if rank else 0, ws.blocks))
    steps, address = carve(address, block, (slots, memory, ws.blocks))
    changes, address = carve(address, block, (slots, memory, ws.blocks))
    inverses, address = carve(address, narrow, (memory,))
    overlaps, address = carve(address, narrow, (memory, memory))
    rises, address = carve(address, narrow, (memory,))
    sums, address = carve(address, folded(block), (memory, SLOTS))
    weights, address = carve(address, narrow, (memory,))
    scalars, address = carve(address, narrow, (4,))
    return Lbfgs(
        memory=memory,
        model=model,
        gradient=gradient,
        step=step,
        work=work,
        steps=steps,
        changes=changes,
        inverses=inverses,
        overlaps=overlaps,
        rises=rises,
        sums=sums,
        weights=weights,
        scalars=scalars,
    )


@inlined
def lbfgs_step(
    ws: Workspace,
    state: Lbfgs,
    slots: Mask,
    fresh: Mask,
    accepted: Mask,
    newest: int,
    bob_snr: Wide,
    eve_snr: Wide,
) -> Wide:
    """Learn from the trial just scored, and set the next. Returns the predicted gain.

    `newest` is every slot's place in its ring, which moves on by one with each call.
    """
    trace_paths(ws, slots if state.model.rank else fresh)
    bob, eve = 1.0 / (1.0 + bob_snr), 1.0 / (1.0 + eve_snr)
    if len(fresh):
        _begin(ws, state, fresh, bob, eve)
    scale, accepted = 2.0 / widen(state.scalars[_UNIT]), slots & accepted
    measure(ws, state.model, slots, accepted, state.step, bob * scale, eve * scale)
    if state.model.rank:
        fit_eve(ws, state.model, accepted, ws.gains[EVE] * root(eve * scale))
    _learn(ws, state, slots, fresh, accepted, newest)
    _descend_through_memory(ws, state, slots, newest)
    _return_through_memory(ws, state, slots, newest)

    place = _aged(state, newest, state.memory - 1)
    for slot in slots:
        rise = zero(state.step)
        for block in range(ws.blocks):
            step = state.step[slot, block] * lane(state.scalars, _LENGTH, slot)
            state.steps[slot, place, block] = step
            rise += step * state.gradient[slot, block]
            ws.trial[slot, block] = turned(ws.theta[slot, block], step)
        state.sums[0, slot] = folded(rise)
    state.rises[place] = narrow_totals(state.sums, 0)
    return widen(absolute(state.rises[place])) * state.scalars[_UNIT] * (1 / math.log(2))


@inlined
def _aged(state: Lbfgs, newest: int, age: int) -> int:
    return newest - age if age <= newest else newest - age + state.memory


@inlined
def _begin(ws: Workspace, state: Lbfgs, fresh: Mask, bob: Wide, eve: Wide) -> None:
    bob_energy, eve_energy = path_energies(ws, fresh)
    bob_gain = ws.gains[BOB] * ws.gains[BOB] * bob_energy * bob
    size = gradient_bound(bob_gain, ws.gains[EVE] * ws.gains[EVE] * eve_energy * eve, bob, eve)
    state.scalars[_UNIT] = where(fresh, size, state.scalars[_UNIT])
    for scalar in (_SCALE, _STEP_SIZE):
        state.scalars[scalar] = where(fresh, 1.0, state.scalars[scalar])
    # An unused pair has the weight 0, which would not cancel a NaN that the last channel left.
    for slot in fresh:
        for place in range(state.memory):
            set_lane(state.inverses, place, slot, 0.0)
            set_lane(state.rises, place, slot, 0.0)
            for other in range(state.memory):
                set_lane(state.overlaps, (place, other), slot, 0.0)
        for block in range(ws.blocks):
            state.gradient[slot, block] = 0.0
            for place in range(state.memory):
                state.steps[slot, place, block] = state.changes[slot, place, block] = 0.0


@inlined
def _ring_products(ws: Workspace, state: Lbfgs, slot: int, ring: BlockTable) -> None:
    """Leave in `sums` the product of `step` with each of the ring's vectors."""
    for place in range(state.memory):
        state.sums[place, slot] = folded(ring[slot, place, 0] * state.step[slot, 0])
    for block in range(1, ws.blocks):
        for place in range(state.memory):
            state.sums[place, slot] += folded(ring[slot, place, block] * state.step[slot, block])


@inlined
def _learn(
    ws: Workspace, state: Lbfgs, slots: Mask, fresh: Mask, accepted: Mask, newest: int
) -> None:
    """Remember the last step. `step` holds the gradient where it led."""
    for slot in slots:
        _ring_products(ws, state, slot, state.steps)
        radial_curvature = zero(state.step)
        for block in range(ws.blocks):
            change = state.gradient[slot, block] - state.step[slot, block]
            state.changes[slot, newest, block] = change
            preconditioned = change * state.model.inverse_diagonal[slot, block]
            radial_curvature += change * preconditioned
            if state.model.rank:
                state.work[slot, block] = preconditioned
            if slot in accepted:
                state.gradient[slot, block] = state.step[slot, block]
        ws.real_sums[0, slot] = folded(radial_curvature)
    for place in range(state.memory):
        rise = narrow_totals(state.sums, place)
        state.overlaps[place, newest] = fall = state.rises[place] - rise
        # Choosing between the new value and the stored one would compile to a slow masked store.
        state.rises[place] = rise + where(accepted, 0.0, fall)
    curvature = state.overlaps[newest, newest]
    concave = slots & ~fresh & (curvature > 1e-30)
    state.inverses[newest] = where(concave, 1.0 / curvature, 0.0)
    if state.model.rank:
        remove_eves_term(ws, state.model, concave, state.work)
        fold_products(ws, concave, state.changes, newest, state.work)
    scale = smaller(larger(curvature / narrow_totals(ws.real_sums, 0), 1e-4), 1e2)
    state.scalars[_SCALE] = where(concave, scale, state.scalars[_SCALE])
    step_size = state.scalars[_STEP_SIZE]
    state.scalars[_STEP_SIZE] = where(
        accepted, smaller(step_size / BACKOFF, 1.0), step_size * BACKOFF
    )


@inlined
def _descend_through_memory(ws: Workspace, state: Lbfgs, slots: Mask, newest: int) -> None:
    """The first loop, and the curvature model. Sets `step`."""
    for age in range(state.memory):
        place = _aged(state, newest, age)
        rise = state.rises[place]
        for younger in range(age):
            rise -= state.weights[younger] * state.overlaps[place, _aged(state, newest, younger)]
        state.weights[age] = rise * state.inverses[place]
    for slot in slots:
        for block in range(ws.blocks):
            left = state.gradient[slot, block]
            for age in range(state.memory):
                change = state.changes[slot, _aged(state, newest, age), block]
                left -= change * lane(state.weights, age, slot)
            scale = state.model.inverse_diagonal[slot, block] * lane(state.scalars, _SCALE, slot)
            state.step[slot, block] = left * scale
    if state.model.rank:
        remove_eves_term(ws, state.model, slots, state.step)


@inlined
def _return_through_memory(ws: Workspace, state: Lbfgs, slots: Mask, newest: int) -> None:
    """The second loop. Completes `step`, and finds the share of it to take."""
    for slot in slots:
        _ring_products(ws, state, slot, state.changes)
    for age in range(state.memory - 1, -1, -1):
        place = _aged(state, newest, age)
        fall = narrow_totals(state.sums, place)
        for older in range(state.memory - 1, age, -1):
            fall += state.weights[older] * state.overlaps[_aged(state, newest, older), place]
        state.weights[age] -= fall * state.inverses[place]
    for slot in slots:
        longest = zero(state.step)
        for block in range(ws.blocks):
            step = state.step[slot, block]
            for age in range(state.memory):
                step += state.steps[slot, _aged(state, newest, age), block] * lane(
                    state.weights, age, slot
                )
            state.step[slot, block], longest = step, larger(longest, absolute(step))
        set_lane(state.scalars, _LENGTH, slot, peak(longest))
    shortened = MAX_TURN / larger(state.scalars[_LENGTH], MAX_TURN)
    state.scalars[_LENGTH] = state.scalars[_STEP_SIZE] * shortened
