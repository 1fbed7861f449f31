"""A run of our own layers as one fused operation, on a flat batch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...init.spectral import spectral_phases
from ...kernels.fusing import check_outputs_fit, flat_fields
from ...kernels.gradient_layers import Settings, fused_ascent
from ...kernels.operations import fused_layers
from ...layers.channels import ScaledChannels, scale
from ...layers.implicit import wants_gradient
from ...layers.iterate import Iterate
from ...layers.linalg import to_unit_modulus
from ...model.batches import mask_invalid
from ...model.fields import all_true
from ...model.outcome import Scores, Start
from ...model.problem import Problem
from .runs import Run


class Fused(NamedTuple):
    """What a kernel gives. An invalid sample's scores are NaN."""

    last: Iterate
    objectives: Tensor  # before each layer, and after the last, ``(B, layers + 1)``
    scores: Scores
    variables: Tensor | None = None  # of a `GradientLayer`'s last beams


def alternating_layers(problem: Problem, given: Start, run: Run, depth: int, taped: bool) -> Fused:
    """Take the W step, and run the first `depth` of the paper's layers.

    Unless it is `taped`, the backward pass runs them again.
    """
    start = given if isinstance(given, Tensor) else None
    if start is None and wants_gradient(*problem.tensors):  # the kernel's own start has no gradient
        start = spectral_phases(ScaledChannels.of(problem))
    start = None if start is None else _scaled(start)
    steps, table = run.steps, None
    if steps is not None:
        table = torch.stack([steps.log_stride.expm1(), steps.momentum], 1)
        table = table.to(problem.power).narrow(0, 0, depth)
    inputs = [each for each in (*problem.tensors, start, table) if each is not None]
    taped, batch = wants_gradient(*inputs) and taped, problem.batch_shape
    check_outputs_fit(problem, batch, 2 + depth if taped else 2)
    fields = flat_fields(problem, batch)
    theta, w, objectives, _ = fused_layers(*fields, start, table, depth, taped, run.backend)
    return Fused(Iterate(theta, w[..., None]), objectives, Scores.of_one_user(objectives[:, -1]))


def gradient_layers(
    problem: Problem, start: Start, variables: Tensor | None, run: Run, depth: int, taped: bool
) -> Fused:
    """Form the beams of `variables`, or the default ones, and run `depth` layers for several users.

    Unless it is `taped`, the backward pass runs them again.
    """
    if not isinstance(start, Tensor):
        start = spectral_phases(scale(mask_invalid(problem)[0]))
    found = fused_ascent(problem, start, variables, run.steps, Settings(depth, run.damped, taped))
    theta, precoder, user_rates, objectives, variables = found
    scores = Scores.of_users(problem, user_rates)
    return Fused(Iterate(theta, precoder), objectives, scores, variables)


def _scaled(start: Tensor) -> Tensor:
    """Return the start at unit modulus. NaN is kept, but apart from the scaling's gradient."""
    finite = start.detach() * 0 == 0
    if all_true(finite):
        return to_unit_modulus(start)
    return to_unit_modulus(start.where(finite, 1)).where(finite, math.nan)
