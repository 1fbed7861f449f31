"""Run the unrolled layers' Triton kernels, for `kernels.operations`."""

from collections.abc import Sequence

from torch import Tensor

from ....model.problem import Problem
from ..launch import check_launch, launch


def run_layers(
    problem: Problem, start: Tensor | None, steps: Tensor | None, layers: int, taped: bool
) -> tuple[Tensor, ...]:
    """Run the layers, and return `theta`, `w`, the history and the tape, empty unless `taped`."""
    check_launch(problem)
    from .forward import layers_kernel

    count, links = len(problem), problem.h_ai
    outputs = (
        links.new_empty(count, problem.elements),
        links.new_empty(count, problem.antennas),
        problem.power.new_empty(count, layers + 1),
        links.new_empty(count, layers + 1 if taped else 0, problem.elements + 1),
    )
    present = _bits([start, steps, outputs[-1] if taped else None])
    launch(layers_kernel, "layers", problem, start, (steps, *outputs), (layers, present))
    return outputs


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
    check_launch(problem)
    from .backward import layers_backward_kernel

    tensors = steps, tape, *given, *found
    numbers = tape.shape[1] - 1, _bits(tensors)
    launch(layers_backward_kernel, "layers-backward", problem, None, tensors, numbers)


def _bits(tensors: Sequence[Tensor | None]) -> int:
    """Return a bit mask of the tensors that are not None.

    It is passed as a number, so that one compiled kernel serves every choice.
    """
    return sum(1 << bit for bit, each in enumerate(tensors) if each is not None)
