"""Correct kernels match NumPy and planted faults are caught."""

import re
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import pytest
import torch
import triton
import triton.language as tl
from numpy.testing import assert_allclose, assert_array_equal
from triton.language.extra import libdevice

from . import KernelError, UnsupportedError, emulate, floats


@pytest.fixture(autouse=True)
def seeded() -> None:
    torch.manual_seed(0)


@triton.jit
def add(x, y, out, n, MASK: tl.constexpr):
    i = tl.program_id(0) * 512 + tl.arange(0, 512)
    mask = (i < n) | (not MASK)
    tl.store(out + i, tl.load(x + i, mask) + tl.load(y + i, mask), mask)


@triton.jit
def softmax(x, out, n):
    row, i = tl.program_id(0) * n, tl.arange(0, 256)
    values = tl.load(x + row + i, i < n, -float("inf"))
    weights = tl.exp(values - tl.max(values))
    tl.store(out + row + i, weights / tl.sum(weights), i < n)


@triton.jit
def pipelined_sum(x, out, n):
    i, total = tl.arange(0, 512), tl.zeros((512,), tl.float32)
    for start in tl.range(0, n, 512, num_stages=3):
        total += tl.load(x + start + i, start + i < n, 0.0)
    tl.store(out, tl.sum(total))


@triton.jit
def transpose(x, out, N: tl.constexpr):
    i = tl.arange(0, N)[:, None] * N + tl.arange(0, N)[None, :]
    tl.store(out + i, tl.trans(tl.load(x + i)))


