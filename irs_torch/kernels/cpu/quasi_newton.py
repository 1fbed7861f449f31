"""L-BFGS on the phases, as in `solvers.quasi_newton`."""

import math
from typing import Any, NamedTuple

from ...tuning import BACKOFF, MAX_TURN, MEMORY
from .curvature import Curvature, dots, gradient_unit, make_curvature, measure, precondition
from .phase import path_energies, trace_paths
from .simd.lanes import absolute, larger, real_part, smaller
from .simd.masks import where
from .simd.sums import peak
from .simd.tables import carve, lane, zero
from .workspace import BOB, EVE, Mask, Wide, Workspace, helper, inlined, turned

_UNIT, _SCALE, _STEP_SIZE = range(3)


class Ascent(NamedTuple):
    model: Curvature
    slope: Any
    work: Any
    step: Any
    steps: Any  # rings of the last MEMORY steps,
    changes: Any  # the fall in slope over each,
    inverses: Any  # and the reciprocal of their inner product, or 0
    shares: Any
    scalars: Any


@helper
def make_ascent(ws: Workspace, slots: int, address: int) -> Ascent:
    rank = 2 * (ws.rows - 1) if ws.rows > ws.antennas else 0
    model, address = make_curvature(ws, slots, rank, address)
    block, wide = real_part(zero(ws.theta)), zero(ws.gains)
    slope, address = carve(address, block, (slots, ws.blocks))
    work, address = carve(address, block, (slots, ws.blocks))
    step, address = carve(address, block, (slots, ws.blocks))
    steps, address = carve(address, block, (slots, MEMORY, ws.blocks))
    changes, address = carve(address, block, (slots, MEMORY, ws.blocks))
    inverses, address = carve(address, wide, (MEMORY,))
    shares, address = carve(address, wide, (MEMORY,))
    scalars, address = carve(address, wide, (3,))
    return Ascent(model, slope, work, step, steps, changes, inverses, shares, scalars)


@inlined
def ascend(
    ws: Workspace, state: Ascent, slots: Mask, fresh: Mask, accepted: Mask, tick: int,
    bob_snr: Wide, eve_snr: Wide,
) -> Wide:  # fmt: skip
    """Learn from the trial just scored, and set the next. Returns the gain that it promises.

    `tick` counts the calls, and so is every slot's place in its ring.
    """
    trace_paths(ws, slots)
    bob, eve = 1.0 / (1.0 + bob_snr), 1.0 / (1.0 + eve_snr)
    if len(fresh):
        _begin(ws, state, fresh, bob, eve)
    scale = 2.0 / state.scalars[_UNIT]
    measure(ws, state.model, slots, slots & accepted, state.step, bob * scale, eve * scale)
    _learn(ws, state, slots & ~fresh, slots & accepted, tick % MEMORY)
    _propose(ws, state, slots, tick)

    place = (tick + 1) % MEMORY
    for slot in slots:
        longest = zero(state.step)
        for block in range(ws.blocks):
            longest = larger(longest, absolute(state.step[slot, block]))
        length = lane(state.scalars, _STEP_SIZE, slot) * min(1.0, MAX_TURN / peak(longest))
        for block in range(ws.blocks):
            state.steps[slot, place, block] = state.step[slot, block] * length
    for slot in slots:
        for block in range(ws.blocks):
            ws.trial[slot, block] = turned(ws.theta[slot, block], state.steps[slot, place, block])
    promised = dots(ws, slots, state.steps, place, state.slope)
    return absolute(promised) * state.scalars[_UNIT] * (1 / math.log(2))


@inlined
def _begin(ws: Workspace, state: Ascent, fresh: Mask, bob: Wide, eve: Wide) -> None:
    bob_energy, eve_energy = path_energies(ws, fresh)
    bob_gain = ws.gains[BOB] * ws.gains[BOB] * bob_energy * bob
    size = gradient_unit(bob_gain, ws.gains[EVE] * ws.gains[EVE] * eve_energy * eve, bob, eve)
    state.scalars[_UNIT] = where(fresh, size, state.scalars[_UNIT])
    for scalar in (_SCALE, _STEP_SIZE):
        state.scalars[scalar] = where(fresh, 1.0, state.scalars[scalar])
    for place in range(MEMORY):
        state.inverses[place] = where(fresh, 0.0, state.inverses[place])


@inlined
def _learn(ws: Workspace, state: Ascent, moved: Mask, accepted: Mask, place: int) -> None:
    """Remember the last step. `step` holds the slope where it led."""
    for slot in moved:
        for block in range(ws.blocks):
            change = state.slope[slot, block] - state.step[slot, block]
            state.changes[slot, place, block] = state.work[slot, block] = change
    for slot in accepted:
        for block in range(ws.blocks):
            state.slope[slot, block] = state.step[slot, block]
    curvature = dots(ws, moved, state.steps, place, state.work)
    concave = moved & (curvature > 1e-30)
    state.inverses[place] = where(concave, 1.0 / curvature, 0.0)
    precondition(ws, state.model, concave, state.work, state.step)
    scale = smaller(
        larger(curvature / dots(ws, concave, state.changes, place, state.step), 1e-4), 1e2
    )
    state.scalars[_SCALE] = where(concave, scale, state.scalars[_SCALE])
    step_size = state.scalars[_STEP_SIZE]
    state.scalars[_STEP_SIZE] = where(
        accepted, smaller(step_size / BACKOFF, 1.0), step_size * BACKOFF
    )


@inlined
def _propose(ws: Workspace, state: Ascent, slots: Mask, tick: int) -> None:
    """Set `step` by the two-loop recursion."""
    for slot in slots:
        for block in range(ws.blocks):
            state.work[slot, block] = state.slope[slot, block]
    for age in range(MEMORY):
        place = (tick - age) % MEMORY
        known = slots & (state.inverses[place] > 0.0)
        state.shares[place] = state.inverses[place] * dots(
            ws, known, state.steps, place, state.work
        )
        _add_row(ws, known, state.work, state.changes, place, 0.0 - state.shares[place])
    precondition(ws, state.model, slots, state.work, state.step)
    ws.real_factors[0] = state.scalars[_SCALE]
    for slot in slots:
        for block in range(ws.blocks):
            state.step[slot, block] *= lane(ws.real_factors, 0, slot)
    for age in range(MEMORY - 1, -1, -1):
        place = (tick - age) % MEMORY
        known = slots & (state.inverses[place] > 0.0)
        excess = state.inverses[place] * dots(ws, known, state.changes, place, state.step)
        _add_row(ws, known, state.step, state.steps, place, state.shares[place] - excess)


@inlined
def _add_row(ws: Workspace, slots: Mask, vector: Any, table: Any, row: int, factor: Wide) -> None:
    ws.real_factors[0] = factor
    for slot in slots:
        for block in range(ws.blocks):
            vector[slot, block] += table[slot, row, block] * lane(ws.real_factors, 0, slot)
