"""The options of `solve` as plain data, which a result file can record."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from ..checks import warn
from ..init.network import WarmStartNet
from ..init.starts import INIT_NAMES
from ..init.weights import weights_digest
from ..problem import Problem
from ..solution import Solution
from ..solvers.methods import PAPER, method_named
from ..solvers.request import DEFAULTS
from ..solvers.solve import solve


@dataclass(frozen=True)
class SolverOptions:
    """As for `solve`, except that `init` is a name or the path of a weights file."""

    method: str = PAPER
    init: str | None = None
    tol: float = 1e-4
    max_iterations: int = 1000
    backend: str = "auto"
    history: bool = False
    starts: int = 1
    phase_bits: int | None = None
    grid_points: int | None = None
    seed: int = 0
    streams: int | None = None
    artificial_noise: bool = False
    # Read once, so that a run keeps one network even if the file changes under it.
    network: WarmStartNet | None = field(default=None, repr=False)
    typed: frozenset[str] = frozenset()  # the options that were given, even with their default

    def __post_init__(self) -> None:
        network = None
        if self.init == "learned":
            network = self.network or WarmStartNet.pretrained()
        elif self.init is not None and self.init.endswith(".safetensors"):
            network = self.network or WarmStartNet.load(self.init)
        elif self.init not in (None, *INIT_NAMES):
            raise ValueError(
                f"init must be one of {', '.join(INIT_NAMES)} or a .safetensors file, "
                f"got {self.init!r}"
            )
        object.__setattr__(self, "network", network)

    @property
    def slow(self) -> bool:
        return method_named(self.method).slow

    @property
    def settings(self) -> dict[str, Any]:
        """All that shapes a result."""
        weights = self.network and weights_digest(self.network.state_dict())
        return self._keywords() | ({"weights_sha256": weights} if weights else {})

    def solve(self, problem: Problem, first: int = 0) -> Solution:
        options = self._keywords()
        if self.network is not None:
            options["init"] = self.network.to(problem.device)
        return solve(problem, **options, first=first)

    def for_methods(
        self, methods: list[str], problem: Problem | None = None
    ) -> list["SolverOptions"]:
        """Each method with the options that it takes. One that none takes stays, to be flagged."""
        defaults: dict[str, Any] = DEFAULTS | {"backend": "auto"}
        taken = [
            {
                *row.used_options(
                    problem is not None and row.is_widened(problem, self.artificial_noise)
                ),
                *["backend"] * (self.backend in row.backends),
            }
            | ({"max_iterations"} if self.history else set())
            for row in map(method_named, methods)
        ]
        # `solve` flags any other value, but cannot know that a default was asked for.
        for name in sorted(self.typed & DEFAULTS.keys() - set().union(*taken)):
            if getattr(self, name) == DEFAULTS[name]:
                warn(f"{name} has no effect on {' or '.join(map(repr, methods))}; leave it out")
        return [
            dataclasses.replace(
                self, method=method, **{name: defaults[name] for name in set().union(*taken) - own}
            )
            for method, own in zip(methods, taken, strict=True)
        ]

    def _keywords(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("network", "typed")
        }
