"""A run of `GradientLayer`s on the CPU's kernels, with gradients for the start and the steps."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.memory import check_batch_fits
from ..layers.implicit import first_order_only, wants_gradient
from ..layers.iterate import Steps
from ..model.joint_sizes import JointSizes
from ..model.problem import Problem
from .joint_limits import tape_bytes


class Settings(NamedTuple):
    depth: int
    damped: bool
    taped: bool  # if not, the backward pass runs the layers again


def fused_ascent(
    problem: Problem, start: Tensor, variables: Tensor | None, steps: Steps | None, how: Settings
) -> tuple[Tensor, ...]:
    """Return the phases, the precoder, the users' signed rates, the history and the variables.

    The batch is flat. A problem on another device goes to the CPU, and its results come back.
    """
    given = [start, variables, *(steps or (None, None))]
    how = how._replace(taped=wants_gradient(*(x for x in given if x is not None)) and how.taped)
    sizes = JointSizes.of(problem, streams=1)
    sample_bytes = 16 * (sizes.elements + 2 * sizes.antennas * sizes.users)
    if how.taped:
        sample_bytes += tape_bytes(sizes, how.depth) // 8
    check_batch_fits(problem.batch_shape, sample_bytes, torch.device("cpu"))
    on_cpu = problem if problem.device.type == "cpu" else problem.to("cpu")
    found = _Layers.apply(on_cpu, how, *(None if x is None else x.cpu() for x in given))
    return found if on_cpu is problem else tuple(each.to(problem.device) for each in found)


class _Layers(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, problem: Problem, how: Settings, *given: Any) -> tuple[Tensor, ...]:
        from .cpu.ascent.launch import Ascent

        start = given[0].numpy(force=True)
        variables = None if given[1] is None else given[1].numpy(force=True)
        table = _table_of_steps(given[2], given[3], how.depth)
        ctx.ascent, ctx.taped, ctx.start = Ascent(problem, table, how.damped), how.taped, start
        found = tuple(map(torch.from_numpy, ctx.ascent.forward(start, variables, how.taped)))
        ctx.variables = variables
        # The links too, so that autograd notices if they are changed before the backward pass.
        watched = [x for x in (*given, *problem.tensors) if x is not None and not x.is_inference()]
        ctx.save_for_backward(*found, *watched)
        ctx.likes = [None if x is None else (x.shape, x.dtype) for x in given]
        return found

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        from .cpu.ascent.launch import Outputs

        saved = ctx.saved_tensors
        found = Outputs(*(each.numpy(force=True) for each in saved[: len(grad_outputs)]))
        if not ctx.taped:
            ctx.ascent.forward(ctx.start, ctx.variables, taped=True)
        given = Outputs(*(each.numpy(force=True) for each in grad_outputs))
        angles, variables, each_step = ctx.ascent.backward(found, given)
        steps = each_step.sum(0)
        arrays = _through_scaling(ctx.start, angles), variables, steps[0], steps[1]
        gradients: list[Tensor | None] = []
        for array, like, needed in zip(arrays, ctx.likes, ctx.needs_input_grad[2:], strict=True):
            gradient = _shaped(array, *like) if needed else None
            if gradient is not None:
                gradient = first_order_only(gradient, *saved[:1], *grad_outputs)
            gradients.append(gradient)
        return None, None, *gradients


def _table_of_steps(log_stride: Tensor | None, momentum: Tensor | None, depth: int) -> np.ndarray:
    """Return a row of factors on the layers' strides, and one of additions to the momentum."""
    if log_stride is None or momentum is None:
        return np.stack([np.ones(depth), np.zeros(depth)])
    table = torch.stack([log_stride.exp(), momentum])[:, :depth]
    return table.to(torch.promote_types(table.dtype, torch.float32)).numpy(force=True)


def _through_scaling(start: np.ndarray, grad_angles: np.ndarray) -> np.ndarray:
    """Return the gradient in phases of any modulus, from that in their angles. Zero counts as 1."""
    usable = np.where(np.isfinite(start) & (start != 0), start, 1)
    return 1j * grad_angles / usable.conj()


def _shaped(array: np.ndarray, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """Return a gradient in its input's form: summed over a shared batch, or padded with zeros."""
    gradient = torch.from_numpy(array)
    if gradient.ndim == 1 and len(gradient) < shape[0]:  # the steps of layers that did not run
        gradient = torch.nn.functional.pad(gradient, (0, shape[0] - len(gradient)))
    return gradient.sum_to_size(shape).to(dtype)
