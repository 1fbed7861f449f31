"""Noting, in the backward pass, whether steps are being trained on several users."""

from typing import Any

import torch
from torch import Tensor

from ...common.torch_internals import inside_a_transform

UNKNOWN = -1  # and else 1 for several users, or 0 for the paper's model


def noting(steps: Tensor, mark: Tensor, several: bool) -> Tensor:
    """Return `steps`, in such a way that a gradient which reaches them sets `mark`."""
    if not (torch.is_grad_enabled() and steps.requires_grad) or torch.compiler.is_exporting():
        return steps
    if not torch.compiler.is_compiling() and inside_a_transform():  # which may change nothing
        return steps
    return _Noting.apply(steps, mark, int(several))


class _Noting(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, steps: Tensor, mark: Tensor, value: int) -> Tensor:
        ctx.mark, ctx.value = mark, value
        return steps.view_as(steps)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        ctx.mark.fill_(ctx.value)
        return gradient, None, None
