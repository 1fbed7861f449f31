"""Which backend runs a method, the layers and the light network."""

from collections.abc import Callable, Mapping
from functools import partial

from torch import Tensor

from ..common.checks import check_choice, warn
from ..init.network import WarmStartNet
from ..kernels.gpu.layout import check_fits
from ..kernels.runners import numba_obstacle
from ..model.problem import Problem
from . import triton_choice
from .fused import is_plain_light_network, network_phases
from .options import BACKENDS, Runner


def backend_for(name: str, runners: Mapping[str, Runner], asked: str, problem: Problem) -> str:
    if check_choice("backend", asked, BACKENDS) == "auto":
        if "triton" in runners and triton_choice.is_usable(
            runners["triton"], runners["torch"], problem
        ):
            return "triton"
        return next(each for each in runners if each != "numba" or _numba_is_usable(problem))
    allowed = [each for each in ("auto", *runners) if each in BACKENDS]
    return _fitting(check_choice(f"backend for method {name!r}", asked, allowed), problem)


def layers_backend(asked: str, problem: Problem, plain_layers: bool) -> str:
    if check_choice("backend", asked, BACKENDS) == "auto":
        if plain_layers and triton_choice.layers_are_usable(problem):
            return "triton"
        return "numba" if plain_layers and _numba_is_usable(problem) else "torch"
    if asked != "torch" and not plain_layers:
        raise ValueError(
            f"backend {asked!r} would pass over a subclassed, replaced or hooked layer; use 'auto' "
            "or 'torch'"
        )
    return _fitting(asked, problem)


def fused_network(
    network: WarmStartNet, problem: Problem, backend: str, asked: str
) -> Callable[[Problem], Tensor] | None:
    """Its kernel, if the solver's `backend`, for which the user `asked`, can run it."""
    if backend not in ("numba", "triton") or not is_plain_light_network(network):
        return None
    if backend == "triton" and asked == "auto" and not triton_choice.network_is_usable(problem):
        return None
    return partial(network_phases, network, backend=backend)


def _numba_is_usable(problem: Problem) -> bool:
    if problem.device.type != "cpu":
        return False
    if obstacle := numba_obstacle():
        warn(f"{obstacle}, so the much slower torch code runs; pass backend='torch' to confirm")
    return obstacle is None


def _fitting(backend: str, problem: Problem) -> str:
    if backend == "triton":
        check_fits(problem)
    elif backend == "numba" and problem.device.type != "cpu":
        raise ValueError(
            f"backend 'numba' runs on the CPU, but the problem is on {problem.device}; use 'torch'"
        )
    elif backend == "numba" and (obstacle := numba_obstacle()):
        raise ValueError(f"backend 'numba' cannot run, since {obstacle}; unset it, or use 'torch'")
    return backend
