"""A thread's tables, beside the joint kernel's `Trial`, and the tape."""

from typing import NamedTuple

from ....model.joint_sizes import JointSizes
from ..kinds import ScalarTable, SlotTable, Wide
from ..pipelines import inlined
from ..simd.lanes import real_part
from ..simd.tables import carve

# The columns of the schedule, which has a row for each layer.
WEIGHT_STRIDE, SHARE_STRIDE, ANGLE_STRIDE, MOMENTUM, TEMPERATURE = range(5)


class Constants(NamedTuple):
    """What does not change from layer to layer."""

    floor: float
    damping: float
    harmonic: bool
    eve_move: float
    bits: float  # of the objective for each nat of the weighted rates


class Tape(NamedTuple):
    """The state before each layer, and after the last, as ``[layer, :]``."""

    theta: SlotTable
    variables: SlotTable  # the log weights, and then the log shares
    moves: SlotTable  # their last step
    turns: SlotTable  # the angles' last step
    rate_scale: SlotTable


class Point(NamedTuple):
    """The beams and signals at one state. K is the number of users, and the rows are listeners."""

    basis: SlotTable  # Bᴴ, [row, antenna]
    sent: SlotTable  # Vᴴ, [user, antenna]
    received: SlotTable  # H B
    unnulled: SlotTable  # I - H B Λ
    shares: SlotTable  # of the power
    inverse_energy: SlotTable  # of each user's column of B
    factors: SlotTable  # which turn those columns into V
    powers: SlotTable  # |S|², [row, user]
    inverse_total: SlotTable  # of a listener's noise and all that it hears
    inverse_rest: SlotTable  # of the same without one message, [row, user]


class Slope(NamedTuple):
    """The smoothed objective's gradient at a `Point`, and the steps on the way to it."""

    power_slopes: SlotTable  # twice that in |S|², [row, user]
    radial: SlotTable  # that in each beam's log amplitude
    scaled: SlotTable  # that in S, times the factors, [row, user]
    along_basis: SlotTable  # that in the users' columns of B, as [user, antenna] and conjugated
    projected: SlotTable  # -Λ Bᴴ times that, [row, user]
    net: SlotTable  # `scaled` plus `projected`
    solved: SlotTable  # (I + Hᴴ Λ H)⁻¹ times that in B, laid out like it
    variables: SlotTable  # that in the log weights and log shares
    bounded: SlotTable  # the tanh of that over the scale of the rates
    effective: SlotTable  # that in H
    local: SlotTable  # that in each phasor, times its conjugate


class Response(NamedTuple):
    """What a step of the angles does to the signals."""

    turns: SlotTable
    change: SlotTable  # of H
    fixed: SlotTable  # of S, if the beams stayed
    signal: SlotTable  # of S, as the beams follow


class Damping(NamedTuple):
    """The two steps of conjugate gradients, as in `layers.damping`."""

    weights: SlotTable  # of the unwanted signals, [row, user]
    inverse_diagonal: SlotTable
    diagonal: SlotTable
    pull: SlotTable
    first: Response
    resistance: SlotTable  # complex; its imaginary part is the curvature times the first step
    residual: SlotTable
    second: Response
    numbers: SlotTable
    turns: SlotTable  # the answer
    # Scratch.
    factors: SlotTable  # [element]
    turned: SlotTable  # [element, antenna]
    zeros: SlotTable  # [row, antenna]
    grad_signal: SlotTable  # [row, user]
    grad_fixed: SlotTable
    grad_change: SlotTable  # [row, antenna]


@inlined
def take(cursor: ScalarTable, like: Wide, shape: tuple[int, ...]) -> SlotTable:
    """Return a table at the address in `cursor`, and move that past it."""
    table, address = carve(cursor[0], like, shape)
    cursor[0] = address
    return table


@inlined
def make_tape(sizes: JointSizes, wide: Wide, cursor: ScalarTable, states: int) -> Tape:
    real, variables = real_part(wide), sizes.rows + sizes.users
    return Tape(
        theta=take(cursor, wide, (states, sizes.elements)),
        variables=take(cursor, real, (states, variables)),
        moves=take(cursor, real, (states, variables)),
        turns=take(cursor, real, (states, sizes.elements)),
        rate_scale=take(cursor, real, (states,)),
    )


@inlined
def make_point(sizes: JointSizes, wide: Wide, cursor: ScalarTable) -> Point:
    real, rows, users = real_part(wide), sizes.rows, sizes.users
    return Point(
        basis=take(cursor, wide, (rows, sizes.antennas)),
        sent=take(cursor, wide, (users, sizes.antennas)),
        received=take(cursor, wide, (rows, rows)),
        unnulled=take(cursor, wide, (rows, rows)),
        shares=take(cursor, real, (users,)),
        inverse_energy=take(cursor, real, (users,)),
        factors=take(cursor, real, (users,)),
        powers=take(cursor, real, (rows, users)),
        inverse_total=take(cursor, real, (rows,)),
        inverse_rest=take(cursor, real, (rows, users)),
    )


@inlined
def make_slope(sizes: JointSizes, wide: Wide, cursor: ScalarTable) -> Slope:
    real, rows, users = real_part(wide), sizes.rows, sizes.users
    return Slope(
        power_slopes=take(cursor, real, (rows, users)),
        radial=take(cursor, real, (users,)),
        scaled=take(cursor, wide, (rows, users)),
        along_basis=take(cursor, wide, (users, sizes.antennas)),
        projected=take(cursor, wide, (rows, users)),
        net=take(cursor, wide, (rows, users)),
        solved=take(cursor, wide, (users, sizes.antennas)),
        variables=take(cursor, real, (rows + users,)),
        bounded=take(cursor, real, (rows + users,)),
        effective=take(cursor, wide, (rows, sizes.antennas)),
        local=take(cursor, wide, (sizes.elements,)),
    )


@inlined
def make_response(sizes: JointSizes, wide: Wide, cursor: ScalarTable) -> Response:
    return Response(
        turns=take(cursor, real_part(wide), (sizes.elements,)),
        change=take(cursor, wide, (sizes.rows, sizes.antennas)),
        fixed=take(cursor, wide, (sizes.rows, sizes.users)),
        signal=take(cursor, wide, (sizes.rows, sizes.users)),
    )


@inlined
def make_damping(sizes: JointSizes, wide: Wide, cursor: ScalarTable) -> Damping:
    real, rows, users, elements = real_part(wide), sizes.rows, sizes.users, sizes.elements
    return Damping(
        weights=take(cursor, real, (rows, users)),
        inverse_diagonal=take(cursor, real, (elements,)),
        diagonal=take(cursor, real, (elements,)),
        pull=take(cursor, real, (elements,)),
        first=make_response(sizes, wide, cursor),
        resistance=take(cursor, wide, (elements,)),
        residual=take(cursor, real, (elements,)),
        second=make_response(sizes, wide, cursor),
        numbers=take(cursor, real, (6,)),
        turns=take(cursor, real, (elements,)),
        factors=take(cursor, wide, (elements,)),
        turned=take(cursor, wide, (elements, sizes.antennas)),
        zeros=take(cursor, wide, (rows, sizes.antennas)),
        grad_signal=take(cursor, wide, (rows, users)),
        grad_fixed=take(cursor, wide, (rows, users)),
        grad_change=take(cursor, wide, (rows, sizes.antennas)),
    )
