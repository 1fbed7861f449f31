"""The objective's slope and curvature model for one channel, as in `layers.curvature`."""

import math
from typing import Any, NamedTuple

from ...tuning import CURVATURE_FLOOR
from .lanes import conj, imag_part, real_part, root, squared, total
from .phase import set_pulls, trace_paths
from .tables import carve, zero
from .workspace import Workspace, abs2, dot, helper, inlined


class Curvature(NamedTuple):
    rank: int  # 2 M where Eve's term is modelled, else 0
    softness: Any  # the inverse of the diagonal part
    stiff: Any  # the directions in which Eve's signal moves
    factor: Any  # Cholesky factor of the Woodbury system, with reciprocals on its diagonal
    weights: Any


@inlined
def make_curvature(ws: Workspace, address: int) -> tuple[Curvature, int]:
    rank = 2 * (ws.rows - 1) if ws.rows > ws.antennas else 0
    lanes = real_part(zero(ws.theta))
    softness, address = carve(address, lanes, 1, ws.blocks)
    stiff, address = carve(address, lanes, rank, ws.blocks)
    factor, address = carve(address, 0.0, rank, rank)
    weights, address = carve(address, 0.0, 1, rank)
    return Curvature(rank, softness, stiff, factor, weights), address


@helper
def slope_unit(ws: Workspace) -> float:
    """The size of the pull at the current beam, capped at 1. Slopes are measured in it."""
    bob_floor, eve_floor = trace_paths(ws)
    size = 0.0
    for row in range(ws.rows):
        energy = 0.0
        for block in range(ws.blocks):
            energy += total(squared(ws.paths[row, block]))
        reach = ws.gain[0] * math.sqrt(energy)
        size += (
            reach * (reach + math.sqrt(abs2(ws.signal[row]))) * (eve_floor if row else bob_floor)
        )
    return min(size, 1.0) if size > 0 else 1.0


@helper
def measure(
    ws: Workspace, model: Curvature, theta: Any, slope: Any, unit: float, refit: bool
) -> None:
    """Set `slope` at `theta`, whose beam is current, and refit the model there if asked."""
    bob_floor, eve_floor = trace_paths(ws)
    set_pulls(ws, 2 * ws.gain[0] * bob_floor / unit, 2 * ws.gain[0] * eve_floor / unit)
    for block in range(ws.blocks):
        slope[block] = imag_part((ws.bob[block] - ws.eve[block]) * conj(theta[block]))
    if not refit:
        return
    strength = zero(model.softness)
    for block in range(ws.blocks):
        model.softness[block] = root(squared(ws.bob[block] - ws.eve[block]))
        strength += model.softness[block]
    floor = CURVATURE_FLOOR * total(strength) / ws.elements + 1e-12
    for block in range(ws.blocks):
        model.softness[block] = 1.0 / (model.softness[block] + floor)
    if model.rank:
        _fit_eve(ws, model, theta, ws.gain[0] * math.sqrt(2 * eve_floor / unit))


@helper
def _fit_eve(ws: Workspace, model: Curvature, theta: Any, weight: float) -> None:
    for m in range(ws.rows - 1):
        for block in range(ws.blocks):
            moved = ws.paths[m + 1, block] * theta[block] * weight
            model.stiff[2 * m, block] = real_part(moved)
            model.stiff[2 * m + 1, block] = imag_part(moved)
        for other in range(m + 1):
            slack = -ws.signal[m + 1] * ws.signal[other + 1].conjugate() + (other == m)
            for n in range(ws.antennas):
                slack += ws.effective[m + 1, n] * ws.effective[other + 1, n].conjugate()
            model.factor[2 * m, 2 * other] = model.factor[2 * m + 1, 2 * other + 1] = slack.real
            model.factor[2 * m, 2 * other + 1] = -slack.imag
            model.factor[2 * m + 1, 2 * other] = slack.imag
    for i in range(model.rank):
        for j in range(i + 1):
            partial = zero(model.stiff)
            for block in range(ws.blocks):
                partial += model.stiff[i, block] * model.softness[block] * model.stiff[j, block]
            entry = model.factor[i, j] + total(partial)
            if i == j and not ws.double:
                entry *= 1 + 1e-6  # outweighs the rounding of a single-precision sum
            for k in range(j):
                entry -= model.factor[i, k] * model.factor[j, k]
            # The system is at least the identity, so no true pivot is below 1.
            model.factor[i, j] = (
                entry * model.factor[j, j] if j < i else 1 / math.sqrt(max(entry, 1.0))
            )


@helper
def precondition(model: Curvature, vector: Any, result: Any, blocks: int) -> None:
    """Set `result` to the model's inverse times `vector`."""
    for block in range(blocks):
        result[block] = vector[block] * model.softness[block]
    for i in range(model.rank):
        entry = dot(model.stiff, i, result, 0, blocks)
        for k in range(i):
            entry -= model.factor[i, k] * model.weights[k]
        model.weights[i] = entry * model.factor[i, i]
    for i in range(model.rank - 1, -1, -1):
        entry = model.weights[i]
        for k in range(i + 1, model.rank):
            entry -= model.factor[k, i] * model.weights[k]
        model.weights[i] = entry * model.factor[i, i]
        for block in range(blocks):
            result[block] -= model.stiff[i, block] * model.softness[block] * model.weights[i]
