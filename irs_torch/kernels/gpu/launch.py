"""Run the Triton kernel on a flat batch."""

from contextlib import nullcontext

import torch

from ...init.starts import prepare
from ...outcome import Outcome, Start, StopRule
from ...problem import Problem

LIMITS = {"antennas": 16, "eve_antennas": 8, "elements": 1024}


def run_triton(problem: Problem, start: Start, rule: StopRule) -> Outcome:
    _check_supported(problem)
    from .kernel import solve_kernel

    masked, valid, channels, theta = prepare(problem, start)
    count = len(problem)
    theta = theta.clone(memory_format=torch.contiguous_format)
    direction = channels.direct.new_empty(count, problem.antennas)
    iterations, converged = (torch.empty_like(valid, dtype=torch.int32) for _ in range(2))
    history = masked.power.new_empty(count, rule.max_iterations + 1 if rule.history else 1)
    arrays = (
        *(channels.incoming.mT, channels.outgoing, channels.direct, channels.gain),
        *(theta, torch.empty_like(theta), direction, iterations, converged, history),
    )
    dense = (each.contiguous() for each in arrays)
    if count:
        with torch.cuda.device(problem.device) if problem.device.type == "cuda" else nullcontext():
            solve_kernel[(count,)](
                *(torch.view_as_real(each) if each.is_complex() else each for each in dense),
                rule.tol,
                rule.max_iterations,
                HISTORY=rule.history,
                **launch_options(problem.antennas, problem.elements, problem.eve_antennas),
            )
    return Outcome.of(
        masked, valid, theta, direction, iterations.long(), converged.bool(),
        history if rule.history else None,
    )  # fmt: skip


def launch_options(antennas: int, elements: int, eve_antennas: int) -> dict[str, int]:
    rows = 1 + eve_antennas
    antenna_tile, row_tile = (max(2, 1 << (size - 1).bit_length()) for size in (antennas, rows))
    # The widest product is of two such tiles over a block of elements; keep it in registers.
    widest = max(antenna_tile, row_tile)
    return {
        "N": antennas,
        "L": elements,
        "ROWS": rows,
        "N_TILE": antenna_tile,
        "L_TILE": 32 if widest <= 4 else 16,
        "ROW_TILE": row_tile,
        "enable_fp_fusion": True,
        "num_warps": max(1, widest * widest // 32),
    }


def _check_supported(problem: Problem) -> None:
    if problem.dtype != torch.complex64:
        raise ValueError(
            f"backend 'triton' takes complex64, got {problem.dtype}; use backend 'torch'"
        )
    for name, limit in LIMITS.items():
        if (size := getattr(problem, name)) > limit:
            raise ValueError(
                f"backend 'triton' takes {name} up to {limit}, got {size}; use backend 'torch'"
            )
    try:
        import triton
    except ImportError:
        raise ValueError(
            "backend 'triton' needs the triton package; install it, or use backend 'torch'"
        ) from None
    if problem.device.type != "cuda" and not triton.knobs.runtime.interpret:
        raise ValueError(
            f"backend 'triton' needs a CUDA device, but the problem is on {problem.device}; use "
            "backend 'torch' or 'numba', or set TRITON_INTERPRET=1 to emulate it slowly"
        )
