"""Whether steps were trained on several users: noted in the backward pass, and checked in use."""

from typing import Any

import torch
from torch import Tensor

from ...common.checks import warn
from ...common.torch_internals import inside_a_transform
from ...model.problem import Problem
from ...model.receivers import Receivers

UNKNOWN = -1  # and else 1 for several users, or 0 for the paper's model


def warn_if_trained_for_others(several_users: bool | None, problem: Problem) -> None:
    """Warn if the steps were trained for the other class of layer than `problem` needs."""
    if several_users == Receivers.of(problem).is_single_user:
        kind = "several users" if several_users else "the paper's model"
        warn(
            f"these steps were trained for {kind}, unlike these channels, and may do worse than "
            "untrained ones; train them on such channels"
        )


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
