"""The objective at a trial, and its gradient."""

from ....model.joint_sizes import JointSizes
from ..kinds import Mask, SlotTable, Wide
from ..simd.lanes import conj, imag_part, inverse_root, larger, real_part, smaller
from ..simd.tables import zero
from ..workspace import helper, inlined
from .space import (
    Gradient,
    Trial,
    beam_energy,
    exponential,
    first_row,
    log_one_plus,
    solve_whitened,
    whiten_in_place,
)

ALL = -1  # in place of a message: none is left out


@inlined
def pair_of(sizes: JointSizes, listener: int, message: int) -> int:
    """Where `whiten` holds what a listener hears without a message."""
    return listener * (sizes.users + 1) + message + 1


@inlined
def messages_of(sizes: JointSizes, listener: int) -> range:
    return range(listener, listener + 1) if listener < sizes.users else range(sizes.users)


@inlined
def belongs(sizes: JointSizes, column: int, message: int) -> bool:
    return message * sizes.streams <= column < (message + 1) * sizes.streams


@helper
def reflect(sizes: JointSizes, at: Trial) -> None:
    """Set `turned` and `effective`."""
    for element in range(sizes.elements):
        for antenna in range(sizes.antennas):
            at.turned[element, antenna] = at.incoming[element, antenna] * at.theta[element]
    for row in range(first_row(sizes, sizes.users + sizes.eves)):
        for left in range(0, sizes.antennas, 2):  # two at once share the loads of R
            right = min(left + 1, sizes.antennas - 1)
            first, second = at.direct[row, left], at.direct[row, right]
            for element in range(sizes.elements):
                first += at.outgoing[row, element] * at.turned[element, left]
                second += at.outgoing[row, element] * at.turned[element, right]
            at.effective[row, left], at.effective[row, right] = first, second


@helper
def evaluate(sizes: JointSizes, at: Trial, slots: Mask, temperature: Wide) -> tuple[Wide, Wide]:
    """Set `rates` and `shares`. Returns the smoothed objective and the true one, in nats.

    A user's entry of `rates` ends as their secrecy rate.
    """
    reflect(sizes, at)
    users, listeners = sizes.users, sizes.users + sizes.eves
    for row in range(first_row(sizes, listeners)):
        for column in range(sizes.columns):
            signal = zero(at.signal)
            for antenna in range(sizes.antennas):
                signal += at.effective[row, antenna] * at.x[antenna, column]
            at.signal[row, column] = signal
    for listener in range(listeners):
        received = _listen(sizes, at, listener, ALL)
        for message in messages_of(sizes, listener):
            excess = received
            if sizes.columns > sizes.streams:
                others = _listen(sizes, at, listener, message)
                excess = (received - others) / (1.0 + others)
            at.rates[listener, message] = log_one_plus(at.scratch, slots, excess)

    smoothed = true = zero(at.rates)
    for user in range(users):
        soft, leakage = _leakage(sizes, at, slots, user, temperature)
        at.shares[user, user] = (at.rates[user, user] - soft) * at.weights[user]
        at.rates[user, user] -= leakage
        if sizes.least and user:
            smoothed = smaller(smoothed, at.shares[user, user])
            true = smaller(true, at.rates[user, user] * at.weights[user])
        else:
            smoothed += at.shares[user, user]
            true += at.rates[user, user] * at.weights[user]
    total = zero(at.rates)
    for user in range(users):
        lead = (smoothed - at.shares[user, user]) / temperature
        at.shares[user, user] = exponential(at.scratch, slots, lead if sizes.least else total * 0.0)
        total += at.shares[user, user]
    if sizes.least:
        smoothed -= temperature * log_one_plus(at.scratch, slots, total - 1.0)
    for user in range(users):
        share = at.shares[user, user] / total if sizes.least else at.shares[user, user]
        at.shares[user, user] = share * at.weights[user]
        for eve in range(users, listeners):
            at.shares[eve, user] *= 0.0 - at.shares[user, user]
    return smoothed, true


@inlined
def _listen(sizes: JointSizes, at: Trial, listener: int, message: int) -> Wide:
    top, pair = first_row(sizes, listener), pair_of(sizes, listener, message)
    size = first_row(sizes, listener + 1) - top
    for i in range(size):
        for j in range(i + 1):
            entry = zero(at.signal)
            for column in range(sizes.columns):
                if not belongs(sizes, column, message):
                    entry += at.signal[top + i, column] * conj(at.signal[top + j, column])
            at.whiten[pair, i, j] = entry
    return whiten_in_place(at.whiten, pair, size, 1e-15)


