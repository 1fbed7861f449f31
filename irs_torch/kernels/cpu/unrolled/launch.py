"""Run the unrolled layers' Numba kernels, for `kernels.operations`."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....model.problem import Problem
from ..arrays import Inputs, as_array, as_matrices
from ..compiling import Kernel, Recipe, compiled
from ..simd.masks import SLOTS
from ..simd.tables import BLOCK_BYTES
from ..threads import run_threads
from . import backward, forward

Arrays = tuple[np.ndarray, ...]


def run_layers(
    problem: Problem, start: Tensor | None, steps: Tensor | None, layers: int, taped: bool
) -> tuple[Tensor, ...]:
    """Run the layers, and return `theta`, `w`, the history and the tape, empty unless `taped`."""
    inputs = Inputs.of(problem)
    outputs, _ = _forward(compiled(FORWARD, inputs.dtype), inputs, start, steps, layers, taped)
    return tuple(map(torch.from_numpy, outputs))


def run_layers_back(
    problem: Problem,
    steps: Tensor | None,
    tape: Tensor,
    given: Sequence[Tensor | None],
    found: Sequence[Tensor | None],
) -> None:
    """Run the backward pass, and write each sample's gradients into the tensors of `found`.

    `given` holds the gradients in `theta`, `w` and the history. `found` is for those in the five
    links, the powers, the start and the steps, with None for any that is not wanted.
    """
    inputs = Inputs.of(problem)
    _backward(compiled(BACKWARD, inputs.dtype), inputs, steps, tape, given, found)


def _forward(
    kernel: Kernel,
    inputs: Inputs,
    start: Tensor | None,
    steps: Tensor | None,
    layers: int,
    taped: bool,
) -> tuple[Arrays, int]:
    """Run the forward kernel, and return its outputs and its fingerprint."""
    count, _, elements = inputs.sizes[:3]
    history: np.ndarray = np.empty((count, layers + 1), inputs.real)
    tape = np.empty((count, layers + 1 if taped else 0, elements + 1), inputs.dtype)
    outputs = *inputs.outputs()[:2], history, tape
    given = inputs.arrays[0][:0] if start is None else as_matrices(as_array(start)[..., None, :])
    job = partial(kernel, *inputs.arrays, given, _or_empty(steps, inputs.real), *outputs)
    return outputs, run_threads(job, inputs.sizes, layers)


def _backward(
    kernel: Kernel,
    inputs: Inputs,
    steps: Tensor | None,
    tape: Tensor,
    given: Sequence[Tensor | None],
    found: Sequence[Tensor | None],
) -> int:
    """Run the backward kernel, which fills in `found`, and return its fingerprint."""
    _, antennas, elements, rows, itemsize = inputs.sizes
    *grad_links, grad_powers, grad_start, grad_steps = found
    job = partial(
        kernel,
        *inputs.arrays,
        _or_empty(steps, inputs.real),
        np.ascontiguousarray(as_array(tape)),
        *(_or_empty(each, inputs.dtype) for each in given[:2]),
        _or_empty(given[2], inputs.real),
        *(_or_empty(link, inputs.dtype, 3) for link in grad_links),
        _or_empty(grad_powers, inputs.real),
        _or_empty(grad_start, inputs.dtype),
        _or_empty(grad_steps, inputs.real, 3),
    )
    room = 16 * SLOTS * (3 * (rows + 2) * (antennas + 6) + 64)
    row_bytes = 2 * BLOCK_BYTES * -(-elements * itemsize // (2 * BLOCK_BYTES))
    return run_threads(job, inputs.sizes, 4 * tape.shape[1], room, (antennas + 2) * row_bytes)


def _or_empty(tensor: Tensor | None, dtype: np.dtype | type, axes: int = 2) -> np.ndarray:
    """Return the tensor as a contiguous array, or for None an empty one with `axes` axes."""
    return np.empty([0] * axes, dtype) if tensor is None else np.ascontiguousarray(as_array(tensor))


def _probe_forward(kernel: Kernel, dtype: np.dtype) -> int:
    return _forward(kernel, Inputs.none(dtype), None, None, 0, True)[1]


def _probe_backward(kernel: Kernel, dtype: np.dtype) -> int:
    tape = torch.from_numpy(np.zeros((0, 1, 2), dtype))
    return _backward(kernel, Inputs.none(dtype), None, tape, [None] * 3, [None] * 8)


FORWARD = Recipe("layers", forward.kernel_source, _probe_forward)
BACKWARD = Recipe("layers_backward", backward.kernel_source, _probe_backward)
