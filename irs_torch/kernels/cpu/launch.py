"""Run a Numba kernel on a flat batch."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...init.light import INPUTS
from ...init.network import WarmStartNet
from ...outcome import Outcome, Start, StopRule
from ...problem import LINKS, Problem
from .compiling import Kernel, compiled_kernel
from .driver import GIVEN_START
from .perceptron import PADDED_OUTPUTS, packed
from .simd.tables import BLOCK_BYTES
from .threads import run_threads, thread_count

_LONGEST_RUN = 32  # samples that a thread claims at once
_DTYPES: dict[torch.dtype, np.dtype] = {
    torch.complex64: np.dtype(np.complex64),
    torch.complex128: np.dtype(np.complex128),
}


def _run(problem: Problem, start: Start, rule: StopRule, *, name: str) -> Outcome:
    kernel = compiled_kernel(name, _DTYPES[problem.dtype], _probe_solver)
    return _solve(kernel, problem, start, rule)[0]


run_alternating = partial(_run, name="alternating")
run_quasi_newton = partial(_run, name="quasi_newton")


def run_network(network: WarmStartNet, problem: Problem) -> Tensor:
    """The phases of a light network. Its weights are taken in the problem's precision."""
    dtype = _DTYPES[problem.dtype]
    layers = packed(network.blocks, network.width, np.finfo(dtype).dtype)
    return _start(compiled_kernel("network", dtype, _probe_network), problem, *layers)[0]


def _solve(kernel: Kernel, problem: Problem, start: Start, rule: StopRule) -> tuple[Outcome, int]:
    count, inputs = len(problem), _inputs(problem)
    complex_type, real_type = inputs[0].dtype, inputs[0].real.dtype
    given = _contiguous(start)[:, None] if isinstance(start, Tensor) else inputs[0]
    outputs = (
        np.empty((count, problem.elements), complex_type),
        np.empty((count, problem.antennas), complex_type),
        np.empty(count, real_type),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty((count, rule.max_iterations + 1 if rule.history else 0), real_type),
    )
    rank = GIVEN_START if isinstance(start, Tensor) else start
    run = max(1, min(_LONGEST_RUN, count // (64 * thread_count(problem))))
    job = partial(kernel, *inputs, given, *outputs, rank, rule.tol, rule.max_iterations, run)
    fingerprint = run_threads(job, problem, rule.max_iterations)
    outcome = Outcome(*map(torch.from_numpy, outputs))
    return outcome if rule.history else outcome._replace(history=None), fingerprint


def _start(
    kernel: Kernel, problem: Problem, hidden: np.ndarray, output: np.ndarray
) -> tuple[Tensor, int]:
    theta = np.empty((len(problem), problem.elements), _DTYPES[problem.dtype])
    job, (blocks, width, _) = (
        partial(kernel, *_inputs(problem), theta, hidden, output),
        hidden.shape,
    )
    room = BLOCK_BYTES * (width + INPUTS + PADDED_OUTPUTS + 64) + 8 * problem.elements
    return torch.from_numpy(theta), run_threads(job, problem, blocks * (2 + width // 16), room)


def _probe_solver(kernel: Kernel, dtype: np.dtype) -> int:
    return _solve(kernel, _nothing(dtype), 0, StopRule(0.0, 0, history=False))[1]


def _probe_network(kernel: Kernel, dtype: np.dtype) -> int:
    weights = np.zeros((1, 1, 1), np.finfo(dtype).dtype)
    return _start(kernel, _nothing(dtype), weights, weights)[1]


def _nothing(dtype: np.dtype) -> Problem:
    link = np.zeros((0, 1, 1), dtype)
    return Problem(link, link, link, link, link, 1.0, 1.0)[:]


def _inputs(problem: Problem) -> list[np.ndarray]:
    """The five links, and the three powers as one table."""
    powers = np.stack([each.numpy() for each in problem.tensors[len(LINKS) :]], -1, dtype=float)
    return [*(_contiguous(getattr(problem, name)) for name in LINKS), powers]


def _contiguous(tensor: Tensor) -> np.ndarray:
    """The kernel's view of a field. One that the whole batch shares is not repeated."""
    shared = tensor[:1] if tensor.stride(0) == 0 else tensor
    return np.ascontiguousarray(shared.numpy(force=True))
