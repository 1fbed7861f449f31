"""L-BFGS on the phases of one channel, as in `solvers.quasi_newton`."""

import math
from typing import Any, NamedTuple

from ...tuning import BACKOFF, MAX_TURN, MEMORY
from .beamformer import beam_step
from .curvature import Curvature, make_curvature, measure, precondition, slope_unit
from .lanes import peak
from .tables import carve, zero
from .workspace import Workspace, dot, helper, inlined, unit

_UNIT, _SCALE, _TRUST = range(3)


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
def make_ascent(ws: Workspace, address: int) -> Ascent:
    model, address = make_curvature(ws, address)
    lanes = zero(model.softness)
    slope, address = carve(address, lanes, 1, ws.blocks)
    work, address = carve(address, lanes, 1, ws.blocks)
    step, address = carve(address, lanes, 1, ws.blocks)
    steps, address = carve(address, lanes, MEMORY, ws.blocks)
    changes, address = carve(address, lanes, MEMORY, ws.blocks)
    inverses, address = carve(address, 0.0, 1, MEMORY)
    shares, address = carve(address, 0.0, 1, MEMORY)
    scalars, address = carve(address, 0.0, 1, 3)
    return Ascent(model, slope, work, step, steps, changes, inverses, shares, scalars)


@inlined
def begin_ascent(ws: Workspace, state: Ascent) -> None:
    state.scalars[_UNIT], state.scalars[_SCALE], state.scalars[_TRUST] = slope_unit(ws), 1.0, 1.0
    measure(ws, state.model, ws.theta, state.slope, state.scalars[_UNIT], True)


@helper
def ascend(ws: Workspace, state: Ascent, made: int, objective: float) -> tuple[float, float]:
    """Try one step after `made` earlier ones. Returns the objective and the progress."""
    blocks, slot = ws.blocks, made % MEMORY
    _propose(state, made, blocks)
    longest = 0.0
    for block in range(blocks):
        longest = max(longest, peak(state.step[block]))
    length = state.scalars[_TRUST] * min(1.0, MAX_TURN / longest)
    for block in range(blocks):
        state.steps[slot, block] = state.step[block] * length
        half_turn = state.steps[slot, block] * 0.5j + 1.0
        ws.trial[block] = unit(ws.theta[block] * (half_turn * half_turn))
    promised = dot(state.steps, slot, state.slope, 0, blocks) * state.scalars[_UNIT] / math.log(2)

    reached = beam_step(ws, ws.trial)
    accepted = reached > objective
    measure(ws, state.model, ws.trial, state.step, state.scalars[_UNIT], accepted)
    for block in range(blocks):
        state.changes[slot, block] = state.work[block] = state.slope[block] - state.step[block]
        if accepted:
            state.slope[block], ws.theta[block] = state.step[block], ws.trial[block]
    bend = dot(state.steps, slot, state.work, 0, blocks)
    state.inverses[slot] = 1 / bend if bend > 1e-30 else 0.0
    if bend > 1e-30:
        precondition(state.model, state.work, state.step, blocks)
        scale = bend / dot(state.work, 0, state.step, 0, blocks)
        state.scalars[_SCALE] = min(max(scale, 1e-4), 1e2)
    if accepted:
        state.scalars[_TRUST] = min(1.0, state.scalars[_TRUST] / BACKOFF)
        return reached, reached - objective
    state.scalars[_TRUST] *= BACKOFF
    return objective, abs(promised)


@inlined
def _propose(state: Ascent, made: int, blocks: int) -> None:
    """Set `step` by the two-loop recursion."""
    oldest = max(0, made - MEMORY)
    for block in range(blocks):
        state.work[block] = state.slope[block]
    for age in range(made - 1, oldest - 1, -1):
        slot = age % MEMORY
        share = state.inverses[slot] * dot(state.steps, slot, state.work, 0, blocks)
        state.shares[slot] = share
        for block in range(blocks):
            state.work[block] -= state.changes[slot, block] * share
    precondition(state.model, state.work, state.step, blocks)
    for block in range(blocks):
        state.step[block] *= state.scalars[_SCALE]
    for age in range(oldest, made):
        slot = age % MEMORY
        excess = state.inverses[slot] * dot(state.changes, slot, state.step, 0, blocks)
        for block in range(blocks):
            state.step[block] += state.steps[slot, block] * (state.shares[slot] - excess)
