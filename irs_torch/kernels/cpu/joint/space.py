"""A thread's tables, and the small algebra on them."""

import math
from typing import NamedTuple

from ....model.joint_sizes import JointSizes
from ..kinds import Mask, SlotTable, Wide
from ..simd.lanes import absolute, conj, inverse_root, larger, real_part, squared
from ..simd.masks import where
from ..simd.tables import carve, lane, set_lane, zero
from ..workspace import helper, inlined


class Trial(NamedTuple):
    """The channels at unit power and noise, a trial's beams and phases, and what they give."""

    incoming: SlotTable  # G, [element, antenna]
    outgoing: SlotTable  # R, [row, element]
    direct: SlotTable
    x: SlotTable  # [antenna, column]
    theta: SlotTable
    turned: SlotTable  # diag(theta) G
    effective: SlotTable
    signal: SlotTable  # [row, column]
    whiten: SlotTable  # [pair, :, :] for the pairs of `objective.pair_of`
    rates: SlotTable  # [listener, message]
    shares: SlotTable  # the smoothed objective's gradient in each of those
    weights: SlotTable  # the users', over their mean
    scratch: SlotTable  # real


class Gradient(NamedTuple):
    adjoint: SlotTable  # twice the Wirtinger gradient along the signal, [row, column]
    mixed: SlotTable  # that times Xᴴ
    on_x: SlotTable
    local: SlotTable  # along each phasor, times its conjugate
    column: SlotTable


@inlined
def make_trial(sizes: JointSizes, wide: Wide, address: int) -> tuple[Trial, Gradient, int]:
    antennas, elements, columns = sizes.antennas, sizes.elements, sizes.columns
    rows, listeners = first_row(sizes, sizes.users + sizes.eves), sizes.users + sizes.eves
    widest = max(sizes.bob_antennas, sizes.eve_antennas)
    incoming, address = carve(address, wide, (elements, antennas))
    outgoing, address = carve(address, wide, (rows, elements))
    direct, address = carve(address, wide, (rows, antennas))
    x, address = carve(address, wide, (antennas, columns))
    theta, address = carve(address, wide, (elements,))
    turned, address = carve(address, wide, (elements, antennas))
    effective, address = carve(address, wide, (rows, antennas))
    signal, address = carve(address, wide, (rows, columns))
    whiten, address = carve(address, wide, (listeners * (sizes.users + 1), widest, widest))
    rates, address = carve(address, real_part(wide), (listeners, sizes.users))
    shares, address = carve(address, real_part(wide), (listeners, sizes.users))
    weights, address = carve(address, real_part(wide), (sizes.users,))
    scratch, address = carve(address, real_part(wide), (1,))
    adjoint, address = carve(address, wide, (rows, columns))
    mixed, address = carve(address, wide, (rows, antennas))
    on_x, address = carve(address, wide, (antennas, columns))
    local, address = carve(address, wide, (elements,))
    column, address = carve(address, wide, (max(widest, antennas),))
    trial = Trial(
        incoming=incoming,
        outgoing=outgoing,
        direct=direct,
        x=x,
        theta=theta,
        turned=turned,
        effective=effective,
        signal=signal,
        whiten=whiten,
        rates=rates,
        shares=shares,
        weights=weights,
        scratch=scratch,
    )
    return trial, Gradient(adjoint, mixed, on_x, local, column), address


@inlined
def first_row(sizes: JointSizes, listener: int) -> int:
    """The listeners are the users, and then the Eves."""
    eve = max(listener - sizes.users, 0)
    return (listener - eve) * sizes.bob_antennas + eve * sizes.eve_antennas


@inlined
def exponential(scratch: SlotTable, slots: Mask, exponent: Wide) -> Wide:
    """0 below -60, which keeps subnormal numbers out of the products that follow."""
    scratch[0], wanted = exponent, slots & (exponent > -60.0) & (absolute(exponent) > 1e-9)
    for slot in wanted:
        set_lane(scratch, 0, slot, math.exp(lane(scratch, 0, slot)))
    return where(wanted, scratch[0], larger(exponent + 1.0, 0.0))


@inlined
def log_one_plus(scratch: SlotTable, slots: Mask, excess: Wide) -> Wide:
    scratch[0] = excess
    for slot in slots:
        set_lane(scratch, 0, slot, math.log1p(lane(scratch, 0, slot)))
    return scratch[0]


@inlined
def beam_energy(sizes: JointSizes, x: SlotTable) -> Wide:
    energy = real_part(zero(x))
    for entry in range(sizes.antennas * sizes.columns):
        energy += squared(x[entry])
    return energy


@helper
def whiten_in_place(matrices: SlotTable, index: int, size: int, margin: float) -> Wide:
    """Turn the lower triangle of a Gram matrix into C⁻¹, where ``C Cᴴ = I + gram``.

    Returns ``det(I + gram) - 1``, exact for a weak one. The `margin` outweighs rounding.
    """
    excess = real_part(zero(matrices))
    for i in range(size):
        power = rest = real_part(matrices[index, i, i])
        for j in range(i):
            entry = matrices[index, i, j]
            for k in range(j):
                entry -= matrices[index, i, k] * conj(matrices[index, j, k])
            matrices[index, i, j] = entry = entry * real_part(matrices[index, j, j])
            rest -= squared(entry)
        rest = larger(rest, 0.0)
        excess += rest + excess * rest
        matrices[index, i, i] = inverse_root(1.0 + rest + margin * power)
    for i in range(size):
        for j in range(i):
            entry = zero(matrices)
            for k in range(j, i):
                entry -= matrices[index, i, k] * matrices[index, k, j]
            matrices[index, i, j] = entry * real_part(matrices[index, i, i])
    return excess


@inlined
def solve_whitened(matrices: SlotTable, index: int, size: int, vector: SlotTable) -> None:
    """Multiply `vector` by ``(I + gram)⁻¹``, from what `whiten_in_place` left."""
    for i in range(size - 1, -1, -1):
        entry = vector[i] * real_part(matrices[index, i, i])
        for k in range(i):
            entry += matrices[index, i, k] * vector[k]
        vector[i] = entry
    for i in range(size):
        entry = vector[i] * real_part(matrices[index, i, i])
        for k in range(i + 1, size):
            entry += conj(matrices[index, k, i]) * vector[k]
        vector[i] = entry


@inlined
def dot(left: SlotTable, i: int, right: SlotTable, j: int, length: int) -> Wide:
    """Of two rows of real tables. Four sums keep the multiply-adds from waiting on each other."""
    first = second = third = fourth = zero(left)
    for k in range(0, length - 3, 4):
        first += left[i, k] * right[j, k]
        second += left[i, k + 1] * right[j, k + 1]
        third += left[i, k + 2] * right[j, k + 2]
        fourth += left[i, k + 3] * right[j, k + 3]
    for k in range(length - length % 4, length):
        first += left[i, k] * right[j, k]
    return (first + second) + (third + fourth)
