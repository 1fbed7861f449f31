"""Loads and stores of floats, written in PTX.

Scratch memory is coalesced as it is. Triton's pass that would find that out takes time quadratic in
the kernel's length for each `tl.load` and `tl.store`, which made compiling five times as slow.
"""

import triton
import triton.language as tl

from .algebra import Pair, Real

_INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)  # the interpreter runs no PTX


@triton.jit
def load(pointer: Real, mask: Real = None) -> Real:
    """Zero where `mask` is false."""
    if _INTERPRETED:
        return tl.load(pointer) if mask is None else tl.load(pointer, mask, 0.0)
    elif mask is None:
        return _ptx("ld.global.f32 $0, [$1];", "=f,l", (pointer.to(tl.int64),))
    else:
        text: tl.constexpr = "mov.b32 $0, 0; @$2 ld.global.f32 $0, [$1];"
        return _ptx(text, "=f,l,b", (pointer.to(tl.int64), mask))


@triton.jit
def store(pointer: Real, x: Real, mask: Real = None) -> None:
    if _INTERPRETED:
        tl.store(pointer, x, mask)
    elif mask is None:
        _ptx("st.global.f32 [$1], $2;", "=f,l,f", (pointer.to(tl.int64), x))
    else:
        _ptx("@$3 st.global.f32 [$1], $2;", "=f,l,f,b", (pointer.to(tl.int64), x, mask))


@triton.jit
def _ptx(text: tl.constexpr, constraints: tl.constexpr, operands: tl.tuple) -> Real:
    return tl.inline_asm_elementwise(text, constraints, operands, tl.float32, is_pure=False, pack=1)


@triton.jit
def read_real(block: Real, row: Real) -> Real:
    return load(block + 32 * row)


@triton.jit
def read(block: Real, row: Real) -> Pair:
    return read_real(block, row), read_real(block, row + 1)


@triton.jit
def write_real(block: Real, row: Real, x: Real, mask: Real = None) -> None:
    store(block + 32 * row, x, mask)


@triton.jit
def write(block: Real, row: Real, z: Pair, mask: Real = None) -> None:
    write_real(block, row, z[0], mask)
    write_real(block, row + 1, z[1], mask)
