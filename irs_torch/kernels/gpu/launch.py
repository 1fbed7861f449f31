"""Run a Triton kernel on a flat batch. Triton is imported only then."""

import logging
import threading
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...model.outcome import Outcome, Scores, Start, StopRule
from ...model.problem import Problem, map_fields
from ...model.solution import Solution
from .layout import WARP, Layout, check_fits, layout_for

# `algebra` says why the compiler must not fuse. Unasked, ptxas spills to stay at 128 registers.
COMPILER_OPTIONS = {"num_warps": 1, "enable_fp_fusion": False, "maxnreg": 255}
_GIVEN_START = -1
_MOST_ITERATIONS = 2**31 - 2  # a larger integer would compile another kernel
_SILENT_SECONDS = 2.0
_LOG = logging.getLogger("irs_torch")


def run_solver(method: str, problem: Problem, start: Start, rule: StopRule) -> Solution:
    """Solve by the kernel of `method`, which is "alternating" or "quasi-newton"."""
    check_launch(problem)
    from .kernel import solve_kernel

    count, links, real = len(problem), problem.h_ai, problem.power
    columns = rule.max_iterations + 1 if rule.history else 0
    outputs = (
        links.new_empty(count, problem.elements),
        links.new_empty(count, problem.antennas, 1),
        real.new_empty(count),
        real.new_empty(count, dtype=torch.int64),
        real.new_empty(count, dtype=torch.int64),
        real.new_empty(count, max(columns, 1)),
    )
    given, rank = (start, _GIVEN_START) if isinstance(start, Tensor) else (None, start.rank)
    numbers = rank, float(rule.tol), min(rule.max_iterations, _MOST_ITERATIONS), columns
    launch(solve_kernel, method, problem, given, outputs, numbers)
    theta, w, objective, iterations, status, history = outputs
    scores = Scores.of_one_user(objective)
    return Outcome(
        theta, w, scores, iterations, status, history if rule.history else None
    ).solution()


def run_network(problem: Problem, weights: Tensor, width: int) -> Tensor:
    """Return the phases that the light network gives, from its `flat_weights`."""
    check_launch(problem)
    from .network import network_kernel

    theta = problem.h_ai.new_empty(len(problem), problem.elements)
    launch(network_kernel, "network", problem, None, (weights, theta), (len(weights), width))
    return theta


def launch(
    kernel: Any,
    name: str,
    problem: Problem,
    start: Tensor | None,
    tensors: Sequence[Tensor | None],
    numbers: Sequence[float],
) -> None:
    """Launch a kernel over the batch, with the layout for `name` and fresh scratch memory.

    Every kernel takes the problem and a start, its `tensors`, the sizes, and its `numbers`.
    """
    import triton

    count, elements, device = len(problem), problem.elements, problem.device
    if count == 0:
        return
    layout = layout_for(name, problem.antennas, elements, problem.eve_antennas)
    warps, blocks = -(-count * layout.lanes // WARP), -(-elements // layout.lanes)
    scratch = problem.power.new_empty(warps * blocks * layout.stride)
    inputs = [
        *map_fields(problem, lambda tensor, _: tensor).tensors,
        scratch if start is None else start.expand(count, -1),
    ]
    is_shared = [each.stride(0) == 0 for each in inputs]
    arguments = [
        *(_as_reals(x[:1] if shared else x) for x, shared in zip(inputs, is_shared, strict=True)),
        # A tensor that is not used still needs an address.
        *(scratch if each is None or each.numel() == 0 else _as_reals(each) for each in tensors),
        scratch,
        *(sum(1 << bit for bit, shared in enumerate(is_shared) if shared), count, elements),
        *numbers,
        layout
        if triton.knobs.runtime.interpret
        else Layout._make(map(triton.language.constexpr, layout)),
    ]
    notice = _notice(name, layout)
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        try:
            kernel[warps,](*arguments, **COMPILER_OPTIONS)
        finally:
            notice.cancel()


@cache
def _notice(name: str, layout: Layout) -> threading.Timer:
    """Start a timer that logs that the kernel is compiling, unless it is cancelled soon.

    It is cached, so only a kernel's first launch can log.
    """
    message = (
        "Compiling the Triton kernel for %s at N=%d and M=%d. Later runs reuse it, and "
        "`irs-torch compile` builds kernels ahead of time."
    )
    details = message, name, layout.antennas, layout.rows - 1
    timer = threading.Timer(_SILENT_SECONDS, _LOG.warning, details)
    timer.start()
    return timer


def _as_reals(tensor: Tensor) -> Tensor:
    dense = tensor.resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(dense) if dense.is_complex() else dense


def check_launch(problem: Problem) -> None:
    """Raise unless the problem fits the kernels, and Triton can run on its device."""
    check_fits(problem)
    device = problem.device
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
            return  # an emulator's driver is active
    raise ValueError(
        f"backend 'triton' needs a CUDA device, but the problem is on {device}; use "
        "backend 'torch' or 'numba', or set TRITON_INTERPRET=1 to emulate it slowly"
    )
