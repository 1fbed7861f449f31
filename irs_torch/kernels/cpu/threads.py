"""Sharing a kernel's samples among threads, in a way that Ctrl-C can stop."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from ...common.threads import share
from .sharing import QUOTA, RUN, STOP
from .simd.masks import SLOTS
from .simd.tables import BLOCK_BYTES
from .workspace import scratch_bytes

_CACHE_BYTES = 2**20  # large channels get fewer slots, so that a thread's slots fit in its cache
# In multiply-adds. Python handles Ctrl-C only while the caller's thread is outside the kernel, so
# that thread takes a quota of samples at a time, which at worst needs well under a second.
_BRIEF_JOB, _WORTH_A_THREAD = 2**30, 2**15
_LONGEST_RUN = 64


class Sizes(NamedTuple):
    samples: int
    antennas: int
    elements: int
    rows: int
    itemsize: int


class _Plan(NamedTuple):
    """How one call of a kernel is shared among threads."""

    threads: range  # without the caller's, if it must only wait
    slots: int  # the samples that a thread works on at once
    run: int  # the samples that a thread claims at once
    quota: int  # the samples that the caller's thread takes between chances for Ctrl-C
    scratch: int  # bytes for each thread


@lru_cache
def _plan(sizes: Sizes, iterations: int, most_threads: int, slot_room: int) -> _Plan:
    """Choose the threads, slots and scratch memory for a job, from a rough count of its work."""
    side = sizes.antennas + sizes.rows
    # Roughly the multiply-adds of one iteration of one sample.
    evaluation = side * (sizes.rows * max(sizes.elements, 64) + side**2)
    worthwhile = sizes.samples * evaluation // _WORTH_A_THREAD
    threads = max(1, min(most_threads, sizes.samples // 2, worthwhile))
    per_slot, fixed = scratch_bytes(*sizes[1:])
    per_slot += slot_room
    slots = max(1, min(SLOTS, sizes.samples // threads, _CACHE_BYTES // per_slot))
    run = max(1, min(_LONGEST_RUN, sizes.samples // (32 * threads)))
    quota = _BRIEF_JOB // ((iterations + 3) * evaluation)
    caller_waits = quota < max(1, min(sizes.samples, max(run, 4 * slots)))
    working = range(1, threads + 1) if caller_waits else range(threads)
    return _Plan(working, slots, run, quota, slots * per_slot + fixed + BLOCK_BYTES)


def run_threads(
    kernel: Callable[..., int], sizes: Sizes, iterations: int, room: int = 0, slot_room: int = 0
) -> int:
    """Call ``kernel(queue, permit, slots, memory)`` on each thread, and return its fingerprint.

    `iterations` is the most that a sample takes. The kernel may need further bytes of scratch
    memory: `room` in all, and `slot_room` for each slot.
    """
    plan = _plan(sizes, iterations, torch.get_num_threads(), slot_room)
    # A row each for the queue and the permits, long enough to share no cache line.
    table = np.zeros((plan.threads.stop + 1, 16), np.int64)
    queue, fingerprints = table[-1], []

    def work(thread: int) -> None:
        permit, scratch = table[thread], np.zeros(plan.scratch + room, np.uint8)
        while True:
            permit[QUOTA], permit[RUN] = sizes.samples if thread else plan.quota, plan.run
            fingerprints.append(kernel(queue, permit, plan.slots, scratch))
            if queue[0] >= sizes.samples or permit[STOP]:
                return

    share(work, plan.threads, lambda: table[:-1, STOP].fill(1))
    return fingerprints[0]
