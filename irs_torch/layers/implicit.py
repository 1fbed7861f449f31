"""Attaching a first derivative to a value that was found without autograd."""

from typing import Any

import torch
from torch import Tensor

from ..common.torch_internals import has_tangent

FIRST_ORDER_ONLY = (
    "irs_torch has first derivatives in reverse mode only; for a second derivative or a "
    "forward-mode one, take finite differences of the gradient or use backward()"
)


def variation(tensor: Tensor) -> Tensor:
    """Return zeros that have the first derivative of `tensor`. Asking for a second one raises."""
    if torch.compiler.is_compiling():  # compiled graphs refuse a second derivative themselves
        return tensor - tensor.detach()
    return _Variation.apply(tensor)


def wants_gradient(*tensors: Tensor) -> bool:
    """Return whether autograd is recording for any of the tensors.

    It raises on a forward-mode tangent, which would bypass the derivatives that are attached.
    """
    if has_tangent(*tensors):
        raise NotImplementedError(FIRST_ORDER_ONLY)
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def first_order_only(gradient: Tensor, *sources: Tensor) -> Tensor:
    """Return a gradient that was found without autograd, marked so that differentiating it raises.

    It is tied to all the `sources` that it depends on, or autograd would take it for a constant.
    """
    if not torch.is_grad_enabled():
        return gradient
    return gradient + _Zero.apply(torch.stack([x.real.sum().to(gradient) for x in sources]).sum())


def without_derivative(reason: str, *tensors: Tensor) -> Tensor | float:
    """Return a zero to add to a result, so that differentiating that raises with `reason`."""
    if not wants_gradient(*tensors):
        return 0.0

    def refuse(gradient: Tensor) -> None:
        raise NotImplementedError(reason)

    zero = torch.stack([each.real.flatten()[:0].sum() for each in tensors]).sum()
    zero.register_hook(refuse)
    return zero


class _Zero(torch.autograd.Function):
    """A function whose value is zero, and whose derivative raises in either mode."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return torch.zeros_like(tensor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        raise NotImplementedError(FIRST_ORDER_ONLY)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        raise NotImplementedError(FIRST_ORDER_ONLY)


class _Variation(_Zero):
    """A function whose value is zero, and whose backward pass is that of the identity."""

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        # `create_graph=True` alone is harmless, so only differentiating its result may raise.
        (gradient,) = gradients
        return gradient + _Zero.apply(*ctx.saved_tensors) if torch.is_grad_enabled() else gradient
