"""The table of methods. A new method is a file in this folder and a row here."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from torch import Tensor

from ..checks import check_choice
from ..kernels import runners
from ..outcome import Outcome, Runner
from ..problem import Problem, check_papers_model
from . import alternating, classical_batch, element_wise, grid, joint, one_shot, quasi_newton, sdr
from .backends import BACKENDS, check_numba_fits
from .request import Request
from .triton_choice import is_usable

_ITERATIVE = ("init", "tol", "max_iterations", "starts", "phase_bits")
_WIDER = ("streams", "artificial_noise")


@dataclass(frozen=True, kw_only=True)
class Method:
    label: str  # in plots
    summary: str  # in the command's help
    backends: Mapping[str, Runner]  # "auto" takes Triton where it can, else the first that runs
    options: tuple[str, ...] = _ITERATIVE  # those of `solve` that have an effect
    # The default `init`; or, for a method that takes none, its candidate phases for a flat batch.
    start: str | Callable[[Problem, Request], Iterator[Tensor]] = "ones"
    # How it solves the wider model, in torch, if it can: a runner that also takes a `design`.
    wider: Callable[..., Outcome] | None = None
    uses_surface: bool = True
    heeds_eve: bool = True
    slow: bool = False  # studies give it few channels at a time
    one_by_one: bool = False  # so slow that `compare` gives it a subset

    def is_widened(self, problem: Problem, artificial_noise: bool) -> bool:
        """Whether `wider` solves this, in place of the backends."""
        return self.wider is not None and (artificial_noise or not problem._is_papers)

    def used_options(self, widened: bool) -> tuple[str, ...]:
        return (*self.options, "tol", "max_iterations") if widened else self.options


# The backends that also refine discrete phases.
FUSED_GRIDS = {"numba": runners.grid_on_numba}
_QUASI_NEWTON = {
    "numba": runners.quasi_newton_on_numba,
    "torch": quasi_newton.run,
    "triton": runners.quasi_newton_on_triton,
}
METHODS = {
    "alternating": Method(
        label="Alternating (the paper)",
        summary="the paper",
        backends={
            "numba": runners.alternating_on_numba,
            "torch": alternating.run,
            "triton": runners.alternating_on_triton,
        },
    ),
    "classical": Method(
        label="Classical loop",
        summary="the paper to the letter, slowly",
        backends={"numpy": classical_batch.run},
        slow=True,
        one_by_one=True,
    ),
    "quasi-newton": Method(
        label="Quasi-Newton",
        summary="faster and better",
        backends=_QUASI_NEWTON,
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
        options=("starts", "phase_bits", *_WIDER),
        wider=joint.run_fixed_phases,
        start=one_shot.uniform_phases,
    ),
    "no-irs": Method(
        label="No IRS",
        summary="without the surface",
        backends={"torch": one_shot.run},
        options=_WIDER,
        wider=joint.run_fixed_phases,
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
    "joint": Method(
        label="Joint design",
        summary="several streams or Eves, and artificial noise",
        backends={"torch": joint.run},
        options=(*_ITERATIVE, *_WIDER),
        start="spectral",
        wider=joint.run,
    ),
    "sdr": Method(
        label="Semidefinite relaxation",
        summary="semidefinite relaxation, slowly",
        backends={"torch": sdr.run},
        slow=True,
        one_by_one=True,
    ),
    "ignore-eve": Method(
        label="Ignoring Eve",
        summary="the best for Bob alone",
        backends=_QUASI_NEWTON,
        options=(*_ITERATIVE, "streams"),
        start="spectral",
        wider=joint.run,
        heeds_eve=False,
    ),
}
# The method that the paper's numbers come from, its independent check, and the one to recommend.
PAPER, REFERENCE, BEST = "alternating", "classical", "quasi-newton"
WIDEST = "joint"  # and the one that covers every model


def method_named(name: str) -> Method:
    return METHODS[check_choice("method", name, METHODS)]


def resolve_backend(method: str, backend: str, problem: Problem) -> str:
    """The backend that will solve `problem`."""
    row, on_cpu = method_named(method), problem.device.type == "cpu"
    if row.wider is None:
        check_papers_model(problem, f"method {method!r}")
    offered = row.backends if problem._is_papers else {"torch": row.backends["torch"]}
    if check_choice("backend", backend, BACKENDS) == "auto":
        if "triton" in offered and is_usable(offered["triton"], offered["torch"], problem):
            return "triton"
        return next(each for each in offered if on_cpu or each != "numba")
    allowed = [each for each in ("auto", *offered) if each in BACKENDS]
    check_choice(f"backend for method {method!r}", backend, allowed)
    if backend == "numba":
        check_numba_fits(problem)
    return backend
