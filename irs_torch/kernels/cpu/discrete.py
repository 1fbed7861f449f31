"""Refining phases on a grid, as in `solvers.quantise`. The slots move in lockstep."""

import math
from collections.abc import Callable

from ...common.tuning import GRID_MOVES, MOST_SWEEPS
from .beamformer import beam_step, best_ratio
from .kinds import Array, Mask, SlotTable, Wide
from .pipelines import helper, inlined
from .sharing import claim, is_stopped
from .simd.lanes import absolute, smaller
from .simd.masks import mask_of, where
from .simd.tables import carve, lane, set_lane, width, zero
from .transfer import bits_gained, keep, load, report
from .workspace import EVE, Workspace, make_workspace


def kernel_source(fingerprint: int) -> Callable[..., int]:
    def refine_channels(
        h_ai: Array,
        h_ib: Array,
        h_ie: Array,
        h_ab: Array,
        h_ae: Array,
        powers: Array,
        steps: Array,
        grid: Array,
        theta: Array,
        w: Array,
        objectives: Array,
        tol: float,
        queue: Array,
        permit: Array,
        slots: int,
        memory: Array,
    ) -> int:
        """`steps` index `grid`, and are changed in place. An invalid sample's objective is NaN."""
        (count, elements), rows = theta.shape, 1 + h_ie.shape[1]
        ws, address = make_workspace(memory, w, slots, w.shape[1], elements, rows)
        beam, address = carve(address, zero(ws.direct), (ws.antennas + 1,))
        scratch, address = carve(address, zero(ws.gains), (3,))
        # H before a move, and what the element adds to it.
        tables, address = carve(address, zero(ws.direct), (2, rows, ws.antennas))
        while True:
            first, loaded = claim(queue, permit, slots), mask_of(0)
            if first >= count:
                return fingerprint
            for slot in range(min(slots, count - first)):
                objectives[first + slot] = math.nan
                if load(ws, slot, (h_ai, h_ib, h_ie, h_ab, h_ae), powers, first + slot):
                    loaded |= mask_of(1 << slot)
            running = loaded
            bob = eve = objective = zero(ws.gains)
            for sweep in range(MOST_SWEEPS + 1):
                _set_phases(ws, running, steps, grid, first)
                new_bob, new_eve = beam_step(ws, running)
                keep(ws, beam, running)
                gain = bits_gained(scratch, running, bob, eve, new_bob, new_eve)
                bob, eve, objective = new_bob, new_eve, objective + gain
                if sweep:
                    running &= gain > tol * smaller(absolute(objective), 1.0)
                if len(running) == 0 or sweep == MOST_SWEEPS:
                    break
                ratio = best_ratio(ws, running)
                for element in range(elements):
                    if is_stopped(permit):
                        return fingerprint
                    ratio = _move(ws, running, tables, scratch, steps, grid, first, element, ratio)
            for slot in loaded:
                done = first + slot
                objectives[done] = report(ws, slot, beam, powers[done, 0], theta[done], w[done])

    return refine_channels


@inlined
def _set_phases(ws: Workspace, slots: Mask, steps: Array, grid: Array, first: int) -> None:
    for slot in slots:
        for element in range(ws.elements):
            place = slot, element // width(ws.trial)
            set_lane(ws.trial, place, element % width(ws.trial), grid[steps[first + slot, element]])


@helper
def _move(
    ws: Workspace,
    slots: Mask,
    tables: SlotTable,
    scratch: SlotTable,
    steps: Array,
    grid: Array,
    first: int,
    element: int,
    ratio: Wide,
) -> Wide:
    """Take the element's best move, each judged by its own best beam. `ratio` is f_B / f_E - 1."""
    block, offset, wrap = element // width(ws.trial), element % width(ws.trial), len(grid) - 1
    for slot in slots:
        for antenna in range(ws.antennas):
            set_lane(ws.direction, antenna, slot, lane(ws.incoming, (slot, antenna, block), offset))
        for row in range(ws.rows):
            path = (
                lane(ws.outgoing, (slot, row, block), offset) * grid[steps[first + slot, element]]
            )
            set_lane(ws.signal, row, slot, path)
    for row in range(ws.rows):
        path = ws.signal[row] * ws.gains[min(row, EVE)]
        for antenna in range(ws.antennas):
            tables[0, row, antenna] = ws.effective[row, antenna]
            tables[1, row, antenna] = path * ws.direction[antenna]

    chosen, change = zero(ws.gains), zero(ws.signal)
    for move in GRID_MOVES:
        # The moves reach round a small grid, where a later one repeats an earlier.
        if move and -len(grid) < 2 * move <= len(grid):
            tried = zero(ws.signal) + (grid[move & wrap] - 1)
            _set_effective(ws, tables, tried)
            found = best_ratio(ws, slots)
            better = slots & (found > ratio)
            ratio = where(better, found, ratio)
            chosen, change = where(better, float(move), chosen), where(better, tried, change)
    _set_effective(ws, tables, change)
    scratch[0] = chosen
    for slot in slots:
        steps[first + slot, element] = (
            steps[first + slot, element] + int(lane(scratch, 0, slot))
        ) & wrap
    return ratio


@inlined
def _set_effective(ws: Workspace, tables: SlotTable, change: Wide) -> None:
    for row in range(ws.rows):
        for antenna in range(ws.antennas):
            ws.effective[row, antenna] = tables[0, row, antenna] + change * tables[1, row, antenna]
