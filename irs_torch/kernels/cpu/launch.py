"""Run the Numba kernel on a flat batch, threaded over its samples."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from ...outcome import Outcome, Start, StopRule
from ...problem import LINKS, Problem
from .driver import GIVEN_START, compiled_solver
from .simd.masks import SLOTS
from .simd.tables import BLOCK_BYTES
from .workspace import scratch_bytes

_CACHE_BYTES = 2**20  # large channels get fewer slots, so that a thread's still fit
_LONGEST_RUN = 32  # samples that a thread claims at once


def run_fused(problem: Problem, start: Start, rule: StopRule, *, quasi_newton: bool) -> Outcome:
    count, elements, antennas = len(problem), problem.elements, problem.antennas
    links = [_contiguous(getattr(problem, name)) for name in LINKS]
    powers = np.stack([each.numpy() for each in problem.tensors[len(LINKS) :]], -1, dtype=float)
    complex_type, real_type = links[0].dtype, links[0].real.dtype
    given = _contiguous(start)[:, None] if isinstance(start, Tensor) else links[0]
    outputs = (
        np.empty((count, elements), complex_type),
        np.empty((count, antennas), complex_type),
        np.empty(count, real_type),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty((count, rule.max_iterations + 1 if rule.history else 0), real_type),
    )
    rank = GIVEN_START if isinstance(start, Tensor) else start
    arguments = *links, powers, given, *outputs, rank, rule.tol, rule.max_iterations

    threads = max(1, min(torch.get_num_threads(), count // 2))
    per_slot, fixed = scratch_bytes(
        antennas, elements, 1 + problem.eve_antennas, complex_type.itemsize
    )
    slots = max(1, min(SLOTS, count // threads, _CACHE_BYTES // per_slot))
    run = max(1, min(_LONGEST_RUN, count // (64 * threads)))
    kernel, queue = compiled_solver(quasi_newton), np.zeros(1, np.int64)

    def work() -> None:
        scratch = np.zeros(slots * per_slot + fixed + BLOCK_BYTES, np.uint8)
        kernel(*arguments, queue, run, slots, -(-scratch.ctypes.data // BLOCK_BYTES) * BLOCK_BYTES)

    # Plain threads, since Numba's own pool kills forked DataLoader workers.
    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(work) for _ in range(threads - 1)]
        work()
        for other in others:
            other.result()
    outcome = Outcome(*map(torch.from_numpy, outputs))
    return outcome if rule.history else outcome._replace(history=None)


def _contiguous(tensor: Tensor) -> np.ndarray:
    """The kernel's view of a field. One that the whole batch shares is not repeated."""
    shared = tensor[:1] if tensor.stride(0) == 0 else tensor
    return np.ascontiguousarray(shared.numpy(force=True))
