"""A thread's tables, and the small algebra on them."""

import math
from typing import NamedTuple

from ....model.joint_sizes import JointSizes
from ..kinds import Mask, SlotTable, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import conj, inverse_root, larger, real_part, smaller, squared
from ..simd.tables import carve, lane, set_lane, zero


class Trial(NamedTuple):
    """The channels at unit power and noise, a trial's parameters and phases, and what they give."""

    incoming: SlotTable  # G, [element, antenna]
    outgoing: SlotTable  # R, [row, element]
    direct: SlotTable
    parameters: SlotTable  # real, in the order of `BeamParameters`
    theta: SlotTable
    turned: SlotTable  # diag(theta) G
    effective: SlotTable  # H, [row, antenna]
    # The fields of `layers.precoder.Beams`.
    row_weights: SlotTable
    basis: SlotTable  # transposed, like `effective`
    mix: SlotTable  # [row, column]
    scales: SlotTable
    directions: SlotTable  # [column, antenna]
    amplitudes: SlotTable
    unit_signal: SlotTable  # [row, column]
    signal: SlotTable
    system: SlotTable  # what `basis` is solved from
    # Those of `layers.rates`.
    whiten: SlotTable  # [pair, :, :] for the pairs of `objective.pair_of`
    rates: SlotTable  # [listener, message]
    shares: SlotTable  # the smoothed objective's gradient in each of those
    secrecy: SlotTable  # each user's
    smoothed: SlotTable  # that under the smoothing, and weighted
    weights: SlotTable  # the users', over their mean
    scratch: SlotTable  # real
    column: SlotTable  # complex scratch


class Gradient(NamedTuple):
    """Twice the Wirtinger gradients."""

    grad_signal: SlotTable  # [row, column]
    grad_mix: SlotTable
    grad_direction: SlotTable  # of one column
    grad_amplitudes: SlotTable
    grad_effective: SlotTable  # [row, antenna]
    local: SlotTable  # of each phasor, times its conjugate


@inlined
def make_trial(sizes: JointSizes, wide: Wide, address: int) -> tuple[Trial, Gradient, int]:
    antennas, elements, rows, columns = sizes.antennas, sizes.elements, sizes.rows, sizes.columns
    listeners, widest = sizes.users + sizes.eves, max(sizes.bob_antennas, sizes.eve_antennas)
    real, side = real_part(wide), min(antennas, rows)
    incoming, address = carve(address, wide, (elements, antennas))
    outgoing, address = carve(address, wide, (rows, elements))
    direct, address = carve(address, wide, (rows, antennas))
    parameters, address = carve(address, real, (sizes.parameters,))
    theta, address = carve(address, wide, (elements,))
    turned, address = carve(address, wide, (elements, antennas))
    effective, address = carve(address, wide, (rows, antennas))
    row_weights, address = carve(address, real, (rows,))
    basis, address = carve(address, wide, (rows, antennas))
    mix, address = carve(address, wide, (rows, columns))
    scales, address = carve(address, real, (columns,))
    directions, address = carve(address, wide, (columns, antennas))
    amplitudes, address = carve(address, real, (columns,))
    unit_signal, address = carve(address, wide, (rows, columns))
    signal, address = carve(address, wide, (rows, columns))
    system, address = carve(address, wide, (1, side, side))
    whiten, address = carve(address, wide, (listeners * (sizes.users + 1), widest, widest))
    rates, address = carve(address, real, (listeners, sizes.users))
    shares, address = carve(address, real, (listeners, sizes.users))
    secrecy, address = carve(address, real, (sizes.users,))
    smoothed, address = carve(address, real, (sizes.users,))
    weights, address = carve(address, real, (sizes.users,))
    scratch, address = carve(address, real, (sizes.users,))
    column, address = carve(address, wide, (max(rows, antennas),))
    grad_signal, address = carve(address, wide, (rows, columns))
    grad_mix, address = carve(address, wide, (rows, columns))
    grad_direction, address = carve(address, wide, (antennas,))
    grad_amplitudes, address = carve(address, real, (columns,))
    grad_effective, address = carve(address, wide, (rows, antennas))
    local, address = carve(address, wide, (elements,))
    trial = Trial(
        incoming=incoming,
        outgoing=outgoing,
        direct=direct,
        parameters=parameters,
        theta=theta,
        turned=turned,
        effective=effective,
        row_weights=row_weights,
        basis=basis,
        mix=mix,
        scales=scales,
        directions=directions,
        amplitudes=amplitudes,
        unit_signal=unit_signal,
        signal=signal,
        system=system,
        whiten=whiten,
        rates=rates,
        shares=shares,
        secrecy=secrecy,
        smoothed=smoothed,
        weights=weights,
        scratch=scratch,
        column=column,
    )
    back = Gradient(
        grad_signal=grad_signal,
        grad_mix=grad_mix,
        grad_direction=grad_direction,
        grad_amplitudes=grad_amplitudes,
        grad_effective=grad_effective,
        local=local,
    )
    return trial, back, address


@inlined
def parameter_places(sizes: JointSizes) -> tuple[int, int, int]:
    """Where the roots of the shares, the log norm and the mix begin. The row weights come first."""
    power = sizes.rows + sizes.columns
    return sizes.rows, power, power + 1


@inlined
def first_row(sizes: JointSizes, listener: int) -> int:
    """The listeners are the users, and then the Eves."""
    eve = max(listener - sizes.users, 0)
    return (listener - eve) * sizes.bob_antennas + eve * sizes.eve_antennas


@inlined
def exponential(exponent: Wide) -> Wide:
    """Taylor's series of a 256th, squared eight times: a call for each slot takes far longer.

    Exponents count as ±60 at most, which keeps subnormal numbers out of the products that follow.
    """
    small = smaller(larger(exponent, -60.0), 60.0) * (1 / 256)
    power = small * (1 / 11)
    for order in range(10, 0, -1):
        power = (power + 1.0) * (small * (1 / order))
    power += 1.0
    for _ in range(8):
        power *= power
    return power


@inlined
def log_one_plus(scratch: SlotTable, slots: Mask, excess: Wide) -> Wide:
    scratch[0] = excess
    for slot in slots:
        set_lane(scratch, 0, slot, math.log1p(lane(scratch, 0, slot)))
    return scratch[0]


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
