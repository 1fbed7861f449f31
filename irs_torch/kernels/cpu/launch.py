"""Run the Numba kernel on a flat batch, threaded over its samples."""

from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...outcome import Outcome, Start, StopRule
from ...problem import LINKS, Problem
from .compiling import Kernel, compiled_kernel
from .driver import GIVEN_START
from .simd.masks import SLOTS
from .simd.tables import BLOCK_BYTES
from .workspace import scratch_bytes

_CACHE_BYTES = 2**20  # large channels get fewer slots, so that a thread's still fit
_LONGEST_RUN = 32  # samples that a thread claims at once
# Python handles Ctrl-C only while the caller's thread is outside the kernel. That thread helps
# with a job only if its multiply-adds, at worst, take well under a second.
_BRIEF_JOB = 2**29
_SIGNAL_SECONDS = 0.1  # on Windows a wait without a timeout is deaf to Ctrl-C


def _run(problem: Problem, start: Start, rule: StopRule, *, quasi_newton: bool) -> Outcome:
    dtype = np.dtype(np.complex64 if problem.dtype == torch.complex64 else np.complex128)
    return _launch(compiled_kernel(quasi_newton, dtype, _probe), problem, start, rule)[0]


run_alternating = partial(_run, quasi_newton=False)
run_quasi_newton = partial(_run, quasi_newton=True)


def _probe(kernel: Kernel, dtype: np.dtype) -> int:
    link = np.zeros((0, 1, 1), dtype)
    nothing = Problem(link, link, link, link, link, 1.0, 1.0)[:]
    return _launch(kernel, nothing, 0, StopRule(0.0, 0, history=False))[1]


def _launch(kernel: Kernel, problem: Problem, start: Start, rule: StopRule) -> tuple[Outcome, int]:
    """The outcome, and the kernel's fingerprint."""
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

    threads, rows = max(1, min(torch.get_num_threads(), count // 2)), 1 + problem.eve_antennas
    per_slot, fixed = scratch_bytes(antennas, elements, rows, complex_type.itemsize)
    slots = max(1, min(SLOTS, count // threads, _CACHE_BYTES // per_slot))
    run = max(1, min(_LONGEST_RUN, count // (64 * threads)))
    queue, stop = np.zeros(1, np.int64), np.zeros(1, np.int64)

    def work() -> int:
        scratch = np.zeros(slots * per_slot + fixed + BLOCK_BYTES, np.uint8)
        address = -(-scratch.ctypes.data // BLOCK_BYTES) * BLOCK_BYTES
        return kernel(*arguments, queue, run, stop, slots, address)

    side = antennas + rows
    worst_case = count * (rule.max_iterations + 3) * side * (rows * max(elements, 64) + side**2)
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
    fingerprints += [other.result() for other in others]
    outcome = Outcome(*map(torch.from_numpy, outputs))
    return outcome if rule.history else outcome._replace(history=None), fingerprints[0]


def _contiguous(tensor: Tensor) -> np.ndarray:
    """The kernel's view of a field. One that the whole batch shares is not repeated."""
    shared = tensor[:1] if tensor.stride(0) == 0 else tensor
    return np.ascontiguousarray(shared.numpy(force=True))
