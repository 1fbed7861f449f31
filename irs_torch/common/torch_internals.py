"""What we ask of torch's private names, each with a slower or safer answer if the name is gone."""

from contextlib import suppress

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.modules import module as torch_module

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = tuple(f"_global{name}" for name in _HOOKS)


def inside_a_transform() -> bool:
    """Return whether `torch.func` is at work, under which Python may not look at values."""
    if hasattr(torch._C, "_are_functorch_transforms_active"):
        return torch._C._are_functorch_transforms_active()
    try:
        torch.empty(0, device="cpu").untyped_storage()  # a differentiating transform wraps it
    except NotImplementedError:
        return True
    return False


def is_unobserved(*arguments: object) -> bool:
    """Return whether these are plain CPU tensors, and no tracer, transform or mode is watching."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or inside_a_transform():
        return False
    tensors = [each for each in arguments if isinstance(each, Tensor)]
    with suppress(AttributeError):
        if torch._C._len_torch_dispatch_stack() or torch.overrides.has_torch_function(tensors):
            return False
        return all(type(x) is Tensor and x.is_cpu and torch._C._has_storage(x) for x in tensors)
    return False


def has_tangent(*tensors: Tensor) -> bool:
    """Return whether any of the tensors carries a forward-mode derivative."""
    if torch.compiler.is_compiling() or getattr(forward_ad, "_current_level", 0) < 0:
        return False
    with suppress(NameError):  # torch itself has lost the level, and with it the forward mode
        return any(forward_ad.unpack_dual(each).tangent is not None for each in tensors)
    return False


def has_global_hooks() -> bool:
    """Return whether a hook may be set for all modules."""
    return any(getattr(torch_module, name, True) for name in _GLOBAL_HOOKS)


def has_hooks(module: nn.Module) -> bool:
    """Return whether a module may have a hook of its own, those of its parts aside."""
    return any(getattr(module, name, True) for name in _HOOKS)
