"""Run a Numba kernel on a batch of at most one axis.

The work around it is in NumPy, whose calls are far cheaper than torch's. That decides the time of a
call on one channel.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...init.light import INPUTS
from ...init.network import WarmStartNet
from ...outcome import Start, StopRule
from ...problem import LINKS, Problem
from ...solution import Solution
from .compiling import Kernel, compiled_kernel
from .driver import GIVEN_START
from .perceptron import PADDED_OUTPUTS, packed
from .simd.tables import BLOCK_BYTES
from .threads import Sizes, run_threads


class _Finished(NamedTuple):
    """In place of an `Outcome`: the kernel leaves nothing to tidy."""

    found: Solution

    def solution(self) -> Solution:
        return self.found


class _Inputs(NamedTuple):
    arrays: list[np.ndarray]  # the five links, and the three powers as one table
    sizes: Sizes
    batch: tuple[int, ...]

    @staticmethod
    def of(problem: Problem) -> "_Inputs":
        tensors, batch = problem.tensors, tuple(problem.batch_shape)
        links = [_matrices(_array(each)) for each in tensors[: len(LINKS)]]
        powers = np.empty((math.prod(batch), 3))
        for column, watts in enumerate(tensors[len(LINKS) :]):
            powers[:, column] = _array(watts)
        _, elements, antennas = links[0].shape
        sizes = Sizes(len(powers), antennas, elements, 1 + links[2].shape[1], links[0].itemsize)
        return _Inputs([*links, powers], sizes, batch)

    @property
    def dtype(self) -> np.dtype:
        return self.arrays[0].dtype

    def outputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For `theta`, `w` and the objective."""
        count, antennas, elements = self.sizes[:3]
        real = np.float32 if self.sizes.itemsize == 8 else np.float64
        return (
            np.empty((count, elements), self.dtype),
            np.empty((count, antennas), self.dtype),
            np.empty(count, real),
        )


def _run(problem: Problem, start: Start, rule: StopRule, *, name: str) -> _Finished:
    inputs = _Inputs.of(problem)
    return _Finished(
        _solve(compiled_kernel(name, inputs.dtype, _probe_solver), inputs, start, rule)[0]
    )


run_alternating = partial(_run, name="alternating")
run_quasi_newton = partial(_run, name="quasi_newton")


def run_network(network: WarmStartNet, problem: Problem) -> Tensor:
    """The phases of a light network. Its weights are taken in the problem's precision."""
    inputs = _Inputs.of(problem)
    layers = packed(network.blocks, network.width, np.finfo(inputs.dtype).dtype)
    return _start(compiled_kernel("network", inputs.dtype, _probe_network), inputs, *layers)[0]


def run_on_grid(
    problem: Problem, steps: Tensor, grid: Tensor, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """`theta`, `w` and the objective after refining the phases ``grid[steps]``."""
    inputs = _Inputs.of(problem)
    kernel = compiled_kernel("discrete", inputs.dtype, _probe_discrete)
    theta, w, objective = map(
        torch.from_numpy, _refine(kernel, inputs, steps.numpy().copy(), grid.numpy(), tol)[0]
    )
    return theta, w, objective


def standard_normal(seed: np.random.SeedSequence, shape: tuple[int, ...]) -> np.ndarray:
    """What ``default_rng(seed).standard_normal(shape)`` gives."""
    state, draws = np.random.PCG64(seed).state["state"], np.empty(shape)
    words = np.array([*divmod(state["state"], 2**64), *divmod(state["inc"], 2**64)], np.uint64)
    compiled_kernel("normals", draws.dtype, _probe_normals)(words, draws.reshape(-1))
    return draws


def _solve(kernel: Kernel, inputs: _Inputs, start: Start, rule: StopRule) -> tuple[Solution, int]:
    count, (theta, w, objective) = inputs.sizes.samples, inputs.outputs()
    iterations, status = np.empty(count, np.int64), np.empty(count, np.int64)
    history = np.empty((count, rule.max_iterations + 1 if rule.history else 0), objective.dtype)
    given, rank = inputs.arrays[0], start
    if isinstance(start, Tensor):
        given, rank = _matrices(_array(start)[..., None, :]), GIVEN_START
    outputs = theta, w, objective, iterations, status, history
    job = partial(kernel, *inputs.arrays, given, *outputs, rank, rule.tol, rule.max_iterations)
    fingerprint = run_threads(job, inputs.sizes, rule.max_iterations)
    fields = [theta, w, np.maximum(objective, 0), objective, iterations, status]
    fields += [history] * rule.history
    if not inputs.batch:
        fields = [each[0, ...] for each in fields]
    return Solution(*map(torch.from_numpy, fields)), fingerprint


def _start(
    kernel: Kernel, inputs: _Inputs, hidden: np.ndarray, output: np.ndarray
) -> tuple[Tensor, int]:
    theta, (blocks, width, _) = inputs.outputs()[0], hidden.shape
    job = partial(kernel, *inputs.arrays, theta, hidden, output)
    room = BLOCK_BYTES * (width + INPUTS + PADDED_OUTPUTS + 64) + 8 * inputs.sizes.elements
    return torch.from_numpy(theta), run_threads(job, inputs.sizes, blocks * (2 + width // 16), room)


def _refine(
    kernel: Kernel, inputs: _Inputs, steps: np.ndarray, grid: np.ndarray, tol: float
) -> tuple[tuple[np.ndarray, ...], int]:
    outputs, sizes = inputs.outputs(), inputs.sizes
    job = partial(kernel, *inputs.arrays, steps, grid, *outputs, tol)
    return outputs, run_threads(
        job, sizes, 100 * sizes.elements, 2 * BLOCK_BYTES * sizes.rows * sizes.antennas
    )


def _probe_solver(kernel: Kernel, dtype: np.dtype) -> int:
    return _solve(kernel, _nothing(dtype), 0, StopRule(0.0, 0, history=False))[1]


def _probe_network(kernel: Kernel, dtype: np.dtype) -> int:
    weights = np.zeros((1, 1, 1), np.finfo(dtype).dtype)
    return _start(kernel, _nothing(dtype), weights, weights)[1]


def _probe_discrete(kernel: Kernel, dtype: np.dtype) -> int:
    return _refine(kernel, _nothing(dtype), np.zeros((0, 1), np.int64), np.ones(2, complex), 0.0)[1]


def _probe_normals(kernel: Kernel, dtype: np.dtype) -> int:
    return kernel(np.zeros(4, np.uint64), np.empty(0, dtype))


def _nothing(dtype: np.dtype) -> _Inputs:
    link = np.zeros((0, 1, 1), dtype)
    return _Inputs.of(Problem(link, link, link, link, link, 1.0, 1.0))


def _array(tensor: Tensor) -> np.ndarray:
    try:
        return tensor.numpy()
    except RuntimeError:  # it has a gradient, or is a conjugate view
        return tensor.numpy(force=True)


def _matrices(array: np.ndarray) -> np.ndarray:
    """The kernel's view of a field. One that the whole batch shares is not repeated."""
    return np.ascontiguousarray(
        array[None] if array.ndim == 2 else array if array.strides[0] else array[:1]
    )
