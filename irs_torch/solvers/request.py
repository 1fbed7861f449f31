"""The options of one call of `solve`, checked."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

from ..checks import check_integer, check_number, warn
from ..init.starts import Init, check_init
from ..outcome import Design, StopRule
from ..problem import Problem
from ..random_numbers import resolve_seed

MAX_PHASE_BITS = 16
# The options that only some methods use, and the values that mean "not given".
DEFAULTS = {
    "init": None,
    "tol": 1e-4,
    "max_iterations": 1000,
    "starts": 1,
    "phase_bits": None,
    "grid_points": None,
    "streams": None,
    "artificial_noise": False,
}
_REFUSED_IF_UNUSED = ("init", "starts", "grid_points", "streams", "artificial_noise")


@dataclass
class Request:
    init: Init
    tol: float
    max_iterations: int
    history: bool
    starts: int
    phase_bits: int | None
    grid_points: int | None
    given_seed: int | None
    first: int
    streams: int | None
    artificial_noise: bool

    def __post_init__(self) -> None:
        for name in ("history", "artificial_noise"):
            if not isinstance(value := getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, got {value!r}")
        self.tol = check_number("tol", self.tol, 0)
        self.max_iterations = check_integer("max_iterations", self.max_iterations)
        self.starts = check_integer("starts", self.starts, 1)
        self.first = check_integer("first", self.first)
        if self.phase_bits is not None:
            self.phase_bits = check_integer("phase_bits", self.phase_bits, 1, MAX_PHASE_BITS)
        if self.grid_points is not None:
            self.grid_points = check_integer("grid_points", self.grid_points, 2)
        self.init = check_init(self.init)
        if self.given_seed is not None:
            self.given_seed = resolve_seed(self.given_seed)

    @cached_property
    def seed(self) -> int:
        return resolve_seed(self.given_seed)

    @property
    def is_plain(self) -> bool:
        """Whether it is one run from a start that needs no preparing."""
        named = isinstance(self.init, str) and self.init in ("ones", "spectral")
        return named and self.starts == 1 and self.phase_bits is None

    @property
    def rule(self) -> StopRule:
        return StopRule(self.tol, self.max_iterations, self.history)

    @property
    def points(self) -> int | None:
        """How many phases an element may take, if not all."""
        return 2**self.phase_bits if self.phase_bits else self.grid_points

    def design(self, problem: Problem) -> Design:
        most = min(problem.antennas, problem.bob_antennas)
        streams = most if self.streams is None else check_integer("streams", self.streams, 1)
        if streams > most:
            raise ValueError(
                f"streams is {streams}, but N={problem.antennas} and bob_antennas="
                f"{problem.bob_antennas} carry at most {most}; lower it"
            )
        return Design(streams, self.artificial_noise)

    def at(self, offset: int) -> "Request":
        """For the chunk that begins at `offset`."""
        return replace(self, init=None, given_seed=self.seed, first=self.first + offset)

    def check_unused(self, method: str, used: Collection[str]) -> None:
        for name, default in DEFAULTS.items():
            value = getattr(self, name)
            given = value is not None if default is None else value != default
            # Every method's history is `max_iterations` long.
            if given and name not in used and not (name == "max_iterations" and self.history):
                complaint = f"{name} has no effect on method {method!r}; leave it out"
                if name in _REFUSED_IF_UNUSED:
                    raise ValueError(complaint)
                warn(complaint)
        if self.grid_points not in (None, self.points):
            raise ValueError(
                f"phase_bits sets a grid of {self.points} points; leave grid_points out"
            )
