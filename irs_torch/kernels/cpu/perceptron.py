"""`LightBlock`'s perceptron, across the slots, and the form in which it takes the weights."""

import numpy as np

from ...common.light_sizes import INPUTS, OUTPUTS
from .kinds import ScalarTable, SlotTable
from .pipelines import inlined
from .simd.lanes import inverse_root
from .simd.tables import zero

_TOGETHER = 4  # outputs that share each load of an input
PADDED_OUTPUTS = -(-OUTPUTS // _TOGETHER) * _TOGETHER


def packed(weights: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Both layers of every block, as ``(blocks, outputs, inputs + 1)`` with the bias last.

    `weights` has a row for each block, as `light.flat_weights` gives them.
    """
    wide, blocks = -(-width // _TOGETHER) * _TOGETHER, len(weights)
    hidden = np.zeros((blocks, wide, INPUTS + 1), weights.dtype)
    output = np.zeros((blocks, PADDED_OUTPUTS, wide + 1), weights.dtype)
    parts = np.split(weights, np.cumsum([width * INPUTS, width, OUTPUTS * width]), 1)
    hidden[:, :width, :INPUTS] = parts[0].reshape(blocks, width, INPUTS)
    output[:, :OUTPUTS, :width] = parts[2].reshape(blocks, OUTPUTS, width)
    hidden[:, :width, -1], output[:, :OUTPUTS, -1] = parts[1], parts[3]
    return hidden, output


@inlined
def perceive(
    layers: tuple[ScalarTable, ...],
    depth: int,
    width: int,
    inputs: SlotTable,
    hidden: SlotTable,
    outputs: SlotTable,
) -> None:
    _affine(layers[0], depth, width, INPUTS, inputs, hidden)
    for k in range(width):
        energy = hidden[k] * hidden[k] + 1.0
        hidden[k] = 0.5 * (hidden[k] + energy * inverse_root(energy) - 1.0)
    _affine(layers[1], depth, PADDED_OUTPUTS, width, hidden, outputs)


@inlined
def _affine(
    weights: ScalarTable, depth: int, rows: int, columns: int, inputs: SlotTable, outputs: SlotTable
) -> None:
    for row in range(0, rows, _TOGETHER):
        first, second = (
            zero(inputs) + weights[depth, row, columns],
            zero(inputs) + weights[depth, row + 1, columns],
        )
        third, fourth = (
            zero(inputs) + weights[depth, row + 2, columns],
            zero(inputs) + weights[depth, row + 3, columns],
        )
        for column in range(columns):
            entry = inputs[column]
            first += entry * weights[depth, row, column]
            second += entry * weights[depth, row + 1, column]
            third += entry * weights[depth, row + 2, column]
            fourth += entry * weights[depth, row + 3, column]
        outputs[row], outputs[row + 1], outputs[row + 2], outputs[row + 3] = (
            first,
            second,
            third,
            fourth,
        )
