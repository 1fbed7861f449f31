"""The table of methods. A new method is a file in this folder and an entry here."""

from dataclasses import replace
from typing import NamedTuple

from ...common.checks import check_choice
from ...kernels import runners
from ...model.problem import Problem, check_single_user
from ...model.receivers import SINGLE_USER, Receivers
from ..shared.backends import Backend
from ..shared.chunking import joint_bytes
from ..shared.options import BEAM_OPTIONS, Options
from . import classical_batch, quasi_newton
from .alternating import Alternating
from .baselines import IgnoringEve, WithoutSurface, run_beam_step, uniform_phases
from .element_wise import ElementWise
from .grid import best_on_grid
from .joint import backends as joint
from .method import Either, Family, Method
from .own import OwnFunction, OwnMethod, name_of
from .quasi_newton import going_on, going_on_with_numba
from .sdr import Relaxed
from .search import Search, given_alone


class Entry(NamedTuple):
    """A row of the table of methods: how a method is described, and what implements it."""

    label: str  # in plots
    summary: str  # in help
    family: Family
    one_by_one: bool = False  # so slow that `compare` gives it a subset

    def covers(self, receivers: Receivers) -> bool:
        return self.family.variant_for(receivers, Options()).covers(receivers)

    @property
    def can_jam(self) -> bool:
        """Whether the method takes `artificial_noise`."""
        jamming = self.family.variant_for(SINGLE_USER, Options(artificial_noise=True))
        return "artificial_noise" in jamming.takes


_ALTERNATING = Search(
    {
        "triton": going_on(Backend(runners.alternating_on_triton)),
        "numba": going_on_with_numba(runners.alternating_on_numba),
        "torch": going_on(Alternating.backend()),
    }
)
_QUASI_NEWTON = Search(
    {
        "triton": going_on(Backend(runners.quasi_newton_on_triton)),
        "numba": quasi_newton.ON_NUMBA,
        "torch": quasi_newton.IN_TORCH,
    },
    init="spectral",
)
_JOINT = Search(
    joint.TURNING,
    single_user=False,
    init="spectral",
    starts=given_alone,
    rounds=False,
    sample_bytes=joint_bytes,
)
# These two keep the phases that they start from.
_BEAM_STEP = Search(
    {"torch": Backend(run_beam_step, BEAM_OPTIONS)}, handles=("init",), rounds=False
)
_BEST_BEAMS = replace(_JOINT, offered=joint.FIXED_PHASES, handles=("init", "starts"), init="ones")
_DRAWN = ("starts", "phase_bits")
_RANDOM = Either(
    replace(_BEAM_STEP, handles=_DRAWN, starts=uniform_phases),
    replace(_BEST_BEAMS, offered=joint.FOR_EACH_DRAW, handles=_DRAWN, starts=uniform_phases),
)
_GRID = Search(
    {"torch": Backend(run_beam_step, reads=())},
    handles=("phase_bits", "grid_points"),
    starts=best_on_grid,
    rounds=False,
)

METHODS = {
    "alternating": Entry("Alternating (the paper)", "the paper's algorithm", _ALTERNATING),
    "classical": Entry(
        "Classical loop",
        "the same to the letter, slowly",
        Search({"numpy": Backend(classical_batch.run)}),
        one_by_one=True,
    ),
    "quasi-newton": Entry("Quasi-Newton", "the fastest, on the paper's model", _QUASI_NEWTON),
    "element-wise": Entry(
        "Element-wise",
        "one element at a time",
        Search({"torch": going_on(ElementWise.backend())}),
    ),
    "random": Entry("Random phases", "random phases", _RANDOM),
    "no-irs": Entry(
        "No IRS",
        "without the surface",
        Either(WithoutSurface(_BEAM_STEP), WithoutSurface(_BEST_BEAMS)),
    ),
    "grid": Entry("Grid search", "exhaustive search", _GRID),
    "joint": Entry("Joint design", "several streams, users or Eves, and artificial noise", _JOINT),
    "sdr": Entry(
        "Semidefinite relaxation",
        "semidefinite relaxation, slowly",
        Search({"torch": going_on(Relaxed.backend())}),
        one_by_one=True,
    ),
    "ignore-eve": Entry(
        "Ignoring Eve",
        "the best solution for Bob alone",
        Either(IgnoringEve(_QUASI_NEWTON), IgnoringEve(_JOINT)),
    ),
    "beams-only": Entry(
        "Beams only", "the best beams for the phases of init", Either(_BEAM_STEP, _BEST_BEAMS)
    ),
}
# The method that the paper's numbers come from, its independent check, and the one to recommend.
PAPER, REFERENCE, BEST = "alternating", "classical", "quasi-newton"
JOINT, WITHOUT_SURFACE, RANDOM = "joint", "no-irs", "random"


class _Unnamed(str):
    """The type of `solve`'s default method, which tells it apart from one that the user named.

    It reads as the paper's method, which is what it mostly resolves to.
    """


UNNAMED = _Unnamed(PAPER)


def default_method(receivers: Receivers, options: Options) -> str:
    return PAPER if receivers.is_single_user and not options.artificial_noise else JOINT


def backend_names(method: str) -> list[str]:
    """Return the names of the backends that a method has on the paper's model."""
    return list(METHODS[method].family.variant_for(SINGLE_USER, Options()).backends)


def entry_for(method: str | OwnFunction) -> Entry:
    if callable(method):
        family = Either(OwnMethod(_BEAM_STEP, method), OwnMethod(_BEST_BEAMS, method))
        return Entry(name_of(method), "your own", family)
    return METHODS[check_choice("method", method, METHODS)]


def method_for(method: str | OwnFunction, problem: Problem, options: Options) -> Method:
    """Return the variant of a method that suits the problem, or raise if none covers it."""
    receivers = Receivers.of(problem)
    variant = entry_for(method).family.variant_for(receivers, options)
    if not variant.covers(receivers):
        check_single_user(problem, f"method {method!r}")
    return variant


def backend_for(method: str | OwnFunction, problem: Problem, options: Options) -> str:
    """Return the name of the backend that `solve` will use."""
    return method_for(method, problem, options).backend_for(name_of(method), problem, options)
