"""A quick look at a finished sample, which spares most the test in `solvers.methods.stalls`.

It reads only the first elements, and a sample in good order is cleared by the first one or two.
"""

import math

from ...common.tuning import MISSED_SHARE, SCREENED_ELEMENTS, SCREENED_SLOPE
from .kinds import Array
from .pipelines import helper, inlined
from .sharing import own_entry


@helper
def surface_is_stronger(h_ai: Array, h_ib: Array, h_ab: Array, sample: int) -> bool:
    """Whether Bob's reflected paths, all in phase, are stronger than his direct one."""
    incoming, bob = h_ai[own_entry(h_ai, sample)], h_ib[own_entry(h_ib, sample), 0]
    amplitude = 0.0
    for element in range(len(incoming)):
        gain = 0.0
        for antenna in range(incoming.shape[1]):
            gain += _energy(incoming[element, antenna] + 0j)
        amplitude += math.sqrt(gain * _energy(bob[element] + 0j))
    direct = 0.0
    for entry in h_ab[own_entry(h_ab, sample), 0]:
        direct += _energy(entry + 0j)
    return amplitude * amplitude > direct


@helper
def may_be_real(h_ai: Array, h_ib: Array, h_ie: Array, sample: int, theta: Array) -> bool:
    """Whether the first paths are all in phase or opposed, unless that is a maximum."""
    incoming = h_ai[own_entry(h_ai, sample)]
    bob, eve = h_ib[own_entry(h_ib, sample), 0], h_ie[own_entry(h_ie, sample)]
    in_line, opposed = _compare_paths(incoming, bob, theta)
    if not in_line:
        return False
    heard = False
    for gain in eve.flat:
        heard |= gain != 0
    return (opposed or heard) and _compare_paths(incoming, eve[0], theta)[0]


@helper
def may_miss(h_ai: Array, sample: int, w: Array) -> bool:
    """Whether the first elements get little of the beam. Silence counts as that."""
    incoming = h_ai[own_entry(h_ai, sample)]
    sent = arriving = expected = 0.0
    for antenna in range(len(w)):
        sent += _energy(w[antenna] + 0j)
    for element in range(min(len(incoming), SCREENED_ELEMENTS)):
        field, gain = 0j, 0.0
        for antenna in range(len(w)):
            field += (incoming[element, antenna] + 0j) * w[antenna]
            gain += _energy(incoming[element, antenna] + 0j) * (sent / len(w))
        if _energy(field) > 20 * MISSED_SHARE * gain:
            return False
        arriving, expected = arriving + _energy(field), expected + gain
    return arriving <= 3 * MISSED_SHARE * expected


@inlined
def _compare_paths(incoming: Array, outgoing: Array, theta: Array) -> tuple[bool, bool]:
    """Whether the first paths to one listener are all in line, and whether any are opposed."""
    opposed = False
    for antenna in range(incoming.shape[1]):
        first = (outgoing[0] + 0j) * theta[0] * incoming[0, antenna]
        for element in range(1, min(len(incoming), SCREENED_ELEMENTS)):
            path = (outgoing[element] + 0j) * theta[element] * incoming[element, antenna]
            product = path * first.conjugate()
            if abs(product.imag) > SCREENED_SLOPE * abs(product.real):
                return False, False
            opposed |= product.real < 0
    return True, opposed


@inlined
def _energy(amplitude: complex) -> float:
    return amplitude.real * amplitude.real + amplitude.imag * amplitude.imag
