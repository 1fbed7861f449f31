"""Sharing a kernel's samples among threads, in a way that Ctrl-C can stop."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np
import torch

from .simd.masks import SLOTS
from .simd.tables import BLOCK_BYTES
from .workspace import scratch_bytes

_CACHE_BYTES = 2**20  # large channels get fewer slots, so that a thread's still fit
# In multiply-adds. Python handles Ctrl-C only while the caller's thread is outside the kernel, so
# that thread helps only with a job that at worst takes well under a second.
_BRIEF_JOB, _WORTH_A_THREAD = 2**29, 2**15
_SIGNAL_SECONDS = 0.1  # on Windows a wait without a timeout is deaf to Ctrl-C


class Sizes(NamedTuple):
    samples: int
    antennas: int
    elements: int
    rows: int
    itemsize: int

    @property
    def evaluation(self) -> int:
        """Roughly the multiply-adds of one iteration of all samples."""
        side = self.antennas + self.rows
        return self.samples * side * (self.rows * max(self.elements, 64) + side**2)

    @property
    def threads(self) -> int:
        return max(
            1, min(torch.get_num_threads(), self.samples // 2, self.evaluation // _WORTH_A_THREAD)
        )


def run_threads(kernel: Callable[..., int], sizes: Sizes, iterations: int, room: int = 0) -> int:
    """Call ``kernel(queue, stop, slots, address)`` on each thread, and return its fingerprint.

    `iterations` is the most that a sample takes, and `room` any further bytes of scratch memory.
    """
    threads, (per_slot, fixed) = sizes.threads, scratch_bytes(*sizes[1:])
    slots = max(1, min(SLOTS, sizes.samples // threads, _CACHE_BYTES // per_slot))
    queue, stop = np.zeros(1, np.int64), np.zeros(1, np.int64)

    def work() -> int:
        scratch = np.zeros(slots * per_slot + fixed + room + BLOCK_BYTES, np.uint8)
        return kernel(queue, stop, slots, -(-scratch.ctypes.data // BLOCK_BYTES) * BLOCK_BYTES)

    brief = (iterations + 3) * sizes.evaluation < _BRIEF_JOB
    if brief and threads == 1:
        return work()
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
