"""The objective from the signals, and its gradient in them, as in `layers.rates`."""

from ....model.joint_sizes import JointSizes
from ..kinds import Mask, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import conj, larger, real_part, smaller, squared
from ..simd.tables import zero
from .space import (
    Gradient,
    Trial,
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
def evaluate(sizes: JointSizes, at: Trial, slots: Mask, temperature: Wide) -> tuple[Wide, Wide]:
    """Set `rates`, `shares`, `secrecy` and `smoothed` from `signal`.

    Returns the smoothed objective and the true one, in nats.
    """
    users, listeners = sizes.users, sizes.users + sizes.eves
    for listener in range(listeners):
        received = _listen(sizes, at, listener, ALL)
        for message in messages_of(sizes, listener):
            excess = received
            if sizes.columns > sizes.streams:
                others = _listen(sizes, at, listener, message)
                excess = _added_by(sizes, at, listener, message, received - others) / (1.0 + others)
            at.rates[listener, message] = log_one_plus(at.scratch, slots, excess)

    smoothed = true = zero(at.rates)
    for user in range(users):
        soft, leakage = _leakage(sizes, at, slots, user, temperature)
        at.smoothed[user] = (at.rates[user, user] - soft) * at.weights[user]
        at.secrecy[user] = at.rates[user, user] - leakage
        if sizes.least and user:
            smoothed = smaller(smoothed, at.smoothed[user])
            true = smaller(true, at.secrecy[user] * at.weights[user])
        else:
            smoothed += at.smoothed[user]
            true += at.secrecy[user] * at.weights[user]
    total = zero(at.rates)
    for user in range(users):
        if sizes.least:
            lead = (smoothed - at.smoothed[user]) / temperature
            at.shares[user, user] = exponential(lead)
        else:
            at.shares[user, user] = 1.0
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
def own_value(sizes: JointSizes, at: Trial) -> Wide:
    """The true objective that `evaluate` would have found if no Eve listened."""
    value = at.rates[0, 0] * at.weights[0]
    for user in range(1, sizes.users):
        rate = at.rates[user, user] * at.weights[user]
        value = smaller(value, rate) if sizes.least else value + rate
    return value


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
def _added_by(sizes: JointSizes, at: Trial, listener: int, message: int, difference: Wide) -> Wide:
    """Return the `difference` that a message makes. At one antenna that is its power, exactly."""
    row = first_row(sizes, listener)
    if first_row(sizes, listener + 1) - row > 1:
        return difference
    power = zero(at.rates)
    for column in range(message * sizes.streams, (message + 1) * sizes.streams):
        power += squared(at.signal[row, column])
    return power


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
        at.shares[eve, user] = exponential((at.rates[eve, user] - found) * coldness)
        total += at.shares[eve, user]
    for eve in eves:
        at.shares[eve, user] *= 1.0 / total
    return found + temperature * log_one_plus(at.scratch, slots, total - 1.0), found


@helper
def set_signal_gradient(sizes: JointSizes, at: Trial, back: Gradient) -> None:
    for entry in range(sizes.rows * sizes.columns):
        back.grad_signal[entry] = 0.0
    for listener in range(sizes.users + sizes.eves):
        total = zero(at.shares)
        for message in messages_of(sizes, listener):
            share = 2.0 * at.shares[listener, message]
            total += share
            _add_term(sizes, at, back, listener, message, 0.0 - share)
        _add_term(sizes, at, back, listener, ALL, total)


@inlined
def _add_term(
    sizes: JointSizes, at: Trial, back: Gradient, listener: int, message: int, share: Wide
) -> None:
    top, pair = first_row(sizes, listener), pair_of(sizes, listener, message)
    size = first_row(sizes, listener + 1) - top
    if size == 1:
        inverse_root = real_part(at.whiten[pair, 0, 0])
        factor = share * inverse_root * inverse_root
        for column in range(sizes.columns):
            if not belongs(sizes, column, message):
                back.grad_signal[top, column] += at.signal[top, column] * factor
        return
    for column in range(sizes.columns):
        if not belongs(sizes, column, message):
            for i in range(size):
                at.column[i] = at.signal[top + i, column] * share
            solve_whitened(at.whiten, pair, size, at.column)
            for i in range(size):
                back.grad_signal[top + i, column] += at.column[i]
