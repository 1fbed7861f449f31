"""The way back through the users' and the Eves' rates, and through the weight that each gets."""

from ....layers.gradient_rule import LEAST_SCALE
from ....model.joint_sizes import JointSizes
from ..joint.space import Trial
from ..kinds import SlotTable, Wide
from ..pipelines import helper, inlined
from ..simd.lanes import larger, smaller
from ..simd.masks import where
from ..simd.tables import zero
from .space import Point


@inlined
def _size_of_rate(at: Trial, user: int) -> Wide:
    return at.rates[user, user] / (1.0 + at.rates[user, user]) + LEAST_SCALE


@helper
def rate_scale(sizes: JointSizes, at: Trial, harmonic: bool) -> Wide:
    """Return about 1, or where the users' own rates are small, a number of their size."""
    total = zero(at.rates)
    for user in range(sizes.users):
        total += 1.0 / _size_of_rate(at, user) if harmonic else _size_of_rate(at, user)
    return float(sizes.users) / total if harmonic else total * (1 / sizes.users)


@helper
def rate_scale_back(
    sizes: JointSizes, at: Trial, harmonic: bool, scale: Wide, given: Wide, grad_rates: SlotTable
) -> None:
    for user in range(sizes.users):
        factor = 1.0 / (1.0 + at.rates[user, user])
        if harmonic:
            factor *= scale / _size_of_rate(at, user)
        grad_rates[user, user] += given * factor * factor * (1 / sizes.users)


@helper
def add_objective_gradient(sizes: JointSizes, at: Trial, given: Wide, secrecy: SlotTable) -> None:
    """Add to the gradient in each user's `secrecy`, from that in the unsmoothed objective."""
    least, tied = at.secrecy[0] * at.weights[0], zero(at.rates)
    for user in range(sizes.users):
        least = smaller(least, at.secrecy[user] * at.weights[user])
    for user in range(sizes.users):
        tied += where(at.secrecy[user] * at.weights[user] <= least, 1.0, zero(at.rates))
    for user in range(sizes.users):
        share = given * at.weights[user]
        if sizes.least:
            share = where(at.secrecy[user] * at.weights[user] <= least, share / tied, 0.0)
        secrecy[user] += share


@helper
def secrecy_back(sizes: JointSizes, at: Trial, secrecy: SlotTable, grad_rates: SlotTable) -> None:
    """Add to the gradient in the rates, from that in each user's secrecy rate. Ties share it."""
    eves = range(sizes.users, sizes.rows)
    for user in range(sizes.users):
        grad_rates[user, user] += secrecy[user]
        worst, tied = at.rates[sizes.users, user], zero(at.rates)
        for eve in eves:
            worst = larger(worst, at.rates[eve, user])
        for eve in eves:
            tied += where(worst <= at.rates[eve, user], 1.0, zero(at.rates))
        for eve in eves:
            if sizes.worst:
                share = where(worst <= at.rates[eve, user], secrecy[user] / tied, 0.0)
            else:
                share = secrecy[user] * (1 / sizes.eves)
            grad_rates[eve, user] -= share


@helper
def power_slopes_back(
    sizes: JointSizes, at: Trial, point: Point, grad_slopes: SlotTable, grad: Point, out: SlotTable
) -> None:
    """Set `out` to the gradient in `at.shares`, and add to those in the inverse powers."""
    for row in range(sizes.rows):
        total = zero(out)
        for user in range(sizes.users):
            total += grad_slopes[row, user] * 2.0
        for message in range(sizes.users):
            others, share = zero(out), at.shares[row, message]
            for user in range(sizes.users):
                if user != message:
                    others += grad_slopes[row, user] * 2.0
            rest = point.inverse_rest[row, message]
            out[row, message] = total * point.inverse_total[row] - others * rest
            grad.inverse_total[row] += total * share
            grad.inverse_rest[row, message] -= others * share


@helper
def shares_back(
    sizes: JointSizes, at: Trial, temperature: Wide, grad_shares: SlotTable, grad_rates: SlotTable
) -> Wide:
    """Add to the gradient in the rates from that in `at.shares`, and return the temperature's.

    A user's entry there is their weight, times a softmin for the least user. An Eve's is that
    times minus a softmax over the Eves, or minus an equal part.
    """
    eves, coldness = range(sizes.users, sizes.rows), 1.0 / temperature
    grad_temperature = mean = zero(grad_rates)
    for user in range(sizes.users):
        # The diagonal becomes the gradient in the logarithm of the user's entry.
        grad_shares[user, user] *= at.shares[user, user]
        for eve in eves:
            grad_shares[user, user] += grad_shares[eve, user] * at.shares[eve, user]
        mean += grad_shares[user, user]
    for user in range(sizes.users):
        own, grad_secrecy = at.shares[user, user], zero(grad_rates)
        if sizes.least:
            grad_smoothed = (own / at.weights[user] * mean - grad_shares[user, user]) * coldness
            grad_temperature -= grad_smoothed * at.smoothed[user] * coldness
            grad_secrecy = grad_smoothed * at.weights[user]
            grad_rates[user, user] += grad_secrecy
        # The smoothed leakage exceeds the Eves' mean by their entropy times the temperature.
        excess = at.rates[user, user] - at.smoothed[user] / at.weights[user]
        over_eves = zero(grad_rates)
        for eve in eves:
            over_eves += grad_shares[eve, user] * at.shares[eve, user]
        for eve in eves:
            part = 0.0 - at.shares[eve, user] / own
            grad_rates[eve, user] -= grad_secrecy * part
            excess -= part * at.rates[eve, user]
            if sizes.worst:
                entry = (
                    grad_shares[eve, user] * at.shares[eve, user] - part * over_eves
                ) * coldness
                grad_rates[eve, user] += entry
                grad_temperature -= entry * at.rates[eve, user] * coldness
        if sizes.worst:
            grad_temperature -= grad_secrecy * excess * coldness
    return grad_temperature
