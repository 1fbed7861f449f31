"""A fixed number of iterations, as a differentiable module."""

from __future__ import annotations

import torch
from torch import nn

from ...common.checks import check_choice, check_integer
from ...common.files import PathLike
from ...common.random_numbers import resolve_seed
from ...init.network import WarmStartNet
from ...init.starts import Init, check_init, resolve_start
from ...init.weights import write_weights
from ...kernels.availability import again_without_kernels
from ...kernels.fusing import is_plain
from ...layers.beamformer import BeamformerLayer
from ...layers.implicit import wants_gradient
from ...layers.phase import PhaseLayer
from ...layers.precoder_layer import check_one_antenna_each
from ...model.fields import Array, as_tensor
from ...model.outcome import Start
from ...model.problem import Problem, check_problem
from ...model.rate import warn_of_real_start
from ...model.receivers import Receivers
from ...model.solution import Solution
from ..shared.fused_network import fused_network
from ..shared.options import BACKENDS
from . import fused, gradient_layers, in_torch
from .backend import layers_backend
from .saving import STEPS, load_solver, solver_weights
from .steps import Steps


class UnrolledSolver(nn.Module):
    """Exactly `layers` iterations of the paper's algorithm, and a closing W step.

    With several users or Eves, or with weights, each layer is instead one gradient step with
    momentum on the phases and on `PrecoderLayer`'s row weights and shares, in plain torch. Users
    with several antennas, and artificial noise, are left to `solve`.

    First derivatives reach the start, the channels, the power and the noise. No sample stops
    early, so every valid one has the status ``MAX_ITERATIONS``.

    Args:
        layers: the number of iterations; 0 gives the best beamformer for the start.
        init: "ones" (the default), "spectral", "random", "learned", unit phasors ``(..., L)``, or
            a module that maps a problem to them, which is then trained with this one.
        checkpointing: store less, and compute it again in the backward pass.
        seed: for ``init="random"``.
        learn_steps: give layer k the parameters ``log_stride[k]`` = a and ``momentum[k]`` = b. With
            the paper's update θ̂, it gives ``unit(θ + exp(a) (θ̂ - θ) + b (θ - last θ))``. They start
            at zero, which is the paper's algorithm; once trained, a layer may lower the objective.
            A gradient step is multiplied by ``exp(a)``, and its momentum is raised by b.
        backend: "torch" calls `BeamformerLayer` and `PhaseLayer` in turn. "numba" and "triton" run
            all the layers as one fused operation, forward and backward. "auto" takes Numba on the
            CPU and Triton on CUDA where it fits and has passed its check. It takes torch for a
            layer that is subclassed, replaced or hooked.

    Example:
        >>> problem = irs.Scenario().sample(8, seed=0)
        >>> angles = torch.zeros(8, 32, requires_grad=True)
        >>> irs.UnrolledSolver(layers=5)(problem, torch.exp(1j * angles)).rate.sum().backward()
        >>> angles.grad.shape
        torch.Size([8, 32])
    """

    learn_steps, backend = False, "auto"  # for models that earlier releases pickled
    several_users: bool | None = None  # whether the steps are those of the gradient layers

    def __init__(
        self,
        layers: int = 10,
        init: Init = None,
        *,
        checkpointing: bool = False,
        seed: int | None = None,
        learn_steps: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.layers = check_integer("layers", layers)
        self.checkpointing, self.seed = checkpointing, resolve_seed(seed)
        self.backend = check_choice("backend", backend, BACKENDS)
        self.beamformer, self.phase = BeamformerLayer(), PhaseLayer()
        if not isinstance(learn_steps, bool) or (learn_steps and not self.layers):
            raise ValueError(
                f"learn_steps must be True or False, and needs layers; got {learn_steps!r}"
            )
        self.learn_steps = learn_steps
        if learn_steps:
            self.log_stride = nn.Parameter(torch.zeros(self.layers))
            self.momentum = nn.Parameter(torch.zeros(self.layers))
        init = check_init("init", init)
        if isinstance(init, Solution):
            init = init.theta
        self.init: Init
        if isinstance(init, str) and init == "learned":
            self.init = WarmStartNet.pretrained()
        elif isinstance(init, Array) and not isinstance(init, nn.Parameter):
            # As real pairs, since `.to(dtype)` would drop the imaginary part of a complex buffer.
            warn_of_real_start("init", as_tensor("init", init))
            phases = as_tensor("init", init) * (1 + 0j)
            self.register_buffer("phases", torch.view_as_real(phases))
            self.init = None
        else:
            self.init = "ones" if init is None else init

    @again_without_kernels
    def forward(
        self, problem: Problem, theta: Array | None = None, history: bool = False
    ) -> Solution:
        """Run the layers, from `theta` if it is given, which is first scaled to unit modulus."""
        check_problem(problem)
        check_one_antenna_each(problem, "UnrolledSolver")
        several = not Receivers.of(problem).is_single_user
        backend = layers_backend(self.backend, problem, self._has_plain_layers())
        if theta is None:
            start = self._own_start(problem, backend)
        else:
            start = resolve_start(problem, theta, self.seed, name="theta")
        steps = Steps(self.log_stride, self.momentum) if self.learn_steps else None
        options = {"history": history, "checkpointing": self.checkpointing}
        if steps is not None:
            self._note_whom_the_steps_serve(several)
        if several:
            return gradient_layers.run_layers(problem, start, steps, self.layers, **options)
        if backend == "torch":
            layers = in_torch.Layers(self.beamformer, self.phase, steps, self.layers)
            return in_torch.run_layers(problem, start, layers, **options)
        return fused.run_layers(problem, start, steps, self.layers, backend, **options)

    def _note_whom_the_steps_serve(self, several: bool) -> None:
        """A saved file says which layers its steps were trained for."""
        may_train = torch.is_grad_enabled() or self.several_users is None
        if may_train and self.several_users != several and not torch.compiler.is_exporting():
            self.several_users = several

    def _has_plain_layers(self) -> bool:
        return is_plain(self.beamformer, BeamformerLayer) and is_plain(self.phase, PhaseLayer)

    def _own_start(self, problem: Problem, backend: str) -> Start:
        init = torch.view_as_complex(self.get_buffer("phases")) if self.init is None else self.init
        if isinstance(init, WarmStartNet):
            differentiable = wants_gradient(*problem.tensors, *init.parameters())
            kernel = None if differentiable else fused_network(init, problem, backend, self.backend)
            if kernel is not None:  # torch 2.8 cannot trace `kernel or init`
                init = kernel
        return resolve_start(problem, init, self.seed)

    def save(self, path: PathLike) -> None:
        """Write the depth, any trained steps, and the start or its weights, as safetensors."""
        write_weights(path, solver_weights(self))

    @classmethod
    def load(cls, path: PathLike, init: nn.Module | None = None) -> UnrolledSolver:
        """Read what `save` or `irs-torch train` wrote, onto the CPU.

        The model is in training mode, so call ``.eval()`` on it for inference.

        Args:
            path: the file. One that holds a network alone gives a solver of no layers.
            init: if the network is your own, a module of its class, which takes the weights.
        """
        return load_solver(cls, path, init)

    def extra_repr(self) -> str:
        options = [f"layers={self.layers}"]
        if self.learn_steps:
            options.append("learn_steps=True")
        if self.backend != "auto":
            options.append(f"backend={self.backend!r}")
        return ", ".join(options)


UnrolledSolver.__module__ = "irs_torch.solvers.unrolled"  # the name in saved files


def resized(
    model: UnrolledSolver, layers: int, init: Init, backend: str = "auto"
) -> UnrolledSolver:
    """With another depth and start, and a copy of the steps. Further layers are untrained."""
    learn_steps = model.learn_steps and layers > 0
    other = UnrolledSolver(layers, init, seed=model.seed, learn_steps=learn_steps, backend=backend)
    other.several_users = model.several_users
    for name in STEPS if learn_steps else ():
        steps = nn.functional.pad(getattr(model, name).detach(), (0, layers - model.layers))
        setattr(other, name, nn.Parameter(steps))
    return other
