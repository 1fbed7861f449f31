"""Run a Triton kernel on a flat batch."""

from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...outcome import Outcome, Start, StopRule
from ...problem import Problem
from ...solvers.triton_choice import misfit
from .layout import WARP, Layout, layout_for

# `algebra` says why the compiler must not fuse. Unasked, ptxas spills to stay at 128 registers.
COMPILER_OPTIONS = {"num_warps": 1, "enable_fp_fusion": False, "maxnreg": 255}
_GIVEN_START = -1
_MOST_ITERATIONS = 2**31 - 2  # a larger integer would compile another kernel


def _run(problem: Problem, start: Start, rule: StopRule, *, quasi_newton: bool) -> Outcome:
    if complaint := misfit(problem):
        raise ValueError(f"backend 'triton' {complaint}; use backend 'torch'")
    _check_device(problem.device)
    from .kernel import solve_kernel

    grid, arguments, outcome = prepare_launch(problem, start, rule, quasi_newton)
    if len(problem):
        with torch.cuda.device(problem.device) if problem.device.type == "cuda" else nullcontext():
            solve_kernel[grid](*arguments, **COMPILER_OPTIONS)
    return outcome


run_alternating = partial(_run, quasi_newton=False)
run_quasi_newton = partial(_run, quasi_newton=True)


def prepare_launch(
    problem: Problem, start: Start, rule: StopRule, quasi_newton: bool
) -> tuple[tuple[int], list[Any], Outcome]:
    """The grid, the kernel's arguments, and the outcome that it will fill in."""
    import triton

    count, elements, antennas = len(problem), problem.elements, problem.antennas
    layout = layout_for(antennas, elements, problem.eve_antennas, quasi_newton)
    warps, blocks = -(-count * layout.lanes // WARP), -(-elements // layout.lanes)
    inputs = *problem.tensors, start if isinstance(start, Tensor) else problem.h_ib
    shared = sum(1 << bit for bit, each in enumerate(inputs) if each.stride(0) == 0)
    columns, real = rule.max_iterations + 1 if rule.history else 0, problem.power
    outputs = (
        problem.h_ai.new_empty(count, elements),
        problem.h_ai.new_empty(count, antennas),
        real.new_empty(count),
        real.new_empty(count, dtype=torch.int64),
        real.new_empty(count, dtype=torch.int64),
        real.new_empty(count, max(columns, 1)),
    )
    arguments = [
        *(_as_reals(each[:1] if each.stride(0) == 0 else each) for each in inputs),
        *map(_as_reals, outputs),
        real.new_empty(warps * blocks * layout.stride),
        *(shared, count, elements, _GIVEN_START if isinstance(start, Tensor) else start),
        *(float(rule.tol), min(rule.max_iterations, _MOST_ITERATIONS), columns),
        layout
        if triton.knobs.runtime.interpret
        else Layout._make(map(triton.language.constexpr, layout)),
    ]
    return (warps,), arguments, Outcome(*outputs[:-1], outputs[-1] if rule.history else None)


def _as_reals(tensor: Tensor) -> Tensor:
    dense = tensor.resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(dense) if dense.is_complex() else dense


def _check_device(device: torch.device) -> None:
    try:
        import triton
    except ImportError:
        raise ValueError(
            "backend 'triton' needs the triton package; install it, or use backend 'torch'"
        ) from None
    if device.type == "cuda" or triton.knobs.runtime.interpret:
        return
    with suppress(RuntimeError):  # Triton has no driver here
        if triton.runtime.driver.active.get_active_torch_device().type == device.type:
            return  # an emulator's
    raise ValueError(
        f"backend 'triton' needs a CUDA device, but the problem is on {device}; use "
        "backend 'torch' or 'numba', or set TRITON_INTERPRET=1 to emulate it slowly"
    )
