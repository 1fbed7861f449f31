"""The options of `solve` as plain data, which a result file can record."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ..init.network import WarmStartNet
from ..init.starts import INIT_NAMES
from ..problem import Problem
from ..solution import Solution
from ..solvers.backends import METHODS
from ..solvers.solve import solve, unused_options


@dataclass(frozen=True)
class SolverOptions:
    """As for `solve`, except that `init` is a name or the path of a weights file."""

    method: str = "alternating"
    init: str | None = None
    tol: float = 1e-4
    max_iterations: int = 1000
    backend: str = "auto"
    history: bool = False
    starts: int = 1
    phase_bits: int | None = None
    grid_points: int | None = None
    seed: int = 0

    @property
    def slow(self) -> bool:
        return self.method in ("classical", "grid")

    def solve(self, problem: Problem, first: int = 0) -> Solution:
        options: dict[str, Any] = dataclasses.asdict(self)
        if self.init is not None and self.init.endswith(".safetensors"):
            options["init"] = WarmStartNet.load(self.init).to(problem.device)
        elif self.init not in (None, *INIT_NAMES):
            raise ValueError(
                f"init must be one of {', '.join(INIT_NAMES)} or a .safetensors file, "
                f"got {self.init!r}"
            )
        return solve(problem, **options, first=first)

    def for_methods(self, methods: list[str]) -> list["SolverOptions"]:
        """Each method with the options that it takes. One that none takes stays, to be refused."""
        defaults = dataclasses.asdict(SolverOptions())
        unused = [
            {
                *unused_options(method),
                *(() if self.backend in METHODS.get(method, ()) else ["backend"]),
            }
            for method in methods
        ]
        refused = set.intersection(*unused) if unused else set()
        return [
            dataclasses.replace(
                self, method=method, **{name: defaults[name] for name in names - refused}
            )
            for method, names in zip(methods, unused, strict=True)
        ]
