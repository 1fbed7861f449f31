"""Each option of `solve`, with its default, its check and its help.

The signature and docstring of `solve`, the commands' flags, a result's settings and the check on
resuming all follow from `Options`. Each backend of a method lists the options that it reads.
"""

from collections.abc import Collection
from functools import partial
from typing import Annotated, NamedTuple

from ...common.checks import check_choice, check_flag, check_integer, check_number, warn
from ...common.options import Option, optional, options_of
from ...common.random_numbers import check_seed
from ...init.starts import Init, check_init
from ...kernels.choice import BACKENDS
from ...model.problem import Problem

MAX_PHASE_BITS = 16
_at_least_one = partial(check_integer, low=1)


_INIT = Option(
    check_init,
    "The starting phases: ones, spectral, random or learned. Python also takes unit phasors "
    "(..., L), a module that gives them, or a Solution, from whose beams joint and beams-only "
    "begin too. A command takes a .safetensors file. By default spectral for quasi-newton, joint "
    "and ignore-eve, and else ones.",
    typed_as=str | None,
)
_TOL = Option(
    partial(check_number, low=0),
    "A sample stops once an iteration gains at most tol * min(1, abs(objective)) bit. "
    "Quasi-newton and joint wait for up to three such iterations in a row.",
    if_unused="warning",
)
_MAX_ITERATIONS = Option(check_integer, "The most phase updates for a sample.", if_unused="warning")
_BACKEND = Option(
    partial(check_choice, choices=BACKENDS),
    "torch, numba, triton, or auto. That is Numba on the CPU, Triton on CUDA where it fits and "
    "has passed its check, and else torch. The joint method takes a small batch on CUDA to Numba.",
    if_unused="",
)
_HISTORY = Option(check_flag, "Also give the objective after each iteration.", if_unused="")
_STARTS = Option(
    _at_least_one,
    "Keep the best of this many starts, which differ in their phases and in whom they serve.",
)
_PHASE_BITS = Option(
    optional(partial(check_integer, low=1, high=MAX_PHASE_BITS)),
    "Restrict the phases to 2^bits values.",
    if_unused="warning",
)
_GRID_POINTS = Option(
    optional(partial(check_integer, low=2)), "Phases for each element in the grid method."
)
_SEED = Option(optional(check_seed), "For random phases.", if_unused="")
_FIRST = Option(
    check_integer,
    "The first sample's position in a longer run, which random phases depend on.",
    if_unused="",
)
_STREAMS = Option(
    optional(_at_least_one),
    "Data streams for each user. By default, and at most, min(N, bob_antennas).",
)
_ARTIFICIAL_NOISE = Option(check_flag, "Also spend power on jamming the Eves.")


class Options(NamedTuple):
    init: Annotated[Init, _INIT] = None
    tol: Annotated[float, _TOL] = 1e-4
    max_iterations: Annotated[int, _MAX_ITERATIONS] = 1000
    backend: Annotated[str, _BACKEND] = "auto"
    history: Annotated[bool, _HISTORY] = False
    starts: Annotated[int, _STARTS] = 1
    phase_bits: Annotated[int | None, _PHASE_BITS] = None
    grid_points: Annotated[int | None, _GRID_POINTS] = None
    seed: Annotated[int | None, _SEED] = None
    first: Annotated[int, _FIRST] = 0
    streams: Annotated[int | None, _STREAMS] = None
    artificial_noise: Annotated[bool, _ARTIFICIAL_NOISE] = False

    @property
    def points(self) -> int | None:
        """The number of phases that an element may take, or None if they are continuous."""
        return 2**self.phase_bits if self.phase_bits else self.grid_points

    def streams_for(self, problem: Problem) -> int:
        """Return the number of streams for each user, or raise if the antennas carry fewer."""
        most = min(problem.antennas, problem.bob_antennas)
        if self.streams is not None and self.streams > most:
            raise ValueError(
                f"streams is {self.streams}, but N={problem.antennas} and bob_antennas="
                f"{problem.bob_antennas} carry at most {most}; lower it"
            )
        return self.streams or most

    def unused(self, taken: Collection[str]) -> list[str]:
        """Return the names of the options without effect on a method that takes those in `taken`.

        With `history`, `max_iterations` always has an effect, since it sets the history's length.
        """
        taken = {*taken, "max_iterations"} if self.history else taken
        return [name for name in _SOME_METHODS if name not in taken]

    def is_default(self, name: str) -> bool:
        value, default = getattr(self, name), self._field_defaults[name]
        return value is None if default is None else value == default

    def changed(self) -> list[str]:
        """Return the names of the options that differ from their defaults."""
        return [] if self is DEFAULTS else [x for x in OPTIONS if not self.is_default(x)]

    def check_for(self, method: str, taken: Collection[str], problem: Problem) -> None:
        """Raise if the options conflict, and raise or warn if one is set that `method` ignores."""
        self.streams_for(problem)
        for name in self.unused(taken):
            if self.is_default(name):
                continue
            complaint = f"{name} has no effect on method {method!r}; leave it out"
            if OPTIONS[name].if_unused == "error":
                raise ValueError(complaint)
            warn(complaint)
        if self.grid_points not in (None, self.points):
            raise ValueError(
                f"phase_bits sets a grid of {self.points} points; leave grid_points out"
            )


OPTIONS, DEFAULTS = options_of(Options), Options()
_SOME_METHODS = [name for name, option in OPTIONS.items() if option.if_unused]
STOP_RULE = ("tol", "max_iterations")
BEAM_OPTIONS = ("streams", "artificial_noise")
