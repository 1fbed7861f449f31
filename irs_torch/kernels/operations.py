"""The fused layers and network as torch operations, which autograd and the compilers can use.

They take a batch of one axis. `powers` is ``(B, 3)``, and any other input that the batch shares has
no such axis. `backend` is "numba" or "triton", and neither is imported before it is used.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..common.eager import never_compiled
from ..common.torch_internals import inside_a_transform, is_unobserved
from ..layers.implicit import FIRST_ORDER_ONLY
from ..model.fields import LINKS
from ..model.problem import Problem, assemble

_PROBLEM = ", ".join(f"Tensor {name}" for name in (*LINKS, "powers"))
# `start` has unit modulus, and None is the spectral start. `steps` is (layers, 2): each layer's
# stride less 1, and its momentum. The last column of `history` is the exact objective.
_INPUTS = f"{_PROBLEM}, Tensor? start, Tensor? steps"
_SAMPLE_AXES = (2, 2, 2, 2, 2, 1, 1, 2)  # of each input, beside the batch's
_SCHEMAS = {
    "layers": f"({_INPUTS}, int layers, bool taped, str backend) "
    "-> (Tensor theta, Tensor w, Tensor history, Tensor tape)",
    # Bit k of `wanted` asks for the gradient of input k, and any other comes back empty.
    "layers_backward": f"({_INPUTS}, Tensor tape, Tensor? of_theta, Tensor? of_w, "
    "Tensor? of_history, int layers, int wanted, str backend) "
    f"-> ({', '.join('Tensor' for _ in _SAMPLE_AXES)})",
    "light_network": f"({_PROBLEM}, Tensor weights, int width, str backend) -> Tensor",
}
_SUMMED_BYTES = 2**26  # the most that the samples' own gradients of shared inputs take at once

for _name, _schema in _SCHEMAS.items():
    torch.library.define(f"irs_torch::{_name}", _schema, tags=torch.Tag.pt2_compliant_tag)


def fused_layers(*arguments: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Run the operation `layers`, by the quickest way that autograd and any tracer can follow."""
    if is_unobserved(*arguments):
        return _DirectLayers.apply(*arguments)
    return (_Layers.apply if _under_transforms() else _Layers.forward)(*arguments)


def light_network(*arguments: Any) -> Tensor:
    """Return the light network's phases, without a gradient. An invalid sample gets NaN."""
    return torch.ops.irs_torch.light_network(*arguments)


def _under_transforms() -> bool:
    """Return whether `torch.func` is at work. It takes only an `autograd.Function`'s derivative."""
    return not torch.compiler.is_compiling() and inside_a_transform()


class _Layers(torch.autograd.Function):
    """The operation `layers` with its backward pass."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return torch.ops.irs_torch.layers(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        *tensors, ctx.layers, _, ctx.backend = inputs
        # Autograd cannot keep a tensor that was made in inference mode, but it can keep a copy.
        kept = [x.clone() if x is not None and x.is_inference() else x for x in tensors]
        ctx.save_for_backward(*kept, output[-1])
        ctx.mark_non_differentiable(output[-1])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[: len(_SAMPLE_AXES)]
        wanted = sum(1 << k for k, each in enumerate(needed) if each)
        arguments = *ctx.saved_tensors, *given[:3], ctx.layers, wanted, ctx.backend
        if not torch.is_grad_enabled() and is_unobserved(*arguments):
            found = _run_layers_backward(*arguments)
        else:
            run = _LayersBackward.apply if _under_transforms() else _LayersBackward.forward
            found = run(*arguments)
        kept = (each if need else None for each, need in zip(found, needed, strict=True))
        return *kept, None, None, None


class _DirectLayers(torch.autograd.Function):
    """`_Layers` without torch's dispatcher, which takes as long as the kernel for 64 channels."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        outputs = _run_layers(*arguments)
        _Layers.setup_context(ctx, arguments, outputs)
        return outputs

    backward = _Layers.backward


