"""Keeping `torch.compile` and `torch.func` out of code that they cannot trace."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from .torch_internals import inside_a_transform

P = ParamSpec("P")
T = TypeVar("T")


def never_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Keep `torch.compile` out of a function, as `torch.compiler.disable` does.

    Unlike that, it costs those who never compile no seconds of imports.
    """

    disabled: list[Callable[P, T]] = []

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not (torch.compiler.is_compiling() or "torch._dynamo" in sys.modules):
            return function(*args, **kwargs)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    return call


def constant_when_traced(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function's result as a constant for `torch.compile`.

    This is `torch.compiler.assume_constant_result`, without its seconds of imports.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def outside_transforms(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` without gradients on the plain tensors that `torch.func` has wrapped."""
    if not inside_a_transform():
        return function(*arguments)
    leaves, nest = tree_flatten(arguments)
    result_nest = []

    def on_leaves(*plain: Any) -> tuple[Any, ...]:
        found, spec = tree_flatten(function(*tree_unflatten(plain, nest)))
        result_nest.append(spec)
        return tuple(found)

    detached = (each.detach() if isinstance(each, Tensor) else each for each in leaves)
    return tree_unflatten(_Unwrapped.apply(on_leaves, *detached), result_nest[0])


class _Unwrapped(torch.autograd.Function):
    """An autograd function that only calls a function, to give it plain tensors.

    `torch.func` unwraps its tensors before it hands them to `forward`.
    """

    @staticmethod
    def forward(function: Callable[..., tuple[Any, ...]], *leaves: Any) -> tuple[Any, ...]:
        return function(*leaves)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(*_: Any) -> None:
        raise NotImplementedError(
            "torch.func.vmap cannot map a solver, whose samples stop on their own; give the "
            "Problem a batch axis instead"
        )
