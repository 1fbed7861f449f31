"""Which backend runs the layers and the light network."""

from ..checks import check_choice
from ..kernels.gpu.layout import check_fits
from ..problem import Problem
from . import triton_choice
from .fused import is_plain_light_network

BACKENDS = ("auto", "torch", "numba", "triton")


def check_numba_fits(problem: Problem) -> None:
    if problem.device.type != "cpu":
        raise ValueError(
            f"backend 'numba' runs on the CPU, but the problem is on {problem.device}; use 'torch'"
        )


def layers_backend(backend: str, problem: Problem, plain_layers: bool) -> str:
    if check_choice("backend", backend, BACKENDS) == "auto":
        if plain_layers and triton_choice.layers_are_usable(problem):
            return "triton"
        return "numba" if plain_layers and problem.device.type == "cpu" else "torch"
    if backend != "torch":
        if not plain_layers:
            raise ValueError(
                f"backend {backend!r} would pass over a subclassed, replaced or hooked layer; use "
                "'auto' or 'torch'"
            )
        (check_numba_fits if backend == "numba" else check_fits)(problem)
    return backend


def network_is_fused(init: object, problem: Problem, backend: str, asked: str) -> bool:
    """Whether the `backend` of the solver, which the user `asked` for, also runs its start."""
    if backend not in ("numba", "triton") or not is_plain_light_network(init):
        return False
    return backend == "numba" or asked != "auto" or triton_choice.network_is_usable(problem)
