"""Sharing a kernel's samples among threads, in a way that Ctrl-C can stop."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from .sharing import QUOTA, RUN, STOP
from .simd.masks import SLOTS
from .simd.tables import BLOCK_BYTES
from .workspace import scratch_bytes

_CACHE_BYTES = 2**20  # large channels get fewer slots, so that a thread's still fit
# In multiply-adds. Python handles Ctrl-C only while the caller's thread is outside the kernel, so
# that thread takes a quota of samples at a time, which at worst needs well under a second.
_BRIEF_JOB, _WORTH_A_THREAD = 2**30, 2**15
_LONGEST_RUN = 64
_SIGNAL_SECONDS = 0.1  # on Windows a wait without a timeout is deaf to Ctrl-C


class Sizes(NamedTuple):
    samples: int
    antennas: int
    elements: int
    rows: int
    itemsize: int


class _Plan(NamedTuple):
    threads: int
    slots: int
    run: int
    quota: int  # the caller's, or 0 if it must only wait
    scratch: int  # bytes


@lru_cache
def _plan(sizes: Sizes, iterations: int, most_threads: int) -> _Plan:
    side = sizes.antennas + sizes.rows
    evaluation = side * (sizes.rows * max(sizes.elements, 64) + side**2)
    worthwhile = sizes.samples * evaluation // _WORTH_A_THREAD
    threads = max(1, min(most_threads, sizes.samples // 2, worthwhile))
    per_slot, fixed = scratch_bytes(*sizes[1:])
    slots = max(1, min(SLOTS, sizes.samples // threads, _CACHE_BYTES // per_slot))
    run = max(1, min(_LONGEST_RUN, sizes.samples // (32 * threads)))
    quota = _BRIEF_JOB // ((iterations + 3) * evaluation)
    usable = quota >= min(sizes.samples, max(run, 4 * slots), 4 * _LONGEST_RUN)
    return _Plan(threads, slots, run, quota * usable, slots * per_slot + fixed + BLOCK_BYTES)


def run_threads(kernel: Callable[..., int], sizes: Sizes, iterations: int, room: int = 0) -> int:
    """Call ``kernel(queue, permit, slots, address)`` on each thread, and return its fingerprint.

    `iterations` is the most that a sample takes, and `room` any further bytes of scratch memory.
    """
    plan = _plan(sizes, iterations, torch.get_num_threads())
    # A row each for the queue and the permits, long enough to share no cache line.
    table = np.zeros((1 + plan.threads, 16), np.int64)
    queue = table[0]

    def work(thread: int, quota: int) -> int:
        permit, scratch = table[1 + thread], np.zeros(plan.scratch + room, np.uint8)
        address = -(-scratch.ctypes.data // BLOCK_BYTES) * BLOCK_BYTES
        while True:
            permit[QUOTA], permit[RUN] = quota, plan.run
            fingerprint = kernel(queue, permit, plan.slots, address)
            if queue[0] >= sizes.samples or permit[STOP]:
                return fingerprint

    if plan.threads == 1 and plan.quota:
        return work(0, plan.quota)
    # Plain threads, since Numba's own pool kills forked DataLoader workers.
    with ThreadPoolExecutor(plan.threads) as pool:
        try:
            threads = range(bool(plan.quota), plan.threads)
            others = [pool.submit(work, thread, sizes.samples) for thread in threads]
            if plan.quota:
                work(0, plan.quota)
            while wait(others, _SIGNAL_SECONDS).not_done:
                pass
        finally:
            table[1:, STOP] = 1
    return [other.result() for other in others][0]
