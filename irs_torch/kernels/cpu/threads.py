"""Sharing a kernel's samples among threads, in a way that Ctrl-C can stop."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import torch

from ...problem import Problem
from .simd.masks import SLOTS
from .simd.tables import BLOCK_BYTES
from .workspace import scratch_bytes

_CACHE_BYTES = 2**20  # large channels get fewer slots, so that a thread's still fit
# Python handles Ctrl-C only while the caller's thread is outside the kernel. That thread helps
# with a job only if its multiply-adds, at worst, take well under a second.
_BRIEF_JOB = 2**29
_SIGNAL_SECONDS = 0.1  # on Windows a wait without a timeout is deaf to Ctrl-C


def thread_count(problem: Problem) -> int:
    return max(1, min(torch.get_num_threads(), len(problem) // 2))


def run_threads(
    kernel: Callable[..., int], problem: Problem, iterations: int, room: int = 0
) -> int:
    """Call ``kernel(queue, stop, slots, address)`` on each thread, and return its fingerprint.

    `iterations` is the most that a sample takes, and `room` any further bytes of scratch memory.
    """
    count, threads, rows = len(problem), thread_count(problem), 1 + problem.eve_antennas
    per_slot, fixed = scratch_bytes(
        problem.antennas, problem.elements, rows, problem.dtype.itemsize
    )
    slots = max(1, min(SLOTS, count // threads, _CACHE_BYTES // per_slot))
    queue, stop = np.zeros(1, np.int64), np.zeros(1, np.int64)

    def work() -> int:
        scratch = np.zeros(slots * per_slot + fixed + room + BLOCK_BYTES, np.uint8)
        return kernel(queue, stop, slots, -(-scratch.ctypes.data // BLOCK_BYTES) * BLOCK_BYTES)

    side = problem.antennas + rows
    worst_case = count * (iterations + 3) * side * (rows * max(problem.elements, 64) + side**2)
    brief = worst_case < _BRIEF_JOB
    # Plain threads, since Numba's own pool kills forked DataLoader workers.
    with ThreadPoolExecutor(threads) as pool:
        try:
            others = [pool.submit(work) for _ in range(threads - brief)]
            fingerprints = [work()] if brief else []
            while wait(others, _SIGNAL_SECONDS).not_done:
                pass
        finally:
            stop[0] = 1
    return [*fingerprints, *(other.result() for other in others)][0]
