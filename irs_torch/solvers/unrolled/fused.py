"""The paper's layers as one fused operation, for any batch."""

import math

import torch
from torch import Tensor

from ...init.spectral import spectral_phases
from ...kernels.fusing import check_outputs_fit, flat_fields, flattened
from ...kernels.operations import fused_layers
from ...layers.channels import ScaledChannels
from ...layers.implicit import wants_gradient
from ...layers.linalg import to_unit_modulus
from ...model.fields import all_true
from ...model.outcome import Outcome, Scores, Start
from ...model.problem import Problem
from ...model.solution import Solution, Status
from .steps import Steps


def run_layers(
    problem: Problem,
    given: Start,
    trained: Steps | None,
    layers: int,
    backend: str,
    *,
    history: bool,
    checkpointing: bool = False,
) -> Solution:
    start = given if isinstance(given, Tensor) else None
    if start is None and wants_gradient(*problem.tensors):  # the kernel's own start has no gradient
        start = spectral_phases(ScaledChannels.of(problem))
    steps = None
    if trained is not None:
        steps = torch.stack([trained.log_stride.expm1(), trained.momentum], 1)
        steps = steps.to(problem.power).narrow(0, 0, layers)
    batch = problem.batch_shape
    if start is not None:
        if start.shape[:-1] not in ((), batch):
            batch = torch.broadcast_shapes(batch, start.shape[:-1])
        start = flattened(_scaled(start), batch, 1)
    inputs = [each for each in (*problem.tensors, start, steps) if each is not None]
    taped = wants_gradient(*inputs) and not checkpointing
    check_outputs_fit(problem, batch, 2 + layers if taped else 2)
    *found, _ = fused_layers(*flat_fields(problem, batch), start, steps, layers, taped, backend)
    if len(batch) != 1:
        found = [each.reshape(*batch, each.shape[1]) for each in found]
    theta, w, objectives = found
    iterations = torch.full(batch, layers, device=problem.device)
    status = torch.full(batch, int(Status.MAX_ITERATIONS), device=problem.device)
    trace = objectives if history else None
    scores = Scores.of_one_user(objectives[..., -1])
    return Outcome(
        theta=theta,
        precoder=w[..., None],
        scores=scores,
        iterations=iterations,
        status=status,
        history=trace,
    ).solution()


def _scaled(start: Tensor) -> Tensor:
    """NaN is kept out of the scaling, whose gradient would spread it to a shared network."""
    finite = start.detach() * 0 == 0
    if all_true(finite):
        return to_unit_modulus(start)
    return to_unit_modulus(start.where(finite, 1)).where(finite, math.nan)
