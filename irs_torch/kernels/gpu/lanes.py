"""Moving values among the lanes of one channel. Every lane of a sum gets the same bits."""

import triton
import triton.language as tl

from .algebra import Many, Pair, Real


@triton.jit
def lane(S: tl.constexpr) -> Real:
    """Each lane's place in its group."""
    return tl.arange(0, 32) & (S.lanes - 1)


@triton.jit
def in_any_lane(condition: Real) -> Real:
    """Over the whole warp, which goes round a loop together."""
    return tl.max(condition.to(tl.int32), 0) > 0


@triton.jit
def real_from(x: Real, source: Real, S: tl.constexpr) -> Real:
    """The value of lane `source`, which wraps round within the group."""
    return tl.gather(x, tl.arange(0, 32) - lane(S) + (source & (S.lanes - 1)), 0)


@triton.jit
def pair_from(z: Pair, source: Real, S: tl.constexpr) -> Pair:
    return real_from(z[0], source, S), real_from(z[1], source, S)


@triton.jit
def spread(z: Pair, count: tl.constexpr, S: tl.constexpr) -> Many:
    """The values of the first `count` lanes, in every lane."""
    many = ()
    for source in tl.static_range(count):
        many += (pair_from(z, source, S),)
    return many


@triton.jit
def _partner(x: Real, bit: tl.constexpr) -> Real:
    return tl.gather(x, tl.arange(0, 32) ^ bit, 0)


@triton.jit
def real_total(x: Real, S: tl.constexpr) -> Real:
    for bit in tl.static_range(5):
        if 1 << bit < S.lanes:
            x += _partner(x, 1 << bit)
    return x


@triton.jit
def total(z: Pair, S: tl.constexpr) -> Pair:
    return real_total(z[0], S), real_total(z[1], S)


@triton.jit
def largest(x: Real, S: tl.constexpr) -> Real:
    for bit in tl.static_range(5):
        if 1 << bit < S.lanes:
            x = tl.maximum(x, _partner(x, 1 << bit))
    return x


@triton.jit
def real_totals(many: Many, S: tl.constexpr) -> Real:
    """Lane j gets the total of ``many[j]``, and any further lane zero.

    Each round halves the values that a lane holds, which takes far fewer shuffles than a sum each.
    """
    for bit in tl.static_range(5):
        if 1 << bit < S.lanes:
            many = _halve(many, 1 << bit)
    return many[0]


@triton.jit
def _halve(many: Many, bit: tl.constexpr) -> Many:
    upper, halved = (tl.arange(0, 32) & bit) != 0, ()
    for k in tl.static_range(0, len(many), 2):
        odd = many[k + 1] if k + 1 < len(many) else tl.zeros_like(many[k])
        halved += (tl.where(upper, odd, many[k]) + _partner(tl.where(upper, many[k], odd), bit),)
    return halved


@triton.jit
def totals(many: Many, S: tl.constexpr) -> Pair:
    real, imag = (), ()
    for k in tl.static_range(len(many)):
        real, imag = real + (many[k][0],), imag + (many[k][1],)
    return real_totals(real, S), real_totals(imag, S)
