"""Run a Numba kernel on a batch of at most one axis."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common import light_sizes
from ...common.light_sizes import INPUTS
from ...model.narrowing import has_spare_antennas, narrowed
from ...model.outcome import Screened, Spectral, Start, StopRule
from ...model.problem import Problem
from ...model.solution import Solution
from . import discrete, driver, network
from .ahead import compiled_beside
from .arrays import Inputs, as_array, as_matrices
from .ascent import launch as ascent
from .compiling import Kernel, Recipe, compiled
from .joint.launch import JOINT
from .perceptron import PADDED_OUTPUTS, packed
from .simd.tables import BLOCK_BYTES
from .threads import run_threads
from .training.launch import NETWORK_BACKWARD
from .unrolled.launch import BACKWARD, FORWARD

_NO_ITERATIONS = SimpleNamespace(tol=0.0, max_iterations=0, history=False)


def run_alternating(problem: Problem, start: Start, rule: StopRule) -> Screened:
    inputs, start = Inputs.of(problem), _cheapest(problem, start)
    return _solve(compiled(_ALTERNATING, inputs.dtype), inputs, start, rule)[0]


def run_quasi_newton(problem: Problem, start: Start, rule: StopRule) -> Screened:
    inputs, start = Inputs.of(problem), _cheapest(problem, start)
    sizes = inputs.sizes
    small = sizes.rows == 2 and sizes.elements * sizes.itemsize <= 2 * BLOCK_BYTES
    kernel = compiled(_SMALL_QUASI_NEWTON if small else _QUASI_NEWTON, inputs.dtype)
    return _solve(kernel, inputs, start, rule)[0]


def _cheapest(problem: Problem, start: Start) -> Start:
    """Return the start, with a spectral one turned into phases if fewer antennas can find them."""
    if isinstance(start, Tensor) or not has_spare_antennas(problem):
        return start
    return run_quasi_newton(narrowed(problem.detach()), start, _NO_ITERATIONS).solution.theta


def run_network(problem: Problem, weights: Tensor, width: int) -> Tensor:
    """Return the phases that the light network gives, from its `flat_weights`."""
    inputs = Inputs.of(problem)
    layers, tape = packed(as_array(weights), width), _tape(inputs, 0)
    return _start(compiled(_NETWORK, inputs.dtype), inputs, *layers, tape)[0]


def run_taped_network(
    problem: Problem, weights: Tensor, width: int
) -> tuple[Tensor, tuple[np.ndarray, ...]]:
    """Return the network's phases and the tape for the backward pass.

    An invalid sample's tape is zero.
    """
    inputs = Inputs.of(problem)
    layers, tape = packed(as_array(weights), width), _tape(inputs, len(weights))
    kernel = compiled_beside(_NETWORK, NETWORK_BACKWARD, inputs.dtype)
    return _start(kernel, inputs, *layers, tape)[0], tape


def _tape(inputs: Inputs, blocks: int) -> tuple[np.ndarray, ...]:
    """Return a zeroed tape for `blocks` blocks. With 0 blocks, the kernel records nothing.

    One array takes the phases and the beam, and one the step, the Newton step and the features.
    """
    count, antennas, elements = inputs.sizes[:3]
    waves = np.zeros((blocks, count, elements + antennas), inputs.dtype)
    return waves, np.zeros((blocks, count, 2 * elements + INPUTS), inputs.real)


def run_on_grid(
    problem: Problem, steps: Tensor, grid: Tensor, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Refine the discrete phases ``grid[steps]``, and return `theta`, `w` and the objective."""
    inputs = Inputs.of(problem)
    kernel = compiled(_DISCRETE, inputs.dtype)
    theta, w, objective = map(
        torch.from_numpy, _refine(kernel, inputs, steps.numpy().copy(), grid.numpy(), tol)[0]
    )
    return theta, w, objective


