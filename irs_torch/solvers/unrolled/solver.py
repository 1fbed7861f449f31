"""A fixed stack of layers, as a differentiable module."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ...common.checks import check_choice, check_integer, warn
from ...common.files import PathLike
from ...common.random_numbers import resolve_seed
from ...common.torch_internals import inside_a_transform
from ...init.network import WarmStartNet
from ...init.starts import Init, check_init, network_output, resolve_start
from ...init.weights import write_weights
from ...kernels import choice
from ...kernels.availability import again_without_kernels
from ...kernels.fusing import are_plain, is_changed, is_plain
from ...layers.beamformer import BeamformerLayer
from ...layers.gradient_layer import GradientLayer, check_layers_fit
from ...layers.implicit import wants_gradient
from ...layers.iterate import Iterate, Steps
from ...layers.phase import PhaseLayer
from ...layers.precoder_layer import check_one_antenna_each
from ...model.fields import Array, as_tensor, can_read
from ...model.problem import Problem, check_problem, check_single_user
from ...model.rate import warn_of_real_start
from ...model.receivers import Receivers
from ...model.solution import Solution
from ..shared.fused_network import fused_network
from ..shared.options import OPTIONS
from .loop import AnyStart, Plan, unroll
from .proof import triton_takes_the_layers
from .returned import as_iterate, has_parts
from .runs import OUR_LAYERS, PARTS_OF_OURS, Run, alternating_run, gradient_run, runs_of
from .saving import STEPS, load_solver, solver_weights
from .trained_for import UNKNOWN, noting, warn_if_trained_for_others
from .truth import check_truth
from .users_start import UsersStart

_DAMPED = "steps_are_damped"  # a key of the state dict
_OWN_STEPS = {"phase": PhaseLayer, "beamformer": BeamformerLayer}


class UnrolledSolver(nn.Module):
    """A start, and a fixed stack of layers after it: the paper's, ours for several users, or yours.

    A layer is a module whose ``forward(problem, current)`` takes a flat batch and an `Iterate`. It
    returns `theta`, ``(theta, precoder)``, ``(theta, precoder, jamming)`` or an `Iterate`. Phases
    are scaled to unit modulus, and beams down to the power if they exceed it. Phases that come
    alone get `BeamformerLayer`'s beam on the paper's model, and else `PrecoderLayer`'s.

    First derivatives reach the layers, the start, the channels, the power and the noise. No sample
    stops early, so every valid one has the status ``MAX_ITERATIONS``.

    Args:
        layers: a list of modules, which is kept as `stack`; one that is listed twice shares its
            weights. Or a number of ours: of `AlternatingLayer` on the paper's model, and else of
            `GradientLayer`. 0 gives the beams for the start.
        init: "ones" (the default), "spectral", "random", "learned", unit phasors ``(..., L)``, or
            a module that maps a problem to what a layer returns, and is trained with this one.
        checkpointing: store less, and compute it again in the backward pass.
        seed: for ``init="random"``.
        learn_steps: with a number of layers, give layer k the trained steps ``log_stride[k]`` and
            ``momentum[k]``, as those two classes describe them.
        backend: "torch" calls each layer in turn. "numba" and "triton" run our consecutive
            layers as one fused operation, forward and backward. "auto" takes Numba on the CPU, and
            Triton on CUDA where it fits and has passed its check. It takes torch for a layer that
            is subclassed, replaced or hooked, and wherever else no kernel fits.
        phase_bits: round the last phases to 2^bits values, with a straight-through gradient. Beams
            that are ours are then formed again, and a researcher's are kept.

    Example:
        >>> problem = irs.Scenario().sample(8, seed=0)
        >>> angles = torch.zeros(8, 32, requires_grad=True)
        >>> irs.UnrolledSolver(layers=5)(problem, torch.exp(1j * angles)).rate.sum().backward()
        >>> angles.grad.shape
        torch.Size([8, 32])
    """

    learn_steps, backend, phase_bits = False, "auto", None  # for what earlier releases pickled
    _trained_for: Tensor

    def __init__(
        self,
        layers: int | Sequence[nn.Module] = 10,
        init: Init = None,
        *,
        checkpointing: bool = False,
        seed: int | None = None,
        learn_steps: bool = False,
        backend: str = "auto",
        phase_bits: int | None = None,
    ) -> None:
        super().__init__()
        self.stack = _checked_stack(layers)
        self.layers = check_integer("layers", layers) if self.stack is None else len(self.stack)
        self.checkpointing, self.seed = checkpointing, resolve_seed(seed)
        self.backend = check_choice("backend", backend, choice.BACKENDS)
        self.phase_bits = OPTIONS["phase_bits"].check("phase_bits", phase_bits)
        self.beamformer, self.phase = BeamformerLayer(), PhaseLayer()
        if not isinstance(learn_steps, bool) or (learn_steps and not self.layers):
            raise ValueError(
                f"learn_steps must be True or False, and needs layers; got {learn_steps!r}"
            )
        if learn_steps and self.stack is not None:
            raise ValueError(
                "learn_steps is for a number of layers; in a list, give it to each of ours, as in "
                "AlternatingLayer(learn_steps=True)"
            )
        self.learn_steps = learn_steps
        self.damped = True  # False for the layers that release 4 trained its steps on
        if learn_steps:
            self.log_stride = nn.Parameter(torch.zeros(self.layers))
            self.momentum = nn.Parameter(torch.zeros(self.layers))
        self.several_users = None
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Add what a model that an earlier release pickled lacks."""
        super().__setstate__(state)
        if not hasattr(self, "stack"):
            self.stack, self.several_users = None, vars(self).pop("several_users", None)
            self.damped = not self.learn_steps

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Mark steps that are for the damped layers, which those of release 4 are not."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.learn_steps and self.damped:
            destination[prefix + _DAMPED] = self.momentum.new_ones(())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        is_marked = state.pop(prefix + _DAMPED, None) is not None
        if self.learn_steps and prefix + "log_stride" in state:
            self.damped = is_marked
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def several_users(self) -> bool | None:
        """Whether the steps of `learn_steps` last had a gradient from several users, if known."""
        mark = int(self._trained_for) if self.learn_steps else UNKNOWN
        return None if mark == UNKNOWN else bool(mark)

    @several_users.setter
    def several_users(self, several: bool | None) -> None:
        if self.learn_steps:
            mark = UNKNOWN if several is None else int(several)
            with torch.inference_mode(False):
                kept = torch.tensor(mark, device=self.momentum.device)
            self.register_buffer("_trained_for", kept, persistent=False)

    @again_without_kernels
    def forward(
        self,
        problem: Problem,
        theta: Array | tuple[Tensor, ...] | None = None,
        history: bool = False,
        *,
        truth: Problem | None = None,
    ) -> Solution:
        """Run the layers, and return where they end.

        Args:
            problem: what the start and the layers see.
            theta: a start in place of `init`, in any form that a layer returns.
            history: also give the objective of the start, and after each layer.
            truth: the channels that `problem` is an estimate of. `rate` is then what the solution
                achieves on them, as by `rate_on`. `objective` and `history` are the signed rates
                on them with Alice sending, so that every sample has a gradient.
        """
        check_problem(problem)
        if truth is not None:
            check_truth(truth, problem)
        if Receivers.of(problem).is_single_user:
            backend = self._backend_on_the_papers_model(problem)
            start = self._start(problem, theta, backend)
        else:
            if self.stack is None:
                check_one_antenna_each(problem, "UnrolledSolver")
            self._warn_if_changed(*_OWN_STEPS, where="with several users or Eves")
            start = self._start(problem, theta, "torch")
            backend = self._backend_for_users(problem, start)
        runs = self._runs(problem, start, backend)
        plan = Plan(runs, self.beamformer, backend, history, self.checkpointing, self.phase_bits)
        return unroll(problem, start, plan, truth)

    def _backend_on_the_papers_model(self, problem: Problem) -> str:
        """Return the backend for closed-form beams, and for layers that are given as a number."""
        plain = is_plain(self.beamformer, BeamformerLayer)
        if self.stack is None:
            plain = plain and is_plain(self.phase, PhaseLayer)
        else:
            self._warn_if_changed("phase", where="on a list of layers, which have their own")
        return choice.for_alternating_layers(self.backend, problem, plain, triton_takes_the_layers)

    def _backend_for_users(self, problem: Problem, start: AnyStart, plain: bool = True) -> str:
        """Return the backend for `GradientLayer`'s steps and beams, if it can hold the problem."""
        trains = partial(self._wants_gradient, problem, start)
        backend = choice.for_gradient_layers(self.backend, problem, plain, trains)
        if backend == "torch":
            check_layers_fit(problem, self.layers if trains() and not self.checkpointing else 0)
        return backend

    def _warn_if_changed(self, *names: str, where: str) -> None:
        for name in names:
            if is_changed(getattr(self, name), _OWN_STEPS[name]):
                warn(
                    f"model.{name} is replaced or hooked, but has no effect {where}; write a layer "
                    "of your own, and give it to UnrolledSolver in a list"
                )

    def _runs(self, problem: Problem, start: AnyStart, backend: str) -> list[Run]:
        if self.stack is not None:
            return runs_of(self.stack, partial(self._backend_of_layers, problem, start))
        several, steps = not Receivers.of(problem).is_single_user, None
        if self.learn_steps:
            if can_read(self._trained_for) and not inside_a_transform():
                warn_if_trained_for_others(self.several_users, problem)
            steps = Steps(noting(self.log_stride, self._trained_for, several), self.momentum)
        if several:
            return [gradient_run(self.damped, steps, self.layers, backend)]
        return [alternating_run(self.phase, self.beamformer, steps, self.layers, backend)]

    def _backend_of_layers(self, problem: Problem, start: AnyStart, layers: list[nn.Module]) -> str:
        """Return the backend for listed layers of one class. Only ours have a kernel."""
        kind = type(layers[0])
        if kind not in OUR_LAYERS:
            return "torch"
        plain = are_plain(layers, *PARTS_OF_OURS)
        if kind is GradientLayer:
            check_one_antenna_each(problem, "GradientLayer")
            return self._backend_for_users(problem, start, plain)
        check_single_user(problem, "AlternatingLayer", instead="GradientLayer")
        return choice.for_alternating_layers(self.backend, problem, plain, triton_takes_the_layers)

    def _start(self, problem: Problem, theta: Any, backend: str) -> AnyStart:
        """Return the start that `theta` gives, or else `init`. A light network takes `backend`."""
        given, name = theta, "theta"
        if theta is None:
            given, name = self.init, "init"
            if given is None:
                given = torch.view_as_complex(self.get_buffer("phases"))
        is_named = isinstance(given, str) and given in ("ones", "spectral")
        if is_named and self.damped and not Receivers.of(problem).is_single_user:
            return UsersStart(spectral=given == "spectral")
        if isinstance(given, WarmStartNet):
            differentiable = wants_gradient(*problem.tensors, *given.parameters())
            kernel = (
                None if differentiable else fused_network(given, problem, backend, self.backend)
            )
            if kernel is not None:
                given = kernel(problem)
        if callable(given):
            given = network_output(given, problem)
        if not has_parts(given):
            return resolve_start(problem, given, self.seed, name=name)
        parts = as_iterate("the start", given)
        phases: Any = resolve_start(problem, parts.theta, self.seed, name=name)
        return phases if parts.precoder is None else Iterate(phases, parts.precoder, parts.jamming)

    def _wants_gradient(self, problem: Problem, start: AnyStart) -> bool:
        phases = start.theta if isinstance(start, Iterate) else start
        given = [*problem.tensors, *self.parameters(), phases]
        return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in given)

    def save(self, path: PathLike) -> None:
        """Write the layers and the start, with their weights, as safetensors."""
        for name, kind in _OWN_STEPS.items():
            if is_changed(getattr(self, name), kind):
                warn(
                    f"model.{name} is replaced or hooked, which the file leaves out; set it again "
                    "after loading, or save a list of AlternatingLayers that hold it"
                )
        write_weights(path, solver_weights(self))

    @classmethod
    def load(
        cls,
        path: PathLike,
        init: nn.Module | None = None,
        layers: Sequence[nn.Module] | None = None,
    ) -> UnrolledSolver:
        """Read what `save` or `irs-torch train` wrote, onto the CPU. No file names code to run.

        The model is in training mode, so call ``.eval()`` on it for inference.

        Args:
            path: the file. One that holds a network alone gives a solver of no layers.
            init: if the network is your own, a module of its class, which takes the weights.
            layers: likewise a module for each layer of your own, in order, or for every layer.
        """
        return load_solver(cls, path, init, layers)

    def extra_repr(self) -> str:
        options = [f"layers={self.layers}"]
        if self.learn_steps:
            options.append("learn_steps=True")
        if not self.damped:
            options.append("damped=False")
        if self.backend != "auto":
            options.append(f"backend={self.backend!r}")
        if self.phase_bits:
            options.append(f"phase_bits={self.phase_bits}")
        return ", ".join(options)


