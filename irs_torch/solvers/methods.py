"""The table of methods. A new method is a file in this folder and a row here."""

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..checks import check_choice
from ..outcome import Runner
from ..problem import Problem
from . import alternating, classical_batch, element_wise, grid, one_shot, quasi_newton
from .request import Request
from .triton_choice import is_usable

BACKENDS = ("auto", "torch", "numba", "triton")
_ITERATIVE = ("init", "tol", "max_iterations", "starts", "phase_bits")


@dataclass(frozen=True, kw_only=True)
class Method:
    label: str  # in plots
    summary: str  # in the command's help
    backends: Mapping[str, Runner]  # "auto" takes Triton where it can, else the first that runs
    options: tuple[str, ...] = _ITERATIVE  # those of `solve` that have an effect
    # The default `init`; or, for a method that takes none, its candidate phases for a flat batch.
    start: str | Callable[[Problem, Request], Iterator[Tensor]] = "ones"
    uses_surface: bool = True
    slow: bool = False  # studies give it few channels at a time


def _fused(name: str) -> Callable[..., Any]:
    """A kernel, by name, so that Numba and Triton load only when they are used."""
    return lambda *arguments: pkgutil.resolve_name(f"irs_torch.kernels.{name}")(*arguments)


# The backends that also run a light network as the start.
FUSED_NETWORKS = {"numba": _fused("cpu.launch:run_network")}
METHODS = {
    "alternating": Method(
        label="Alternating (the paper)",
        summary="the paper",
        backends={
            "numba": _fused("cpu.launch:run_alternating"),
            "torch": alternating.run,
            "triton": _fused("gpu.launch:run_alternating"),
        },
    ),
    "classical": Method(
        label="Classical loop",
        summary="the paper to the letter, slowly",
        backends={"numpy": classical_batch.run},
        slow=True,
    ),
    "quasi-newton": Method(
        label="Quasi-Newton",
        summary="faster and better",
        backends={
            "numba": _fused("cpu.launch:run_quasi_newton"),
            "torch": quasi_newton.run,
            "triton": _fused("gpu.launch:run_quasi_newton"),
        },
        start="spectral",
    ),
    "element-wise": Method(
        label="Element-wise",
        summary="coordinate ascent",
        backends={"torch": element_wise.run},
    ),
    "random": Method(
        label="Random phases",
        summary="uniform phases",
        backends={"torch": one_shot.run},
        options=("starts", "phase_bits"),
        start=one_shot.uniform_phases,
    ),
    "no-irs": Method(
        label="No IRS",
        summary="without the surface",
        backends={"torch": one_shot.run},
        options=(),
        uses_surface=False,
    ),
    "grid": Method(
        label="Grid search",
        summary="exhaustive search",
        backends={"torch": one_shot.run},
        options=("phase_bits", "grid_points"),
        start=grid.best_on_grid,
        slow=True,
    ),
}
# The method that the paper's numbers come from, its independent check, and the one to recommend.
PAPER, REFERENCE, BEST = "alternating", "classical", "quasi-newton"


def method_named(name: str) -> Method:
    return METHODS[check_choice("method", name, METHODS)]


def resolve_backend(method: str, backend: str, problem: Problem) -> str:
    """The backend that will solve `problem`."""
    offered, on_cpu = method_named(method).backends, problem.device.type == "cpu"
    if check_choice("backend", backend, BACKENDS) == "auto":
        if "triton" in offered and is_usable(offered["triton"], offered["torch"], problem):
            return "triton"
        return next(each for each in offered if on_cpu or each != "numba")
    allowed = [each for each in ("auto", *offered) if each in BACKENDS]
    check_choice(f"backend for method {method!r}", backend, allowed)
    if backend == "numba" and not on_cpu:
        raise ValueError(
            f"backend 'numba' runs on the CPU, but the problem is on {problem.device}; use 'torch'"
        )
    return backend