def _solve(kernel: Kernel, inputs: Inputs, start: Start, rule: StopRule) -> tuple[Screened, int]:
    """Run a solving kernel, and return the screened solution and the kernel's fingerprint."""
    count, (theta, w, objective) = inputs.sizes.samples, inputs.outputs()
    iterations, status = np.empty(count, np.int64), np.empty(count, np.int64)
    history = np.empty((count, rule.max_iterations + 1 if rule.history else 0), objective.dtype)
    if isinstance(start, Tensor):
        given, rank = as_matrices(as_array(start)[..., None, :]), driver.GIVEN_START
    else:
        given, rank = inputs.arrays[0], start.rank
    flags = np.zeros(count, bool)
    outputs = theta, w, objective, iterations, status, history, flags
    job = partial(kernel, *inputs.arrays, given, *outputs, rank, rule.tol, rule.max_iterations)
    fingerprint = run_threads(job, inputs.sizes, rule.max_iterations)
    fields = [theta, w, np.maximum(objective, 0), objective, iterations, status]
    if rule.history:
        fields.append(history)
    if not inputs.batch:
        fields = [each[0, ...] for each in fields]
    (numbers,) = flags.nonzero()
    suspects = torch.from_numpy(numbers) if len(numbers) else None
    return Screened(Solution(*map(torch.from_numpy, fields)), suspects), fingerprint


def _start(
    kernel: Kernel,
    inputs: Inputs,
    hidden: np.ndarray,
    output: np.ndarray,
    tape: tuple[np.ndarray, ...],
) -> tuple[Tensor, int]:
    """Run the network's kernel, and return its phases and the kernel's fingerprint."""
    theta, (blocks, width, _) = inputs.outputs()[0], hidden.shape
    job = partial(kernel, *inputs.arrays, theta, hidden, output, *tape)
    room = BLOCK_BYTES * (width + INPUTS + PADDED_OUTPUTS + 64) + 8 * inputs.sizes.elements
    return torch.from_numpy(theta), run_threads(job, inputs.sizes, blocks * (2 + width // 16), room)


def _refine(
    kernel: Kernel, inputs: Inputs, steps: np.ndarray, grid: np.ndarray, tol: float
) -> tuple[tuple[np.ndarray, ...], int]:
    """Run the discrete kernel, and return `theta`, `w` and the objective, and its fingerprint."""
    outputs, sizes = inputs.outputs(), inputs.sizes
    job = partial(kernel, *inputs.arrays, steps, grid, *outputs, tol)
    return outputs, run_threads(
        job, sizes, 100 * sizes.elements, 2 * BLOCK_BYTES * sizes.rows * sizes.antennas
    )


def _probe_solver(kernel: Kernel, dtype: np.dtype) -> int:
    return _solve(kernel, Inputs.none(dtype), Spectral(), _NO_ITERATIONS)[1]


def _probe_network(kernel: Kernel, dtype: np.dtype) -> int:
    weights = np.zeros((1, 1, 1), np.finfo(dtype).dtype)
    inputs = Inputs.none(dtype)
    return _start(kernel, inputs, weights, weights, _tape(inputs, 0))[1]


def _probe_discrete(kernel: Kernel, dtype: np.dtype) -> int:
    steps, grid = np.zeros((0, 1), np.int64), np.ones(2, complex)
    return _refine(kernel, Inputs.none(dtype), steps, grid, 0.0)[1]


_ALTERNATING = Recipe("alternating", partial(driver.kernel_source, False, False), _probe_solver)
_QUASI_NEWTON = Recipe("quasi_newton", partial(driver.kernel_source, True, False), _probe_solver)
_SMALL_QUASI_NEWTON = Recipe(
    "small_quasi_newton", partial(driver.kernel_source, True, True), _probe_solver
)
_NETWORK = Recipe("network", network.kernel_source, _probe_network, (light_sizes,))
_DISCRETE = Recipe("discrete", discrete.kernel_source, _probe_discrete)
RECIPES = (
    _QUASI_NEWTON,
    _SMALL_QUASI_NEWTON,
    _ALTERNATING,
    _NETWORK,
    NETWORK_BACKWARD,
    BACKWARD,
    FORWARD,
    _DISCRETE,
    JOINT,
    ascent.BACKWARD,
    ascent.FORWARD,
)


def compile_one(name: str, dtype: str) -> None:
    compiled(next(recipe for recipe in RECIPES if recipe.name == name), np.dtype(dtype))


def compile_all(dtype: str) -> bool:
    """Build every kernel that problems of `dtype` need, and return whether all are on disk."""
    wanted = [(recipe, dtype) for recipe in RECIPES if recipe is not NETWORK_BACKWARD]
    # The network trains in double precision, whatever the problem's is.
    wanted += [(_NETWORK, "complex128"), (NETWORK_BACKWARD, "complex128")]
    kernels: list[Any] = [compiled(recipe, np.dtype(precision)) for recipe, precision in wanted]
    return all(kernel.stats.cache_path for kernel in kernels)