UnrolledSolver.__module__ = "irs_torch.solvers.unrolled"  # the name in saved files


def _checked_stack(layers: Any) -> nn.ModuleList | None:
    """Return a sequence of layers as a module, or None for anything that may be a number."""
    if isinstance(layers, (list, tuple, nn.ModuleList, nn.Sequential)):
        for layer in layers:
            if not isinstance(layer, nn.Module):
                fix = f", as {layer.__name__}() is" if isinstance(layer, type) else ""
                raise TypeError(f"each of layers must be an nn.Module{fix}; got {layer!r:.60}")
            if type(layer) in _OWN_STEPS.values():
                raise TypeError(
                    f"{type(layer).__name__} is half of an iteration, and takes no Iterate; list "
                    "AlternatingLayer(), which calls both halves"
                )
        return nn.ModuleList(layers)
    if isinstance(layers, nn.Module):
        raise TypeError("layers must be a number or a list of modules; put this one in a list")
    return None


def resized(
    model: UnrolledSolver, layers: int, init: Init, backend: str = "auto"
) -> UnrolledSolver:
    """Return the model with another depth and start. Layers beyond a number of them are untrained.

    Modules are shared with `model`, and the steps of `learn_steps` are copied.
    """
    if model.stack is not None and layers > model.layers:
        raise ValueError(
            f"the model has a list of {model.layers} layers, so it cannot run {layers}"
        )
    learn_steps = model.learn_steps and layers > 0
    other = UnrolledSolver(
        layers if model.stack is None else model.stack[:layers],  # type: ignore[arg-type]
        init,
        checkpointing=model.checkpointing,
        seed=model.seed,
        learn_steps=learn_steps,
        backend=backend,
        phase_bits=model.phase_bits,
    )
    other.phase, other.beamformer = model.phase, model.beamformer
    for name in STEPS if learn_steps else ():
        steps = nn.functional.pad(getattr(model, name).detach(), (0, layers - model.layers))
        setattr(other, name, nn.Parameter(steps))
    other.several_users, other.damped = model.several_users, model.damped
    return other