@triton.jit
def rearrange(x, picks, out):
    i = tl.arange(0, 128)
    values = tl.load(x + i)
    even, odd = tl.split(tl.reshape(values, (64, 2)))
    tl.store(out + i, tl.reshape(tl.join(odd, even), (128,)))
    tl.store(out + 128 + i, tl.gather(values, tl.load(picks + i), 0))
    tl.store(out + 256 + i, tl.cumsum(values))
    tl.store(out + 384 + i, tl.sort(values))
    tl.store(out + 512 + i, values // 7 + values % (i + 1) + tl.argmax(values, 0) + tl.sum(values))


@triton.jit
def maths(x, out):
    i = tl.arange(0, 64)
    v = tl.load(x + i)
    results = (
        tl.exp(v), tl.log(v), tl.sqrt(v), tl.rsqrt(v), 1 / v, tl.sin(v), tl.cos(v),
        libdevice.tanh(v), libdevice.pow(v, v), libdevice.atan2(v, 1 - v), tl.floor(v),
    )  # fmt: skip
    for k in tl.static_range(len(results)):
        tl.store(out + 64 * k + i, results[k])


@triton.jit
def collatz(x, out):
    n, steps = tl.load(x + tl.program_id(0)), 0
    while n != 1:
        n = tl.where(n % 2 == 0, n // 2, 3 * n + 1)
        steps += 1
    tl.store(out + tl.program_id(0), steps)


@triton.jit
def tally(x, bins, ATOMIC: tl.constexpr):
    places = bins + tl.load(x + tl.program_id(0) * 128 + tl.arange(0, 128))
    if ATOMIC:
        tl.atomic_add(places, 1)
    else:
        tl.store(places, tl.load(places) + 1)


@triton.jit
def reverse(x, scratch, out, N: tl.constexpr, BARRIER: tl.constexpr):
    i = tl.arange(0, N)
    tl.store(scratch + i, tl.load(x + i))
    if BARRIER:
        tl.debug_barrier()
    tl.store(out + i, tl.load(scratch + N - 1 - i))


@triton.jit
def stamp(out, SAME: tl.constexpr):
    tl.store(out, 7 if SAME else tl.program_id(0))


@triton.jit
def assembly(x, out, TEXT: tl.constexpr):
    i = tl.arange(0, 128)
    tl.store(
        out + i, tl.inline_asm_elementwise(TEXT, "=r,r", [tl.load(x + i)], tl.float32, True, 1)
    )


def faults(run: Callable[[], object], **options: Any) -> set[tuple[str, str]]:
    with emulate(strict=False, **options) as report:
        run()
    return {(finding.kind, finding.where) for finding in report.findings}


def without(opcode: str) -> Callable[[str], str]:
    return partial(re.sub, rf"(@%p\d+ )?{opcode}[^;]*;", "")


def raises(error: type[Exception], text: str, run: Callable[[], object], **options: Any) -> None:
    with np.testing.assert_raises_regex(error, text), emulate(**options):
        run()


def test_specialisation_and_counts() -> None:
    x, y, out = torch.randn(1024), torch.randn(1024), torch.zeros(1024)
    for n, loads in ((1024, "ld.global.v4.b32"), (1001, "ld.global.b32"), (1, "ld.global.b32")):
        with emulate() as report:
            compiled = add[(2,)](x, y, out.zero_(), n, True)
        assert_array_equal(out, np.where(np.arange(1024) < n, x.numpy() + y.numpy(), 0))
        assert report.opcodes[loads] and (report.bytes_read, report.bytes_written) == (8 * n, 4 * n)
        assert (compiled.src.signature["n"] == "constexpr") == (n == 1)
        assert n == 1 or report.classes["fp32"] == 1024 // 32


def test_reductions_and_layouts() -> None:
    for capability in (80, 90):
        with emulate(capability):
            x, out = torch.randn(3, 200), torch.zeros(3, 200)
            softmax[(3,)](x, out, 200)
            assert_allclose(out, np.exp(x.numpy()) / np.exp(x.numpy()).sum(1, keepdims=True), 2e-6)
            pipelined_sum[(1,)](x := torch.rand(2000), out := torch.zeros(1), 2000)
            assert_allclose(out, x.numpy().sum(), 1e-6)
            for dtype in (torch.int8, torch.half, torch.float, torch.double):
                for size, warps in ((16, 1), (64, 4)):
                    x = (50 * torch.randn(size, size)).to(dtype)
                    transpose[(1,)](x, out := torch.zeros_like(x), size, num_warps=warps)
                    assert_array_equal(out, x.numpy().T)


def test_integers_and_gathers() -> None:
    x, picks = (
        torch.randint(*limits, (128,), dtype=torch.int32) for limits in ((-999, 999), (0, 128))
    )
    v = x.numpy()
    sums = np.trunc(v / 7) + np.fmod(v, np.arange(1, 129)) + v.argmax() + v.sum()
    expected = v.reshape(64, 2)[:, ::-1].ravel(), v[picks], v.cumsum(), np.sort(v), sums
    for warps in (1, 4):
        with emulate():
            rearrange[(1,)](x, picks, out := x.new_zeros(5, 128), num_warps=warps)
        assert_array_equal(out, expected)


def test_maths() -> None:
    for dtype, tolerance in ((torch.float, 3e-6), (torch.double, 1e-15)):
        x = torch.logspace(-3, 1.2, 64, dtype=dtype)
        x[::9] = torch.logspace(6, 20, 8)  # some lanes take the slow path of sine and cosine
        with emulate():
            maths[(1,)](x, out := x.new_zeros(11, 64), num_warps=1)
        v = x.double().numpy()
        with np.errstate(over="ignore"):
            expected = (
                np.exp(v), np.log(v), np.sqrt(v), v**-0.5, 1 / v, np.sin(v), np.cos(v),
                np.tanh(v), v**v, np.arctan2(v, 1 - v), np.floor(v),
            )  # fmt: skip
        assert_allclose(out, expected, tolerance)


def test_fma_rounds_once() -> None:
    for dtype in (np.float32, np.float64):
        a, b, c = np.random.default_rng(0).standard_normal((3, 600)).astype(dtype)
        c[::2] = -(a * b)[::2]
        c[::3] *= 1e-25
        down, near, up = (floats.fma(a, b, c, mode).tolist() for mode in ("rm", "rn", "rp"))
        for i in range(600):
            exact = Fraction(float(a[i])) * Fraction(float(b[i])) + Fraction(float(c[i]))
            assert down[i] <= exact <= up[i] <= np.nextafter(dtype(down[i]), dtype(np.inf))
            assert near[i] == min(down[i], up[i], key=lambda y: abs(Fraction(y) - exact))


def test_approximations() -> None:
    x, out = torch.rand(128) + 1, torch.zeros(128)
    x[0] = 1e-40
    exact = np.sqrt(x.double().numpy())
    with emulate():
        assembly[(1,)](x, out, "sqrt.approx.f32 $0, $1;")
        assert 2**-24 < abs(out.numpy() / exact - 1).max() <= 2**-23
        assembly[(1,)](x, out, "sqrt.approx.ftz.f32 $0, $1;")
        assert out[0] == 0
        assembly[(1,)](x - 130, out, "ex2.approx.ftz.f32 $0, $1;")
        assert not out.any()
    with emulate(noisy=False):
        assembly[(1,)](x, out, "sqrt.approx.f32 $0, $1;")
        assert_array_equal(out, exact.astype(np.float32))


def test_loops_and_atomics() -> None:
    x, bins = torch.randint(0, 10, (256,)), torch.zeros(10, dtype=torch.int32)
    with emulate():
        collatz[(3,)](torch.tensor([1, 6, 27]), steps := torch.zeros(3, dtype=torch.int32))
        tally[(2,)](x, bins, True)
    assert steps.tolist() == [0, 8, 111]
    assert_array_equal(bins, np.bincount(x, minlength=10))
    assert faults(lambda: tally[(2,)](x, bins, False)) == {("race", "bins")}
    raises(KernelError, "still running", lambda: collatz[(1,)](x * 0, bins), max_steps=1000)


def test_missing_mask() -> None:
    x, whole = torch.randn(512), torch.zeros(512)
    assert faults(lambda: add[(1,)](x, x, whole[:500], 500, False)) == {("out of bounds", "out")}
    assert whole[:500].all() and not whole[500:].any()
    raises(KernelError, "out of bounds in y", lambda: add[(1,)](x, x[:9].clone(), whole, 9, False))


def test_misaligned_vector() -> None:
    x = torch.randn(513)
    run = partial(add[(1,)], x, x, torch.zeros(512), 512, True)
    shifted = partial(re.sub, r"(ld\.global[^;]*\+ )0", r"\g<1>4")
    assert faults(run, rewrite=shifted) == {("misaligned", "x/y")}


def test_missing_barrier_on_global_memory() -> None:
    for warps in (1, 4):
        x, scratch, out = (torch.randn(32 * warps) for _ in range(3))
        run = partial(reverse[(1,)], x, scratch, out, 32 * warps, num_warps=warps)
        assert faults(partial(run, True)) == set()
        assert_array_equal(out, x.numpy()[::-1])
        assert faults(partial(run, False)) == {("race", "scratch")}


def test_faults_on_shared_memory() -> None:
    run = partial(softmax[(1,)], torch.randn(200), torch.zeros(200), 200)
    assert ("race", "shared memory") in faults(run, rewrite=without(r"bar\.sync"))
    assert faults(run, rewrite=without(r"st\.shared")) == {("uninitialised", "shared memory")}


def test_duplicate_writes() -> None:
    assert faults(lambda: stamp[(3,)](torch.zeros(1), True)) == set()
    assert faults(lambda: stamp[(3,)](torch.zeros(1), False)) == {("race", "out")}


def test_divergent_barrier() -> None:
    text = "{ .reg .pred p; mov.u32 $0, %tid.x; setp.lt.u32 p, $0, 32; @p bar.sync 0; }"
    found = faults(lambda: assembly[(1,)](torch.zeros(128), torch.zeros(128), text))
    assert found == {("divergent barrier", "a block")}


def test_unknown_instructions() -> None:
    for text in ("sad.u32 $0, $1, $1, $1;", "add.sat.s32 $0, $1, $1;"):
        run = partial(assembly[(1,)], torch.zeros(128), torch.zeros(128), text)
        raises(UnsupportedError, text.split()[0], run)
