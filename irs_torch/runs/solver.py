"""A method and its options as plain data, which a result file can record."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ..common.checks import warn
from ..init.network import WarmStartNet
from ..init.starts import INIT_NAMES
from ..init.weights import weights_digest
from ..model.problem import Problem
from ..model.solution import Solution
from ..solvers.methods import METHODS, backend_of, method_for
from ..solvers.options import Options
from ..solvers.solve import solve


@dataclass(frozen=True)
class Solver:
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

    @property
    def slow(self) -> bool:
        return METHODS[self.method].slow

    @property
    def settings(self) -> dict[str, Any]:
        """All that shapes a result."""
        settings = {"method": self.method, **self.options._asdict()}
        del settings["first"]
        if self.network is not None:
            settings["weights_sha256"] = weights_digest(self.network.state_dict())
        return settings

    def changed(self, **options: Any) -> "Solver":
        return dataclasses.replace(self, options=self.options._replace(**options))

    def backend(self, problem: Problem) -> str:
        return backend_of(self.method, problem, self.options)

    def solve(self, problem: Problem, first: int = 0) -> Solution:
        init = self.options.init if self.network is None else self.network.to(problem.device)
        return solve(
            problem, self.method, **self.options._replace(init=init, first=first)._asdict()
        )

    def for_methods(self, methods: list[str], problem: Problem) -> list["Solver"]:
        """Each method with the options that it takes. One that none takes stays, to be flagged."""
        options = self.options
        unused = [
            {*options.unused(each.takes), *([] if options.backend in each.runners else ["backend"])}
            for each in (method_for(name, problem, options) for name in methods)
        ]
        by_all = set.intersection(*unused) if unused else set()
        # `solve` flags any other value, but cannot know that a default was asked for.
        for name in filter(options.is_default, sorted(self.typed & by_all - {"backend"})):
            warn(f"{name} has no effect on {' or '.join(map(repr, methods))}; leave it out")
        defaults = Options._field_defaults
        return [
            dataclasses.replace(self, method=method).changed(
                **{k: defaults[k] for k in own - by_all}
            )
            for method, own in zip(methods, unused, strict=True)
        ]
