"""A run of our own layers as one fused operation, on a flat batch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...init.spectral import spectral_phases
from ...kernels.fusing import check_outputs_fit, flat_fields
from ...kernels.operations import fused_layers
from ...layers.channels import ScaledChannels
from ...layers.implicit import wants_gradient
from ...layers.iterate import Iterate, Steps
from ...layers.linalg import to_unit_modulus
from ...model.fields import all_true
from ...model.outcome import Scores, Start
from ...model.problem import Problem


class Fused(NamedTuple):
    """What a kernel gives. An invalid sample's scores are NaN."""

    last: Iterate
    objectives: Tensor  # before each layer, and after the last, ``(B, layers + 1)``
    scores: Scores


def alternating_layers(
    problem: Problem, given: Start, steps: Steps | None, depth: int, backend: str, taped: bool
) -> Fused:
    """Take the W step, and run the first `depth` of the paper's layers.

    Unless it is `taped`, the backward pass runs them again.
    """
    start = given if isinstance(given, Tensor) else None
    if start is None and wants_gradient(*problem.tensors):  # the kernel's own start has no gradient
        start = spectral_phases(ScaledChannels.of(problem))
    start = None if start is None else _scaled(start)
    table = None
    if steps is not None:
        table = torch.stack([steps.log_stride.expm1(), steps.momentum], 1)
        table = table.to(problem.power).narrow(0, 0, depth)
    inputs = [each for each in (*problem.tensors, start, table) if each is not None]
    taped, batch = wants_gradient(*inputs) and taped, problem.batch_shape
    check_outputs_fit(problem, batch, 2 + depth if taped else 2)
    fields = flat_fields(problem, batch)
    theta, w, objectives, _ = fused_layers(*fields, start, table, depth, taped, backend)
    return Fused(Iterate(theta, w[..., None]), objectives, Scores.of_one_user(objectives[:, -1]))


def _scaled(start: Tensor) -> Tensor:
    """Return the start at unit modulus. NaN is kept, but apart from the scaling's gradient."""
    finite = start.detach() * 0 == 0
    if all_true(finite):
        return to_unit_modulus(start)
    return to_unit_modulus(start.where(finite, 1)).where(finite, math.nan)
