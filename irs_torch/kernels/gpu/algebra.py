"""Complex numbers as (real, imaginary) pairs, and tuples of them.

Multiply-adds are fused here by hand. Left to the compiler, the first addition of a sum across
lanes would fuse too, and lanes that must take one decision would hold sums one ulp apart.
"""

from typing import TypeAlias

import triton
import triton.language as tl

Real: TypeAlias = tl.tensor  # a value per lane
Pair: TypeAlias = tl.tuple  # a complex one
Many: TypeAlias = tl.tuple  # a fixed number of either, in registers


@triton.jit
def add(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


@triton.jit
def subtract(a: Pair, b: Pair) -> Pair:
    return a[0] - b[0], a[1] - b[1]


@triton.jit
def multiply(a: Pair, b: Pair) -> Pair:
    return tl.fma(a[0], b[0], -a[1] * b[1]), tl.fma(a[0], b[1], a[1] * b[0])


@triton.jit
def add_product(z: Pair, a: Pair, b: Pair) -> Pair:
    """``z + a b``."""
    return tl.fma(a[0], b[0], tl.fma(-a[1], b[1], z[0])), tl.fma(
        a[0], b[1], tl.fma(a[1], b[0], z[1])
    )


@triton.jit
def add_overlap(z: Pair, a: Pair, b: Pair) -> Pair:
    """``z + conj(a) b``."""
    return tl.fma(a[0], b[0], tl.fma(a[1], b[1], z[0])), tl.fma(
        a[0], b[1], tl.fma(-a[1], b[0], z[1])
    )


@triton.jit
def add_scaled(z: Pair, a: Pair, factor: Real) -> Pair:
    return tl.fma(a[0], factor, z[0]), tl.fma(a[1], factor, z[1])


@triton.jit
def scale(z: Pair, factor: Real) -> Pair:
    return z[0] * factor, z[1] * factor


@triton.jit
def negate(z: Pair) -> Pair:
    return -z[0], -z[1]


@triton.jit
def conj(z: Pair) -> Pair:
    return z[0], -z[1]


@triton.jit
def real_overlap(a: Pair, b: Pair) -> Real:
    return tl.fma(a[0], b[0], a[1] * b[1])


@triton.jit
def abs2(z: Pair) -> Real:
    return real_overlap(z, z)


@triton.jit
def to_unit_modulus(z: Pair) -> Pair:
    """In single precision; zero stays zero."""
    return scale(z, tl.rsqrt(abs2(z) + 1e-37))


@triton.jit
def turned(phasor: Pair, step: Real) -> Pair:
    """By ``2 atan(step / 2)``."""
    return to_unit_modulus(multiply(phasor, (1 - 0.25 * step * step, step)))


@triton.jit
def phase_of(z: Pair) -> Pair:
    """In double precision; 1 at zero."""
    usable, shrink = abs2(z) > 1e-290, tl.rsqrt(abs2(z) + 1e-305)
    return tl.where(usable, z[0] * shrink, 1.0), tl.where(usable, z[1] * shrink, 0.0)


@triton.jit
def widen(z: Pair) -> Pair:
    return z[0].to(tl.float64), z[1].to(tl.float64)


@triton.jit
def narrow(z: Pair) -> Pair:
    return z[0].to(tl.float32), z[1].to(tl.float32)


@triton.jit
def choose(condition: Real, a: Pair, b: Pair) -> Pair:
    return tl.where(condition, a[0], b[0]), tl.where(condition, a[1], b[1])


@triton.jit
def only(condition: Real, z: Pair) -> Pair:
    """Zero where the condition fails, even for NaN."""
    return tl.where(condition, z[0], 0.0), tl.where(condition, z[1], 0.0)


@triton.jit
def zero(dtype: tl.constexpr) -> Pair:
    return tl.zeros((32,), dtype), tl.zeros((32,), dtype)


@triton.jit
def repeated(value: Pair, count: tl.constexpr) -> Many:
    many = ()
    for _ in tl.static_range(count):
        many += (value,)
    return many


@triton.jit
def push(many: Many, value: Pair) -> Many:
    """Drop the first and append. Registers have no run-time index, so loops shift them instead."""
    return many[1:] + (value,)


@triton.jit
def push_real(many: Many, value: Real) -> Many:
    """Triton up to 3.6 tells a function's variants apart by their flattened arguments alone."""
    return many[1:] + (value,)
