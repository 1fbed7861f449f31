"""A stack as runs of consecutive layers of one class, which share memory and may be fused."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

from ...layers.alternating_layer import AlternatingLayer, alternate
from ...layers.beamformer import BeamformerLayer
from ...layers.gradient_layer import GradientLayer, ascend
from ...layers.iterate import Iterate, Steps
from ...layers.phase import PhaseLayer
from ...model.problem import Problem

Layer = Callable[[Problem, Iterate], Any]
OUR_LAYERS = (AlternatingLayer, GradientLayer)
PARTS_OF_OURS = (*OUR_LAYERS, PhaseLayer, BeamformerLayer)


class Run(NamedTuple):
    """Consecutive layers of one class."""

    kind: type
    layers: Sequence[Layer]
    backend: str = "torch"  # which calls them in turn, where any other is a kernel for them all
    steps: Steps | None = None  # for that kernel, each ``(layers,)``
    damped: bool = True  # for that of `GradientLayer`, as in `Rule.of`


def alternating_run(
    phase: nn.Module, beamformer: nn.Module, steps: Steps | None, depth: int, backend: str
) -> Run:
    """Return `depth` of the paper's layers, which share `phase` and `beamformer`."""
    layers = _numbered(partial(alternate, phase, beamformer), steps, depth)
    return Run(AlternatingLayer, layers, backend, steps)


def gradient_run(damped: bool, steps: Steps | None, depth: int, backend: str) -> Run:
    """Return `depth` of the layers for several users."""
    return Run(
        GradientLayer, _numbered(partial(ascend, damped), steps, depth), backend, steps, damped
    )


def runs_of(stack: Iterable[nn.Module], backend_for: Callable[[list[Any]], str]) -> list[Run]:
    """Split a list of modules wherever the class changes, and ask for each part's backend."""
    groups: list[list[Any]] = []
    for layer in stack:
        if groups and type(groups[-1][-1]) is type(layer):
            groups[-1].append(layer)
        else:
            groups.append([layer])
    runs = []
    for layers in groups:
        backend = backend_for(layers)
        steps = None if backend == "torch" else _stacked_steps(layers)
        runs.append(Run(type(layers[0]), layers, backend, steps))
    return runs


def _numbered(step: Callable[..., Iterate], steps: Steps | None, depth: int) -> list[Layer]:
    return [partial(_with_steps_of, step, steps, number) for number in range(depth)]


def _with_steps_of(
    step: Callable[..., Iterate],
    steps: Steps | None,
    number: int,
    problem: Problem,
    current: Iterate,
) -> Iterate:
    own = None if steps is None else Steps(steps.log_stride[number], steps.momentum[number])
    return step(own, problem, current)


def _stacked_steps(layers: Sequence[Any]) -> Steps | None:
    """Return the steps of our layers along one axis, with zeros for a layer that learns none."""
    each = [layer.steps for layer in layers]
    learned = [steps for steps in each if steps is not None]
    if not learned:
        return None
    if len(learned) < len(each):
        zero = torch.zeros_like(learned[0].momentum)
        learned = [Steps(zero, zero) if steps is None else steps for steps in each]
    log_strides = torch.stack([steps.log_stride for steps in learned])
    return Steps(log_strides, torch.stack([steps.momentum for steps in learned]))
