"""From a state to its beams and signals, and a gradient's way back."""

from typing import NamedTuple

from ....model.joint_sizes import JointSizes
from ..joint.beams import form_beams, transmit
from ..joint.channels import back_through_surface, reflect
from ..joint.space import Trial, exponential, parameter_places
from ..kinds import ScalarTable, SlotTable, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import conj, imag_part, inverse_root, larger, real_part, squared
from ..simd.masks import where
from ..simd.tables import zero
from .algebra import add_adjoint_times, add_product, add_times_adjoint, clear, overlap
from .space import Point, take

_NO_PATH = 1e99  # `form_beams` gives a column of zeros a scale above this


class Adjoint(NamedTuple):
    """The gradients in what every state has, beyond those that have a table in a `Point`."""

    angles: SlotTable
    variables: SlotTable
    effective: SlotTable
    signal: SlotTable
    rates: SlotTable  # [listener, message]
    mixed: SlotTable  # scratch, [row, row]
    local: SlotTable  # scratch, [element]


@inlined
def make_adjoint(sizes: JointSizes, wide: Wide, cursor: ScalarTable) -> Adjoint:
    real, rows, users = real_part(wide), sizes.rows, sizes.users
    return Adjoint(
        angles=take(cursor, real, (sizes.elements,)),
        variables=take(cursor, real, (rows + users,)),
        effective=take(cursor, wide, (rows, sizes.antennas)),
        signal=take(cursor, wide, (rows, users)),
        rates=take(cursor, real, (rows, users)),
        mixed=take(cursor, wide, (rows, rows)),
        local=take(cursor, wide, (sizes.elements,)),
    )


@helper
def form_point(
    sizes: JointSizes, at: Trial, point: Point, variables: SlotTable, state: int, last: bool
) -> None:
    """Set the beams and signals for `at.theta`. The `last` give no power to a user with no path."""
    rows, users, antennas = sizes.rows, sizes.users, sizes.antennas
    roots, largest = parameter_places(sizes)[0], variables[state, rows]
    for row in range(rows):
        at.parameters[row] = variables[state, row]
    for user in range(users):
        largest = larger(largest, variables[state, rows + user])
    for user in range(users):
        at.parameters[roots + user] = exponential((variables[state, rows + user] - largest) * 0.5)
    reflect(sizes, at)
    form_beams(sizes, at)
    if last:
        _leave_out_users_with_no_path(sizes, at)

    for row in range(rows):
        for antenna in range(antennas):
            point.basis[row, antenna] = conj(at.basis[row, antenna])
    for user in range(users):
        scale = where(at.scales[user] > _NO_PATH, 1.0, at.scales[user])
        point.shares[user] = at.amplitudes[user] * at.amplitudes[user]
        point.inverse_energy[user], point.factors[user] = scale * scale, scale * at.amplitudes[user]
        for antenna in range(antennas):
            point.sent[user, antenna] = point.basis[user, antenna] * point.factors[user]
    clear(point.received, rows * rows)
    add_times_adjoint(point.received, at.effective, point.basis, rows, antennas, rows)
    for row in range(rows):
        for other in range(rows):
            point.unnulled[row, other] = 0.0 - point.received[row, other] * at.row_weights[other]
        point.unnulled[row, row] += 1.0
    _add_up_powers(sizes, at, point)


@inlined
def _leave_out_users_with_no_path(sizes: JointSizes, at: Trial) -> None:
    energy = zero(at.amplitudes)
    for user in range(sizes.users):
        at.amplitudes[user] = where(at.scales[user] > _NO_PATH, 0.0, at.amplitudes[user])
        energy += at.amplitudes[user] * at.amplitudes[user]
    for user in range(sizes.users):
        at.amplitudes[user] *= inverse_root(energy + 1e-200)
    transmit(sizes, at)


@inlined
def _add_up_powers(sizes: JointSizes, at: Trial, point: Point) -> None:
    """Set `powers`, `inverse_total` and `inverse_rest`."""
    for row in range(sizes.rows):
        before = after = zero(point.powers)
        for user in range(sizes.users):
            point.powers[row, user] = squared(at.signal[row, user])
            point.inverse_rest[row, user] = before
            before += point.powers[row, user]
        point.inverse_total[row] = 1.0 / (1.0 + before)
        # Subtracting a strong message from the total would lose the weak ones.
        for user in range(sizes.users - 1, -1, -1):
            point.inverse_rest[row, user] = 1.0 / (1.0 + (point.inverse_rest[row, user] + after))
            after += point.powers[row, user]


