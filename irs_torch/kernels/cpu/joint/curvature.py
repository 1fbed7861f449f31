"""The curvature model, as in `solvers.methods.joint.curvature`.

In units of the diagonal's root it is ``I + Jᵀ J``. That is factored as it is if J has more rows
than columns, and else ``I + J Jᵀ`` is, for the Woodbury identity.
"""

from typing import NamedTuple

from ....common.tuning import CURVATURE_FLOOR
from ....model.joint_sizes import JointSizes
from ..kinds import Mask, SlotTable, Wide
from ..simd.lanes import (
    absolute,
    imag_part,
    inverse_root,
    larger,
    real_part,
    root,
    smaller,
    squared,
)
from ..simd.masks import where
from ..simd.tables import carve, zero
from ..workspace import helper, inlined
from .objective import ALL, along_beams, belongs, gradient_of, pair_of, set_adjoint
from .space import Gradient, Trial, beam_energy, dot, first_row


class Model(NamedTuple):
    scale: SlotTable  # the diagonal's inverse root, or 0 for an entry that must not move
    jacobian: SlotTable  # J, or its transpose if that has fewer rows
    factor: SlotTable  # with reciprocals on its diagonal
    solution: SlotTable
    gradients: (
        SlotTable  # of each user's secrecy rate, of one message at each Eve, and two spare rows
    )
    sent: SlotTable  # diag(theta) G X, [column, element]
    whitened: SlotTable  # a row of H, and after it the same row of R


@inlined
def make_model(sizes: JointSizes, wide: Wide, address: int) -> tuple[Model, int]:
    real, side = real_part(wide), min(sizes.rank, sizes.length)
    scale, address = carve(address, real, (sizes.length,))
    jacobian, address = carve(address, real, (side, max(sizes.rank, sizes.length)))
    factor, address = carve(address, real, (side, side))
    solution, address = carve(address, real, (1, side))
    gradients, address = carve(address, real, (sizes.users + sizes.eves + 2, sizes.length))
    sent, address = carve(address, wide, (sizes.columns, sizes.elements))
    whitened, address = carve(address, wide, (sizes.antennas + sizes.elements,))
    return Model(
        scale=scale,
        jacobian=jacobian,
        factor=factor,
        solution=solution,
        gradients=gradients,
        sent=sent,
        whitened=whitened,
    ), address


@helper
def refit(
    sizes: JointSizes,
    at: Trial,
    back: Gradient,
    model: Model,
    slots: Mask,
    free: SlotTable,
    temperature: Wide,
) -> None:
    """At the trial whose gradient was just found. The other slots keep their model."""
    _fit_diagonal(sizes, at, back, model, slots, free)
    for column in range(sizes.columns):
        for element in range(sizes.elements):
            sent = zero(model.sent)
            for antenna in range(sizes.antennas):
                sent += at.turned[element, antenna] * at.x[antenna, column]
            model.sent[column, element] = sent
    made = 0
    for listener in range(sizes.users + sizes.eves):
        made = _unwanted_signals(sizes, at, model, slots, listener, made)
    if sizes.worst or sizes.least:
        _ties(sizes, at, back, model, slots, temperature, made)
    _factorise(model, min(sizes.rank, sizes.length), max(sizes.rank, sizes.length))


@inlined
def _fit_diagonal(
    sizes: JointSizes, at: Trial, back: Gradient, model: Model, slots: Mask, free: SlotTable
) -> None:
    along_beams(sizes, at, back, range(first_row(sizes, sizes.users)))
    leakage = strength = zero(at.rates)
    for eve in range(sizes.users, sizes.users + sizes.eves):
        for user in range(sizes.users):
            leakage -= at.shares[eve, user] * at.rates[eve, user]
    radial = root(beam_energy(sizes, back.on_x) * beam_energy(sizes, at.x))
    radial += 2.0 * smaller(larger(leakage, 0.0), 0.1) + 1e-100
    first, spare = sizes.length - sizes.elements, sizes.users + sizes.eves
    for element in range(sizes.elements):
        model.gradients[spare, element] = size = root(squared(back.local[element]))
        strength += size
    floor, of_beams = (
        strength * (CURVATURE_FLOOR / sizes.elements) + 1e-9 * radial,
        inverse_root(radial),
    )
    for k in range(sizes.length):
        scale = of_beams if k < first else inverse_root(model.gradients[spare, k - first] + floor)
        model.scale[k] = where(slots, scale * free[k], model.scale[k])