@inlined
def _leakage(
    sizes: JointSizes, at: Trial, slots: Mask, user: int, temperature: Wide
) -> tuple[Wide, Wide]:
    """Smoothed and true. Each Eve's weight in it goes to `shares`."""
    eves, found = range(sizes.users, sizes.users + sizes.eves), zero(at.rates)
    if not sizes.worst:
        for eve in eves:
            at.shares[eve, user] = 1 / sizes.eves
            found += at.rates[eve, user] * (1 / sizes.eves)
        return found, found
    found, total, coldness = at.rates[sizes.users, user], zero(at.rates), 1.0 / temperature
    for eve in eves:
        found = larger(found, at.rates[eve, user])
    for eve in eves:
        at.shares[eve, user] = exponential(
            at.scratch, slots, (at.rates[eve, user] - found) * coldness
        )
        total += at.shares[eve, user]
    for eve in eves:
        at.shares[eve, user] *= 1.0 / total
    return found + temperature * log_one_plus(at.scratch, slots, total - 1.0), found


@helper
def set_adjoint(sizes: JointSizes, at: Trial, back: Gradient, listener: int, only: int) -> None:
    """The listener's rows of `adjoint`: of its rates times their shares, or of `only` one rate."""
    top = first_row(sizes, listener)
    size, total = first_row(sizes, listener + 1) - top, zero(at.shares)
    for entry in range(top * sizes.columns, (top + size) * sizes.columns):
        back.adjoint[entry] = 0.0
    for message in messages_of(sizes, listener) if only == ALL else range(only, only + 1):
        share = 2.0 * at.shares[listener, message] if only == ALL else zero(at.shares) + 2.0
        total += share
        _add_term(sizes, at, back, listener, message, 0.0 - share)
    _add_term(sizes, at, back, listener, ALL, total)


@inlined
def _add_term(
    sizes: JointSizes, at: Trial, back: Gradient, listener: int, message: int, share: Wide
) -> None:
    top, pair = first_row(sizes, listener), pair_of(sizes, listener, message)
    size = first_row(sizes, listener + 1) - top
    for column in range(sizes.columns):
        if not belongs(sizes, column, message):
            for i in range(size):
                back.column[i] = at.signal[top + i, column] * share
            solve_whitened(at.whiten, pair, size, back.column)
            for i in range(size):
                back.adjoint[top + i, column] += back.column[i]


@helper
def along_beams(sizes: JointSizes, at: Trial, back: Gradient, rows: range) -> None:
    """Set `on_x` from those `rows` of `adjoint`."""
    for antenna in range(sizes.antennas):
        for column in range(sizes.columns):
            entry = zero(back.on_x)
            for row in rows:
                entry += conj(at.effective[row, antenna]) * back.adjoint[row, column]
            back.on_x[antenna, column] = entry


@helper
def gradient_of(
    sizes: JointSizes, at: Trial, back: Gradient, rows: range, gradients: SlotTable, index: int
) -> None:
    """Set `local`, and row `index` of `gradients`, from those `rows` of `adjoint`."""
    along_beams(sizes, at, back, rows)
    for row in rows:
        for antenna in range(sizes.antennas):
            entry = zero(back.mixed)
            for column in range(sizes.columns):
                entry += back.adjoint[row, column] * conj(at.x[antenna, column])
            back.mixed[row, antenna] = entry
    entries = sizes.antennas * sizes.columns
    for element in range(sizes.elements):
        local = zero(back.local)
        for row in rows:
            term = back.mixed[row, 0] * conj(at.turned[element, 0])
            for antenna in range(1, sizes.antennas):
                term += back.mixed[row, antenna] * conj(at.turned[element, antenna])
            local += conj(at.outgoing[row, element]) * term
        back.local[element], gradients[index, 2 * entries + 1 + element] = local, imag_part(local)
    energy, radial = beam_energy(sizes, at.x), zero(gradients)
    for entry in range(entries):
        radial += real_part(conj(at.x[entry]) * back.on_x[entry])
    shrink = inverse_root(energy)
    for entry in range(entries):
        along = back.on_x[entry] * (energy * shrink) - at.x[entry] * (radial * shrink)
        gradients[index, 2 * entry], gradients[index, 2 * entry + 1] = (
            real_part(along),
            imag_part(along),
        )
    gradients[index, 2 * entries] = radial