class _LayersBackward(torch.autograd.Function):
    """The operation `layers_backward`, which refuses to be differentiated again."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return torch.ops.irs_torch.layers_backward(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> None:
        raise NotImplementedError(FIRST_ORDER_ONLY)


for _name, _function in (("layers", _Layers), ("layers_backward", _LayersBackward)):
    torch.library.register_autograd(
        f"irs_torch::{_name}", _function.backward, setup_context=_function.setup_context
    )


@never_compiled
def _run_layers(*arguments: Any) -> tuple[Tensor, ...]:
    *fields, start, steps, layers, taped, backend = arguments
    return _launcher(backend).run_layers(_problem(fields), start, steps, layers, taped)


@torch.library.register_fake("irs_torch::layers")
def _layers_outputs(*arguments: Any) -> tuple[Tensor, ...]:
    """Return empty tensors of the shapes that `layers` gives, for tracers."""
    h_ai, *_, powers, _, _, layers, taped, _ = arguments
    count, (elements, antennas) = powers.shape[0], h_ai.shape[-2:]
    return (
        h_ai.new_empty(count, elements),
        h_ai.new_empty(count, antennas),
        powers.new_empty(count, layers + 1),
        h_ai.new_empty(count, layers + 1 if taped else 0, elements + 1),
    )


@never_compiled
def _run_layers_backward(*arguments: Any) -> tuple[Tensor, ...]:
    """Return the gradients of the inputs. Each sample's own are summed for a shared input."""
    *inputs, tape, grad_theta, grad_w, grad_history, layers, wanted, backend = arguments
    problem, (start, steps), launcher = _problem(inputs[:-2]), inputs[-2:], _launcher(backend)
    if tape.shape[1] == 0:
        tape = launcher.run_layers(problem, start, steps, layers, True)[-1]
    if grad_history is None:
        grad_history = problem.power.new_zeros(tape.shape[:2])
    found = _backward_outputs(*arguments)
    totals = {k: each.zero_() for k, each in enumerate(found) if wanted >> k & 1}
    shared = [k for k, each in totals.items() if each.ndim == _SAMPLE_AXES[k]]
    size = max(1, _SUMMED_BYTES // max(1, sum(totals[k].nbytes for k in shared)))
    for begin in range(0, len(tape), size):
        part, count = slice(begin, begin + size), min(size, len(tape) - begin)
        own = {
            k: each.new_zeros(count, *each.shape) if k in shared else each[part]
            for k, each in totals.items()
        }
        launcher.run_layers_back(
            problem if count == len(tape) else problem[part],
            steps,
            tape[part],
            [None if each is None else each[part] for each in (grad_theta, grad_w, grad_history)],
            [own.get(k) for k in range(len(found))],
        )
        for k in shared:
            totals[k] += own[k].sum(0)
    return found


torch.library.impl("irs_torch::layers", "default", _run_layers)
torch.library.impl("irs_torch::layers_backward", "default", _run_layers_backward)


@torch.library.register_fake("irs_torch::layers_backward")
def _backward_outputs(*arguments: Any) -> tuple[Tensor, ...]:
    """Return empty tensors for the gradients: of no size where one is not wanted."""
    h_ai, wanted = arguments[0], arguments[-2]
    return tuple(
        each.new_empty(each.shape) if wanted >> k & 1 else h_ai.new_empty(0)
        for k, each in enumerate(arguments[: len(_SAMPLE_AXES)])
    )


@torch.library.register_vmap("irs_torch::layers_backward")
def _map_backward(info: Any, axes: Sequence[int | None], *arguments: Any) -> tuple[Any, Any]:
    """Run a backward pass for each row of a Jacobian, as `torch.func.jacrev` asks."""
    pairs = list(zip(arguments, axes, strict=True))
    rows = [
        _LayersBackward.forward(*(x if axis is None else x.select(axis, row) for x, axis in pairs))
        for row in range(info.batch_size)
    ]
    return tuple(map(torch.stack, zip(*rows, strict=True))), (0,) * len(_SAMPLE_AXES)


@torch.library.impl("irs_torch::light_network", "default")
@never_compiled
def _run_network(*arguments: Any) -> Tensor:
    *fields, weights, width, backend = arguments
    if backend == "numba":
        from .cpu.launch import run_network
    else:
        from .gpu.launch import run_network
    return run_network(_problem(fields), weights, width)


@torch.library.register_fake("irs_torch::light_network")
def _network_output(*arguments: Any) -> Tensor:
    h_ai, *_, powers, _, _, _ = arguments
    return h_ai.new_empty(powers.shape[0], h_ai.shape[-2])


def _problem(fields: Sequence[Tensor]) -> Problem:
    return assemble((*fields[:-1], *fields[-1].unbind(1)))


def _launcher(backend: str) -> ModuleType:
    if backend == "numba":
        from .cpu.unrolled import launch as on_cpu

        return on_cpu
    from .gpu.unrolled import launch as on_gpu

    return on_gpu