@helper
def clear_gradients(sizes: JointSizes, grad: Point, back: Adjoint) -> None:
    """Forget the gradients in one state's beams and signals."""
    rows, users, antennas = sizes.rows, sizes.users, sizes.antennas
    for table, entries in (
        (grad.basis, rows * antennas),
        (grad.sent, users * antennas),
        (grad.received, rows * rows),
        (grad.unnulled, rows * rows),
        (back.effective, rows * antennas),
        (back.signal, rows * users),
    ):
        clear(table, entries)
    for reals, entries in (
        (grad.shares, users),
        (grad.inverse_energy, users),
        (grad.factors, users),
        (grad.powers, rows * users),
        (grad.inverse_total, rows),
        (grad.inverse_rest, rows * users),
        (back.rates, rows * users),
    ):
        clear(reals, entries)


@helper
def form_point_back(sizes: JointSizes, at: Trial, point: Point, grad: Point, back: Adjoint) -> None:
    """Add to the gradients in the angles and the variables, from those in a point and its rates.

    In `grad`, the entries for `shares`, `inverse_energy` and `factors` are in their logarithms.
    """
    rows, users, antennas = sizes.rows, sizes.users, sizes.antennas
    _powers_back(sizes, at, point, grad, back)
    add_product(back.effective, back.signal, point.sent, rows, users, antennas)
    add_adjoint_times(grad.sent, back.signal, at.effective, users, rows, antennas)
    _sent_back(sizes, point, grad, back)

    for other in range(rows):
        for row in range(rows):
            weighted = grad.unnulled[row, other] * at.row_weights[other]
            grad.received[row, other] = grad.received[row, other] - weighted
            back.variables[other] -= overlap(weighted, point.received[row, other])
    add_product(back.effective, grad.received, point.basis, rows, rows, antennas)
    add_adjoint_times(grad.basis, grad.received, at.effective, rows, rows, antennas)

    # dB = (I + Hᴴ Λ H)⁻¹ dHᴴ (I - Λ H B) - B Λ dH B - B dΛ H B
    clear(back.mixed, rows * rows)
    add_times_adjoint(back.mixed, point.basis, grad.basis, rows, antennas, rows)
    for row in range(rows):
        for other in range(rows):
            back.mixed[row, other] *= 0.0 - at.row_weights[row]
            back.variables[row] += overlap(back.mixed[row, other], point.received[row, other])
    add_adjoint_times(grad.basis, back.mixed, at.effective, rows, rows, antennas)
    add_adjoint_times(back.effective, point.unnulled, grad.basis, rows, rows, antennas)
    add_product(back.effective, back.mixed, point.basis, rows, rows, antennas)

    back_through_surface(sizes, at.outgoing, at.turned, back.effective, back.local)
    for element in range(sizes.elements):
        back.angles[element] += imag_part(back.local[element])


@inlined
def _powers_back(sizes: JointSizes, at: Trial, point: Point, grad: Point, back: Adjoint) -> None:
    """Add to the gradient in S. A rate is the logarithm of `inverse_rest` over `inverse_total`."""
    for row in range(sizes.rows):
        inverse = point.inverse_total[row]
        grad_total = 0.0 - grad.inverse_total[row] * inverse * inverse
        for user in range(sizes.users):
            grad_total += back.rates[row, user] * inverse
            rest = point.inverse_rest[row, user]
            grad.inverse_rest[row, user] = rest * (
                back.rates[row, user] + grad.inverse_rest[row, user] * rest
            )
        for user in range(sizes.users):
            grad_power = grad.powers[row, user] + grad_total
            for other in range(sizes.users):
                if other != user:
                    grad_power -= grad.inverse_rest[row, other]
            back.signal[row, user] += at.signal[row, user] * (grad_power * 2.0)


@inlined
def _sent_back(sizes: JointSizes, point: Point, grad: Point, back: Adjoint) -> None:
    """Add to the gradients in B and in the log shares, from that in V."""
    total = zero(grad.shares)
    for user in range(sizes.users):
        grad_factor = grad.factors[user]
        for antenna in range(sizes.antennas):
            grad_factor += overlap(grad.sent[user, antenna], point.sent[user, antenna])
        shrink = (grad_factor + grad.inverse_energy[user] * 2.0) * point.inverse_energy[user]
        for antenna in range(sizes.antennas):
            direct = grad.sent[user, antenna] * point.factors[user]
            grad.basis[user, antenna] += direct - point.basis[user, antenna] * shrink
        grad.shares[user] += grad_factor * 0.5
        total += grad.shares[user]
    for user in range(sizes.users):
        back.variables[sizes.rows + user] += grad.shares[user] - point.shares[user] * total
