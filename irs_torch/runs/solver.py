"""A method and its options as plain data, which a result file can record."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..common.checks import warn
from ..init.network import WarmStartNet
from ..init.starts import INIT_NAMES
from ..init.weights import weights_digest
from ..model.problem import Problem
from ..model.solution import Solution, Status, samples_of
from ..solvers.methods.method import Method
from ..solvers.methods.table import METHODS, Entry, backend_for, entry_for, method_for
from ..solvers.shared.options import Options
from ..solvers.solve import solve
from .own_methods import NamedMethod, check_method, is_own


@dataclass(frozen=True)
class Solver:
    """A method's name and its options, with any warm-start network that `init` names."""

    method: str
    options: Options  # whose `init` may be a weights file's path, or have a row for each sample
    typed: frozenset[str] = frozenset()  # the options that were given, even with their default
    # Read once, so that a run keeps one network even if the file changes under it.
    network: WarmStartNet | None = None
    own: NamedMethod | None = None  # likewise, if the method is a user's

    def __post_init__(self) -> None:
        init, network = self.options.init, None
        if isinstance(init, str) and init == "learned":
            network = self.network or WarmStartNet.pretrained()
        elif isinstance(init, str) and init.endswith(".safetensors"):
            network = self.network or WarmStartNet.load(init)
        elif isinstance(init, str) and init not in INIT_NAMES:
            raise ValueError(
                f"init must be one of {', '.join(INIT_NAMES)} or a .safetensors file, got {init!r}"
            )
        object.__setattr__(self, "network", network)
        if self.own is None and is_own(check_method("method", self.method, METHODS)):
            object.__setattr__(self, "own", NamedMethod.of(self.method))

    @property
    def runs(self) -> str | NamedMethod:
        """The method as `solve` takes it: a built-in name, or the user's function."""
        return self.own or self.method

    @property
    def has_fixed_depth(self) -> bool:
        """Whether the method is an unrolled model, which never runs out of iterations."""
        return self.own is not None and self.own.is_unrolled

    @property
    def designs_noise(self) -> bool:
        return self.options.artificial_noise and not self.has_fixed_depth

    @property
    def entry(self) -> Entry:
        """The method's entry, as in the table of methods."""
        return entry_for(self.runs)

    @property
    def code_stamp(self) -> dict[str, str | None]:
        """The checksums of a user's own method, which must not change under a resumed run."""
        return {} if self.own is None else self.own.checksums

    @property
    def settings(self) -> dict[str, Any]:
        """Everything about the solver that shapes a result, for the result file."""
        settings = {"method": self.method, **self.options._asdict()}
        del settings["first"]
        if not isinstance(self.options.init, str | None):
            settings["init"] = "given"
        if self.network is not None:
            settings["weights_sha256"] = weights_digest(self.network.state_dict())
        return settings

    def changed(self, **options: Any) -> "Solver":
        """Return a copy with these options replaced."""
        return dataclasses.replace(self, options=self.options._replace(**options))

    def variant(self, problem: Problem) -> Method:
        """Return the implementation of the method that would run on `problem`."""
        return method_for(self.runs, problem, self.options)

    def backend(self, problem: Problem) -> str:
        return backend_for(self.runs, problem, self.options)

    def solve(self, problem: Problem, first: int = 0) -> Solution:
        """Solve `problem`, whose first sample is number `first` of the whole run."""
        init = self.options.init if self.network is None else self.network.to(problem.device)
        samples = slice(first, first + problem.batch_shape.numel())
        if isinstance(init, Solution):
            init = samples_of(init, samples)
        elif isinstance(init, Tensor):
            init = init[samples]
        options = self.options._replace(init=init, first=first)
        return solve(problem, self.runs, **options._asdict())

    def exhausted(self, solution: Solution) -> Tensor:
        """Return where one of its solutions ran out of iterations."""
        return (solution.status == int(Status.MAX_ITERATIONS)) & (not self.has_fixed_depth)

    def for_methods(self, methods: list[str], problem: Problem) -> list["Solver"]:
        """Return a solver for each method, with those of these options that it takes."""
        return with_their_options([dataclasses.replace(self, method=x) for x in methods], problem)

    def unused(self, problem: Problem) -> set[str]:
        """Return the names of the options that the method does not take for this problem."""
        variant = self.variant(problem)
        names = set(self.options.unused(variant.takes))
        if self.options.backend not in variant.backends:
            names.add("backend")
        return names


def with_their_options(solvers: list[Solver], problem: Problem) -> list[Solver]:
    """Return the solvers, each with the options that it does not take at their defaults.

    An option that none of them takes is kept, so that `solve` flags it.
    """
    if not solvers:
        return []
    unused = [solver.unused(problem) for solver in solvers]
    by_all, first = set.intersection(*unused), solvers[0]
    # `solve` flags any other value, but cannot know that a default was asked for.
    for name in filter(first.options.is_default, sorted(first.typed & by_all - {"backend"})):
        methods = " or ".join(dict.fromkeys(repr(solver.method) for solver in solvers))
        warn(f"{name} has no effect on {methods}; leave it out")
    defaults = Options._field_defaults
    return [
        solver.changed(**{name: defaults[name] for name in names - by_all})
        for solver, names in zip(solvers, unused, strict=True)
    ]
