"""The light network with its stabilised gradient, on the CPU's kernels."""

from typing import Any

import torch
from torch import Tensor

from ..layers.implicit import first_order_only
from ..model.batches import flat_slice
from ..model.problem import Problem
from .fusing import check_outputs_fit


def stabilised_phases(problem: Problem, weights: Tensor, width: int) -> Tensor:
    """Return the network's phases, for `weights` of a row a block. Invalid samples get ones."""
    batch = problem.batch_shape
    check_outputs_fit(problem, batch, 3 * len(weights))
    flat = problem if len(batch) == 1 else flat_slice(problem, 0, batch.numel())
    # The backward pass finds Eve's signal again from the tape. In a deep null, that of single
    # precision would leave nothing of it but rounding.
    flat = flat.to("cpu", torch.complex128)
    theta = _Network.apply(flat, weights.to(flat.power), width)
    return theta.to(problem.h_ai).reshape(*batch, problem.elements)


class _Network(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, problem: Problem, weights: Tensor, width: int) -> Tensor:
        from .cpu.launch import run_taped_network

        theta, ctx.tape = run_taped_network(problem, weights, width)
        theta = theta.masked_fill(theta.isnan(), 1)
        ctx.problem, ctx.width = problem, width
        # The links too, so that autograd notices if they are changed before the backward pass.
        ctx.save_for_backward(weights, theta, *(x for x in problem.tensors if not x.is_inference()))
        return theta

    @staticmethod
    def backward(ctx: Any, grad_theta: Tensor) -> tuple[None, Tensor, None]:
        from .cpu.training.launch import weights_gradient

        weights, theta, *_ = ctx.saved_tensors
        grad_angles = (theta.conj() * grad_theta).imag
        found = weights_gradient(ctx.problem, weights, ctx.width, ctx.tape, grad_angles)
        return None, first_order_only(found, weights, grad_theta), None
