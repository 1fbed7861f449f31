"""The objective's gradient and curvature model, as in `layers.curvature`."""

from typing import NamedTuple

from ...common.tuning import CURVATURE_FLOOR
from .kinds import BlockTable, Mask, SlotTable, Wide
from .phase import set_gradient_weights, weighted_rows
from .pipelines import helper, inlined
from .simd.lanes import conj, imag_part, inverse_root, larger, real_part, root, smaller, squared
from .simd.masks import where
from .simd.sums import folded, totals
from .simd.tables import carve, lane, zero
from .workspace import BOB, EVE, Workspace, arriving


class Curvature(NamedTuple):
    rank: int  # 2 M where Eve's term is modelled, else 0
    inverse_diagonal: BlockTable  # the inverse of the diagonal part
    jacobian: BlockTable  # the directions in which Eve's signal moves
    factor: SlotTable  # Cholesky factor of the Woodbury system, with reciprocals on its diagonal
    weights: SlotTable


@inlined
def make_curvature(ws: Workspace, slots: int, rank: int, address: int) -> tuple[Curvature, int]:
    block = real_part(zero(ws.theta))
    inverse_diagonal, address = carve(address, block, (slots, ws.blocks))
    jacobian, address = carve(address, block, (slots, rank, ws.blocks))
    factor, address = carve(address, zero(ws.gains), (rank, rank))
    weights, address = carve(address, zero(ws.gains), (rank,))
    return Curvature(rank, inverse_diagonal, jacobian, factor, weights), address


@inlined
def fold_products(
    ws: Workspace, slots: Mask, table: BlockTable, row: int, vector: BlockTable
) -> None:
    """Leave ``table[slot, row]`` times ``vector[slot]`` as the first of `real_sums`."""
    for slot in slots:
        partial = table[slot, row, 0] * vector[slot, 0]
        for block in range(1, ws.blocks):
            partial += table[slot, row, block] * vector[slot, block]
        ws.real_sums[0, slot] = folded(partial)


@inlined
def dots(ws: Workspace, slots: Mask, table: BlockTable, row: int, vector: BlockTable) -> Wide:
    fold_products(ws, slots, table, row, vector)
    return totals(ws.real_sums, 0)


@inlined
def gradient_bound(bob_gain: Wide, eve_gain: Wide, bob: Wide, eve: Wide) -> Wide:
    """A bound on the gradient's size, capped at 1. Dividing by it prevents underflow.

    The gains are ``|a|² / f``, and `bob` and `eve` are ``1 / f``.
    """
    size = bob_gain + eve_gain + root(bob_gain * (1.0 - bob)) + root(eve_gain * (1.0 - eve))
    return where(size > 1e-30, smaller(size, 1.0), 1e-30)


@inlined
def measure(
    ws: Workspace,
    model: Curvature,
    slots: Mask,
    refit: Mask,
    gradient: BlockTable,
    bob: Wide,
    eve: Wide,
) -> None:
    """Set `gradient` at `trial`, and refit the model's diagonal in some slots.

    The beam is the one that `trace_paths` left in `factors`. `bob` and `eve` are ``2 / f`` in the
    gradient's scale.
    """
    set_gradient_weights(ws, bob * ws.gains[BOB], eve * ws.gains[EVE])
    for slot in slots:
        strength = zero(gradient)
        for block in range(ws.blocks):
            leaving = arriving(ws, slot, block) * ws.trial[slot, block]
            local = conj(leaving) * weighted_rows(ws, ws.outgoing, slot, block)
            gradient[slot, block] = imag_part(local)
            size = squared(local) * inverse_root(squared(local) + 1e-37)
            if slot in refit:
                model.inverse_diagonal[slot, block] = size
            strength += size
        ws.real_sums[0, slot] = folded(strength)
    ws.real_factors[0] = totals(ws.real_sums, 0) * (CURVATURE_FLOOR / ws.elements) + 1e-12
    for slot in refit:
        for block in range(ws.blocks):
            diagonal_entry = model.inverse_diagonal[slot, block] + lane(ws.real_factors, 0, slot)
            model.inverse_diagonal[slot, block] = 1.0 / diagonal_entry


@helper
def fit_eve(ws: Workspace, model: Curvature, slots: Mask, weight: Wide) -> None:
    ws.real_factors[0] = weight
    for slot in slots:
        for m in range(ws.rows - 1):
            for block in range(ws.blocks):
                moved = ws.paths[slot, m + 1, block] * ws.trial[slot, block]
                moved *= lane(ws.real_factors, 0, slot)
                model.jacobian[slot, 2 * m, block] = real_part(moved)
                model.jacobian[slot, 2 * m + 1, block] = imag_part(moved)
    for i in range(model.rank):
        for slot in slots:
            for j in range(i + 1):
                partial = zero(model.jacobian)
                for block in range(ws.blocks):
                    preconditioned = (
                        model.jacobian[slot, i, block] * model.inverse_diagonal[slot, block]
                    )
                    partial += preconditioned * model.jacobian[slot, j, block]
                ws.real_sums[j, slot] = folded(partial)
        for j in range(i + 1):
            summed = totals(ws.real_sums, j)
            entry = summed + _slack(ws, i, j)
            # The margins outweigh rounding. Only the sum along L has the data's precision, and a
            # wide margin on the far larger slack would hide the direction in which that is zero.
            if i == j:
                entry = (entry + 1.0) * (1 + 1e-12) + summed * (0.0 if ws.double else 1e-6)
            for k in range(j):
                entry -= model.factor[i, k] * model.factor[j, k]
            # The system is at least the identity, so no true pivot is below 1.
            entry = entry * model.factor[j, j] if j < i else inverse_root(larger(entry, 1.0))
            model.factor[i, j] = where(slots, entry, model.factor[i, j])


@inlined
def _slack(ws: Workspace, i: int, j: int) -> Wide:
    """An entry of ``E (I - w wᴴ) Eᴴ``, written as a real matrix."""
    row, other = 1 + i // 2, 1 + j // 2
    slack = 0.0 - ws.signal[row] * conj(ws.signal[other])
    for antenna in range(ws.antennas):
        slack += ws.effective[row, antenna] * conj(ws.effective[other, antenna])
    return real_part(slack) if i % 2 == j % 2 else imag_part(slack) * (i % 2 - j % 2)


@helper
def remove_eves_term(ws: Workspace, model: Curvature, slots: Mask, result: BlockTable) -> None:
    for i in range(model.rank):
        model.weights[i] = dots(ws, slots, model.jacobian, i, result)
    push_back(ws, model, slots, result)


@inlined
def push_back(ws: Workspace, model: Curvature, slots: Mask, result: BlockTable) -> None:
    """Take from `result` the cheapest step that makes the change `weights` in Eve's signal."""
    for i in range(model.rank):
        entry = model.weights[i]
        for k in range(i):
            entry -= model.factor[i, k] * model.weights[k]
        model.weights[i] = entry * model.factor[i, i]
    for i in range(model.rank - 1, -1, -1):
        entry = model.weights[i]
        for k in range(i + 1, model.rank):
            entry -= model.factor[k, i] * model.weights[k]
        model.weights[i] = ws.real_factors[i] = entry * model.factor[i, i]
    for slot in slots:
        for block in range(ws.blocks):
            removed = zero(result)
            for i in range(model.rank):
                removed += model.jacobian[slot, i, block] * lane(ws.real_factors, i, slot)
            result[slot, block] -= removed * model.inverse_diagonal[slot, block]
