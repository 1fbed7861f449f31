"""Run the Numba kernel on a flat batch, threaded over its samples."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from ...outcome import Outcome, Start, StopRule
from ...problem import LINKS, Problem
from .driver import GIVEN_START, compiled_solver
from .lanes import BYTES
from .workspace import scratch_bytes

_SMALLEST_TASK = 8


def run_fused(problem: Problem, start: Start, rule: StopRule, *, quasi_newton: bool) -> Outcome:
    count, real = len(problem), problem.power.dtype
    given = start if isinstance(start, Tensor) else problem.h_ai.new_ones(1, problem.elements)
    outcome = Outcome(
        theta=problem.h_ai.new_empty(count, problem.elements),
        w=problem.h_ai.new_empty(count, problem.antennas),
        objective=torch.empty(count, dtype=real, device="cpu"),
        iterations=torch.empty(count, dtype=torch.int64, device="cpu"),
        status=torch.empty(count, dtype=torch.int64, device="cpu"),
        history=problem.power.new_empty(count, rule.max_iterations + 1 if rule.history else 0),
    )
    arguments = (
        *(_contiguous(getattr(problem, name)) for name in LINKS),
        torch.stack(problem.tensors[len(LINKS) :], -1).double().numpy(),
        _contiguous(given[:, None]),
        *(field.numpy() for field in outcome if field is not None),
        GIVEN_START if isinstance(start, Tensor) else start,
        rule.tol,
        rule.max_iterations,
    )
    kernel = compiled_solver(quasi_newton)
    size = scratch_bytes(
        problem.antennas, problem.elements, 1 + problem.eve_antennas, problem.dtype.itemsize
    )

    def solve_range(first: int, last: int) -> None:
        scratch = np.zeros(size + BYTES, np.uint8)
        kernel(*arguments, -(-scratch.ctypes.data // BYTES) * BYTES, first, last)

    _share_out(solve_range, count)
    return outcome if rule.history else outcome._replace(history=None)


def _contiguous(tensor: Tensor) -> np.ndarray:
    """The kernel's view of a field. One that the whole batch shares is not repeated."""
    shared = tensor[:1] if tensor.stride(0) == 0 else tensor
    return np.ascontiguousarray(shared.numpy(force=True))


def _share_out(work: Callable[[int, int], None], count: int) -> None:
    """Plain threads, since Numba's own pool kills forked DataLoader workers."""
    threads = min(torch.get_num_threads(), count // _SMALLEST_TASK)
    if threads <= 1:
        work(0, count)
        return
    # Ranges shrink towards the end, so that the threads finish together.
    edges = [0]
    while edges[-1] < count:
        edges.append(
            min(count, edges[-1] + max(_SMALLEST_TASK, (count - edges[-1]) // (2 * threads)))
        )
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, edges, edges[1:]))
