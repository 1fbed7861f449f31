"""The light network's backward pass: a kernel for each block's step, NumPy for its perceptron."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....common import light_sizes
from ....common.light_sizes import INPUTS, MEMORIES, MEMORY, MOST_GRADIENT, MOVES, OUTPUTS
from ....model.problem import Problem
from ..ahead import compiled_after_wait
from ..arrays import Inputs, as_array
from ..compiling import Kernel, Recipe
from ..threads import run_threads
from . import driver

_COST = 8  # of a block, in iterations of the paper's method


def weights_gradient(
    problem: Problem, weights: Tensor, width: int, tape: tuple[np.ndarray, ...], grad_angles: Tensor
) -> Tensor:
    """Return the gradient in the network's weights, from that in the final angles.

    It is shaped like `weights`, which has a row for each block. The problem has a flat batch, and
    `tape` comes from `run_taped_network`.
    """
    inputs, (waves, reals) = Inputs.of(problem), tape
    kernel, elements = compiled_after_wait(NETWORK_BACKWARD, inputs.dtype), inputs.sizes.elements
    steps, newtons, described = np.split(reals.astype(float), [elements, 2 * elements], 2)
    movable = (abs(steps) + abs(newtons)).sum(2) > 0
    perceptrons = _Perceptrons(as_array(weights).astype(float), width, described)
    # The moves that later blocks reuse, after two rows of zeros for the first blocks.
    steps, newtons = (np.concatenate([np.zeros((2, *x.shape[1:])), x]) for x in (steps, newtons))
    grad_steps, grad_newtons = np.zeros_like(steps), np.zeros_like(newtons)
    grad_turns = as_array(grad_angles).astype(float)
    for block in reversed(range(len(waves))):
        grad_mix = _clipped(grad_steps[block + 2] + grad_turns / (1 + steps[block + 2] ** 2 / 4))
        moves, grad_moves = np.zeros((2, len(grad_mix), MOVES, elements))
        moves[:, 2], moves[:, 3], moves[:, 4] = steps[block + 1], newtons[block + 1], steps[block]
        grad_moves[:, 0] = grad_newtons[block + 2]
        given = waves[block], movable[block], perceptrons.outputs[block], moves
        _run(
            kernel,
            inputs,
            (*given, perceptrons.grad_outputs[block], grad_moves, grad_mix, grad_turns),
        )
        grad_steps[block + 1] += grad_moves[:, 2]
        grad_newtons[block + 1] += grad_moves[:, 3]
        grad_steps[block] += grad_moves[:, 4]
    return torch.from_numpy(perceptrons.gradient()).to(weights.dtype)


def _clipped(gradient: np.ndarray) -> np.ndarray:
    """Scale down each sample's gradient to at most `MOST_GRADIENT` times the mean norm."""
    norms = np.linalg.norm(gradient, axis=1, keepdims=True)
    return gradient * np.minimum(MOST_GRADIENT * norms.mean() / (norms + 1e-30), 1)


class _Perceptrons:
    """All blocks' perceptrons, run again from the taped features, with the blocks as axis 0."""

    def __init__(self, weights: np.ndarray, width: int, described: np.ndarray) -> None:
        parts = np.split(weights, np.cumsum([width * INPUTS, width, OUTPUTS * width]), 1)
        self.first, self.second = (
            parts[0].reshape(-1, width, INPUTS),
            parts[2].reshape(-1, OUTPUTS, width),
        )
        # The tape holds the memory that each block passed on. The first block's input has none.
        self.inputs = described.copy()
        self.inputs[0, :, -MEMORIES:] = 0
        self.inputs[1:, :, -MEMORIES:] = described[:-1, :, -MEMORIES:]
        sums = self.inputs @ self.first.swapaxes(1, 2) + parts[1][:, None]
        root = np.sqrt(sums * sums + 1)
        self.hidden, self.derivatives = (sums + root - 1) / 2, (1 + sums / root) / 2
        self.outputs = self.hidden @ self.second.swapaxes(1, 2) + parts[3][:, None]
        self.grad_outputs = np.zeros_like(self.outputs)

    def gradient(self) -> np.ndarray:
        """Return the gradient in the weights, with a row for each block.

        The kernel must have filled in `grad_outputs` first, except for the memories' part.
        """
        grad_sums, grad_outputs = np.empty_like(self.hidden), self.grad_outputs
        for block in reversed(range(len(grad_sums))):
            grad_sums[block] = (grad_outputs[block] @ self.second[block]) * self.derivatives[block]
            if block:
                grad_memory = grad_sums[block] @ self.first[block, :, -MEMORIES:]
                told = self.outputs[block - 1, :, MEMORY:]
                grad_outputs[block - 1, :, MEMORY:] = grad_memory * (1 + told * told) ** -1.5
        parts = []
        for gradient, inputs in ((grad_sums, self.inputs), (grad_outputs, self.hidden)):
            parts += [(gradient.swapaxes(1, 2) @ inputs).reshape(len(inputs), -1), gradient.sum(1)]
        return np.concatenate(parts, 1)


def _run(kernel: Kernel, inputs: Inputs, arrays: tuple[np.ndarray, ...]) -> int:
    return run_threads(partial(kernel, *inputs.arrays, *arrays), inputs.sizes, _COST)


def _probe(kernel: Kernel, dtype: np.dtype) -> int:
    rows, moves = np.zeros((0, 1)), np.zeros((0, 1, 1))
    given = rows.astype(dtype), np.zeros(0, bool), rows, moves
    return _run(kernel, Inputs.none(dtype), (*given, rows, moves, rows, rows))


NETWORK_BACKWARD = Recipe(
    "network_backward", driver.kernel_source, _probe, (light_sizes,), allocates=True
)
