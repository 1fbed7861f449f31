"""The table of methods. A new method is a file in this folder and an entry here."""

import dataclasses
from functools import partial
from typing import NamedTuple

from ..common.checks import check_choice
from ..kernels import runners
from ..kernels.joint_sizes import joint_misfit
from ..model.problem import Problem, check_papers_model
from ..model.receivers import Receivers
from . import classical_batch
from .alternating import Alternating
from .backends import backend_for
from .baselines import IgnoringEve, WithoutSurface, run_beam_step, uniform_phases
from .chunking import joint_bytes
from .element_wise import ElementWise
from .grid import best_on_grid
from .joint import discrete
from .joint.fused import kernel_sizes
from .options import Options
from .quasi_newton import QuasiNewton
from .sdr import Relaxed
from .search import ITERATIVE, Method, Search


class Entry(NamedTuple):
    label: str  # in plots
    summary: str  # in help
    papers: Method  # for the paper's model
    wider: Method | None = None  # for any other, and for artificial noise
    slow: bool = False  # studies give it few channels at a time
    one_by_one: bool = False  # so slow that `compare` gives it a subset


_ALTERNATING = Search({
    "numba": runners.alternating_on_numba,
    "torch": Alternating.run,
    "triton": runners.alternating_on_triton,
})  # fmt: skip
_QUASI_NEWTON = Search({
    "numba": runners.quasi_newton_on_numba,
    "torch": QuasiNewton.run,
    "triton": runners.quasi_newton_on_triton,
}, init="spectral")  # fmt: skip
_BEAMS = ("streams", "artificial_noise")
_JOINT = Search(
    discrete.RUNNERS, (*ITERATIVE, *_BEAMS), "spectral",
    roundings=discrete.roundings, sample_bytes=joint_bytes,
)  # fmt: skip
# These two keep the phases that they start from.
_BEAM_STEP = Search({"torch": run_beam_step}, ("starts", "phase_bits", *_BEAMS), roundings=None)
_BEST_BEAMS = Search(
    {backend: partial(run, free=False) for backend, run in discrete.RUNNERS.items()},
    (*_BEAM_STEP.takes, "tol", "max_iterations"),
    roundings=None, sample_bytes=joint_bytes,
)  # fmt: skip
_RANDOM = [dataclasses.replace(each, starts=uniform_phases) for each in (_BEAM_STEP, _BEST_BEAMS)]
_GRID = dataclasses.replace(_BEAM_STEP, takes=("phase_bits", "grid_points"), starts=best_on_grid)

METHODS = {
    "alternating": Entry("Alternating (the paper)", "the paper's algorithm", _ALTERNATING),
    "classical": Entry(
        "Classical loop", "the same to the letter, slowly",
        Search({"numpy": classical_batch.run}), slow=True, one_by_one=True,
    ),
    "quasi-newton": Entry("Quasi-Newton", "the fastest, on the paper's model", _QUASI_NEWTON),
    "element-wise": Entry(
        "Element-wise", "one element at a time", Search({"torch": ElementWise.run})
    ),
    "random": Entry("Random phases", "random phases", _RANDOM[0], _RANDOM[1]),
    "no-irs": Entry(
        "No IRS", "without the surface", WithoutSurface(_BEAM_STEP), WithoutSurface(_BEST_BEAMS)
    ),
    "grid": Entry("Grid search", "exhaustive search", _GRID, slow=True),
    "joint": Entry(
        "Joint design", "several streams, users or Eves, and artificial noise", _JOINT, _JOINT
    ),
    "sdr": Entry(
        "Semidefinite relaxation", "semidefinite relaxation, slowly",
        Search({"torch": Relaxed.run}), slow=True, one_by_one=True,
    ),
    "ignore-eve": Entry(
        "Ignoring Eve", "the best design for Bob alone",
        IgnoringEve(_QUASI_NEWTON), IgnoringEve(_JOINT)
    ),
}  # fmt: skip
# The method that the paper's numbers come from, its independent check, and the one to recommend.
PAPER, REFERENCE, BEST = "alternating", "classical", "quasi-newton"
WIDEST = "joint"  # and the one that covers every model
WITHOUT_SURFACE = "no-irs"


class _Unnamed(str):
    """Reads as the paper's method, which it mostly is, but is known not to be the user's choice."""


UNNAMED = _Unnamed(PAPER)


def default_method(receivers: Receivers, options: Options) -> str:
    return PAPER if receivers.is_papers and not options.artificial_noise else WIDEST


def method_for(name: str, problem: Problem, options: Options) -> Method:
    entry = METHODS[check_choice("method", name, METHODS)]
    if entry.wider is None:
        check_papers_model(problem, f"method {name!r}")
    elif options.artificial_noise or not Receivers.of(problem).is_papers:
        return entry.wider
    return entry.papers


def backend_of(name: str, problem: Problem, options: Options) -> str:
    """The backend that will solve `problem`."""
    offered = method_for(name, problem, options).runners
    is_joint = METHODS[name].wider is not None and offered.keys() == discrete.RUNNERS.keys()
    if is_joint and (complaint := joint_misfit(kernel_sizes(problem, options))):
        if options.backend == "numba":
            raise ValueError(f"backend 'numba' {complaint}; use backend 'torch'")
        offered = {"torch": offered["torch"]}
    return backend_for(name, offered, options.backend, problem)


def resolve_backend(name: str, backend: str, problem: Problem) -> str:
    return backend_of(name, problem, Options(backend=backend))