@helper
def _unwanted_signals(
    sizes: JointSizes, at: Trial, model: Model, slots: Mask, listener: int, made: int
) -> int:
    """Rows for the real and imaginary part of each whitened signal. Returns the rows so far."""
    is_user, top = listener < sizes.users, first_row(sizes, listener)
    antennas, entries = sizes.antennas, sizes.antennas * sizes.columns
    pair, spare = pair_of(sizes, listener, listener if is_user else ALL), sizes.users + sizes.eves
    if is_user and sizes.columns == sizes.streams:
        return made
    energy = beam_energy(sizes, at.x)
    shrink = inverse_root(energy)
    for i in range(first_row(sizes, listener + 1) - top):
        for k in range(antennas + sizes.elements):
            entry = zero(model.whitened)
            for j in range(i + 1):
                link = (
                    at.effective[top + j, k] if k < antennas else at.outgoing[top + j, k - antennas]
                )
                entry += at.whiten[pair, i, j] * link
            model.whitened[k] = entry
        for column in range(sizes.columns if is_user else sizes.users * sizes.streams):
            if is_user and belongs(sizes, column, listener):
                continue
            # The gradients of the signal's two parts are the parts of one complex derivative.
            signal = zero(model.whitened)
            for antenna in range(antennas):
                signal += model.whitened[antenna] * at.x[antenna, column]
            for entry in range(entries):
                _set_parts(
                    model, spare, 2 * entry, signal * (real_part(at.x[entry]) * (0.0 - shrink))
                )
                _set_parts(
                    model, spare, 2 * entry + 1, signal * (imag_part(at.x[entry]) * (0.0 - shrink))
                )
            for antenna in range(antennas):
                k, own = (
                    2 * (antenna * sizes.columns + column),
                    model.whitened[antenna] * (energy * shrink),
                )
                model.gradients[spare, k] += real_part(own)
                model.gradients[spare + 1, k] += imag_part(own)
                model.gradients[spare, k + 1] -= imag_part(own)
                model.gradients[spare + 1, k + 1] += real_part(own)
            _set_parts(model, spare, 2 * entries, signal)
            for element in range(sizes.elements):
                moved = model.whitened[antennas + element] * model.sent[column, element]
                model.gradients[spare, 2 * entries + 1 + element] = 0.0 - imag_part(moved)
                model.gradients[spare + 1, 2 * entries + 1 + element] = real_part(moved)
            share = at.shares[listener, listener if is_user else column // sizes.streams]
            weight = root(2.0 * absolute(share))
            for part in range(2):
                _keep_row(sizes, model, slots, spare + part, weight, made + part)
            made += 2
    return made


@inlined
def _set_parts(model: Model, row: int, k: int, value: Wide) -> None:
    model.gradients[row, k], model.gradients[row + 1, k] = real_part(value), imag_part(value)


@helper
def _keep_row(
    sizes: JointSizes, model: Model, slots: Mask, source: int, weight: Wide, row: int
) -> None:
    transposed = sizes.rank > sizes.length
    first, stride = (row, sizes.rank) if transposed else (row * sizes.length, 1)
    for k in range(sizes.length):
        entry = model.gradients[source, k] * (model.scale[k] * weight)
        model.jacobian[first + k * stride] = where(slots, entry, model.jacobian[first + k * stride])


@helper
def _ties(
    sizes: JointSizes,
    at: Trial,
    back: Gradient,
    model: Model,
    slots: Mask,
    temperature: Wide,
    made: int,
) -> None:
    gradients, spare = model.gradients, sizes.users + sizes.eves
    for user in range(sizes.users):
        # An Eve's share is her weight in the leakage, times the user's share.
        to_weight = -1.0 / (at.shares[user, user] + 1e-300)
        for k in range(sizes.length):
            gradients[spare, k] = 0.0
        for eve in range(sizes.users, spare):
            _gradient_of_rate(sizes, at, back, gradients, eve, user)
            for k in range(sizes.length):
                gradients[spare, k] += gradients[eve, k] * (at.shares[eve, user] * to_weight)
        for eve in range(sizes.users, spare if sizes.worst else 0):
            for k in range(sizes.length):
                gradients[eve, k] -= gradients[spare, k]
            _keep_row(
                sizes, model, slots, eve, root(absolute(at.shares[eve, user]) / temperature), made
            )
            made += 1
        if sizes.least:
            _gradient_of_rate(sizes, at, back, gradients, user, user)
            for k in range(sizes.length):
                gradients[user, k] -= gradients[spare, k]
    if sizes.least:
        for k in range(sizes.length):
            mean = zero(gradients)
            for user in range(sizes.users):
                mean += gradients[user, k] * at.shares[user, user]
            for user in range(sizes.users):
                gradients[user, k] = gradients[user, k] * at.weights[user] - mean
        for user in range(sizes.users):
            weight = root(at.shares[user, user] / (at.weights[user] * temperature))
            _keep_row(sizes, model, slots, user, weight, made + user)


@inlined
def _gradient_of_rate(
    sizes: JointSizes, at: Trial, back: Gradient, gradients: SlotTable, listener: int, message: int
) -> None:
    set_adjoint(sizes, at, back, listener, message)
    rows = range(first_row(sizes, listener), first_row(sizes, listener + 1))
    gradient_of(sizes, at, back, rows, gradients, listener)


@helper
def _factorise(model: Model, side: int, length: int) -> None:
    rows, factor = model.jacobian, model.factor
    for i in range(0, side, 2):  # two by two, which halves the loads
        below = min(i + 1, side - 1)
        for j in range(0, i + 1, 2):
            right = min(j + 1, side - 1)
            first = second = third = fourth = zero(rows)
            for k in range(length):
                first += rows[i, k] * rows[j, k]
                second += rows[i, k] * rows[right, k]
                third += rows[below, k] * rows[j, k]
                fourth += rows[below, k] * rows[right, k]
            factor[i, j], factor[i, right] = first, second
            factor[below, j], factor[below, right] = third, fourth
    for i in range(side):
        for j in range(i):
            factor[i, j] = (factor[i, j] - dot(factor, i, factor, j, j)) * factor[j, j]
        # The system is at least the identity, so no true pivot is below 1.
        pivot = factor[i, i] * (1 + 1e-12) - dot(factor, i, factor, i, i)
        factor[i, i] = inverse_root(larger(pivot, 0.0) + 1.0)


@helper
def precondition(sizes: JointSizes, model: Model, vectors: SlotTable, row: int) -> None:
    """Multiply a row of `vectors` by the model's inverse."""
    side, factor, solution = min(sizes.rank, sizes.length), model.factor, model.solution
    for k in range(sizes.length):
        vectors[row, k] *= model.scale[k]
    for i in range(side):
        given = (
            vectors[row, i]
            if sizes.rank > side
            else dot(model.jacobian, i, vectors, row, sizes.length)
        )
        solution[i] = (given - dot(factor, i, solution, 0, i)) * factor[i, i]
    for i in range(side - 1, -1, -1):
        solution[i] = entry = solution[i] * factor[i, i]
        for k in range(i):
            solution[k] -= factor[i, k] * entry
    if sizes.rank > side:
        for k in range(side):
            vectors[row, k] = solution[k] * model.scale[k]
        return
    for i in range(0, side, 2):
        other = min(i + 1, side - 1)
        first, second = solution[i], solution[other] if other > i else zero(solution)
        for k in range(sizes.length):
            vectors[row, k] -= model.jacobian[i, k] * first + model.jacobian[other, k] * second
    for k in range(sizes.length):
        vectors[row, k] *= model.scale[k]
