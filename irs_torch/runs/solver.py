"""A method and its options as plain data, which a result file can record."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..common.checks import warn
from ..init.network import WarmStartNet
from ..init.starts import INIT_NAMES
from ..init.weights import weights_digest
from ..model.problem import Problem
from ..model.solution import Solution
from ..solvers.methods.method import Method
from ..solvers.methods.table import METHODS, Entry, backend_for, entry_for, method_for
from ..solvers.shared.options import Options
from ..solvers.solve import solve
from .own_methods import ImportedMethod, check_method, is_own


@dataclass(frozen=True)
class Solver:
    """A method's name and its options, with any warm-start network that `init` names."""

    method: str
    options: Options  # whose `init` is a name or the path of a weights file
    typed: frozenset[str] = frozenset()  # the options that were given, even with their default
    # Read once, so that a run keeps one network even if the file changes under it.
    network: WarmStartNet | None = None

    def __post_init__(self) -> None:
        init, network = str(self.options.init), None
        if init == "learned":
            network = self.network or WarmStartNet.pretrained()
        elif init.endswith(".safetensors"):
            network = self.network or WarmStartNet.load(init)
        elif self.options.init not in (None, *INIT_NAMES):
            raise ValueError(
                f"init must be one of {', '.join(INIT_NAMES)} or a .safetensors file, got {init!r}"
            )
        object.__setattr__(self, "network", network)

    @cached_property
    def runs(self) -> str | ImportedMethod:
        """The method as `solve` takes it: a built-in name, or the user's imported function."""
        check_method("method", self.method, METHODS)
        return ImportedMethod(self.method) if is_own(self.method) else self.method

    @property
    def entry(self) -> Entry:
        """The method's entry, as in the table of methods."""
        return entry_for(self.runs)

    @property
    def code_stamp(self) -> dict[str, str | None]:
        """The checksums of a user's own method, which must not change under a resumed run."""
        return {} if isinstance(self.runs, str) else self.runs.checksums

    @property
    def settings(self) -> dict[str, Any]:
        """Everything about the solver that shapes a result, for the result file."""
        settings = {"method": self.method, **self.options._asdict()}
        del settings["first"]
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
        options = self.options._replace(init=init, first=first)
        return solve(problem, self.runs, **options._asdict())

    def for_methods(self, methods: list[str], problem: Problem) -> list["Solver"]:
        """Return a solver for each method, with the options that it does not take at default.

        An option that no method takes is kept, so that `solve` flags it.
        """
        solvers = [dataclasses.replace(self, method=method) for method in methods]
        unused = [solver._unused(problem) for solver in solvers]
        by_all = set.intersection(*unused) if unused else set()
        # `solve` flags any other value, but cannot know that a default was asked for.
        for name in filter(self.options.is_default, sorted(self.typed & by_all - {"backend"})):
            warn(f"{name} has no effect on {' or '.join(map(repr, methods))}; leave it out")
        defaults = Options._field_defaults
        return [
            solver.changed(**{name: defaults[name] for name in names - by_all})
            for solver, names in zip(solvers, unused, strict=True)
        ]

    def _unused(self, problem: Problem) -> set[str]:
        """Return the names of the options that the method does not take for this problem."""
        variant = self.variant(problem)
        names = set(self.options.unused(variant.takes))
        if self.options.backend not in variant.backends:
            names.add("backend")
        return names
