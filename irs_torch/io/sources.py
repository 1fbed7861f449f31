"""Where channels come from: any range of samples, on demand."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..checks import check_integer
from ..memory import check_memory
from ..problem import Problem
from ..scenario import Scenario
from .limits import check_size
from .variable import Variable


class Source:
    batch_shape: tuple[int, ...]
    sizes: dict[str, int]  # L, N, K, and M for all the Eves' antennas
    dtype: torch.dtype
    settings: dict[str, Any]  # enough to open the same channels again
    drawn: bool  # whether the channels come from a Scenario
    inputs: tuple[Path, ...] = ()  # every file that is read, also through a link
    unused: Sequence[Variable] = ()  # the files' numbers that nothing reads

    @property
    def count(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def rows(self) -> int:
        return self.sizes["K"] + self.sizes["M"]

    @property
    def dtype_name(self) -> str:
        return str(self.dtype).removeprefix("torch.")

    def read(self, start: int, stop: int) -> Problem:
        """A range of the flattened batch, on the CPU."""
        raise NotImplementedError

    def problem(self) -> Problem:
        """Every sample, with its batch axes."""
        self.check_fits(self.count, "use `irs-torch solve`, which works in chunks")
        return self.read(0, self.count)

    def check_fits(self, count: int, fix: str) -> None:
        """Refuse to hold `count` samples at once if they would not fit in memory."""
        elements, antennas, rows = self.sizes["L"], self.sizes["N"], self.rows
        entries = elements * antennas + rows * (elements + antennas)
        what = f"holding {count:,} channels of {self.settings.get('files', 'this scenario')}"
        check_memory(what, count * entries * self.dtype.itemsize, fix)


class DrawnSource(Source):
    drawn = True

    def __init__(
        self, scenario: Scenario, count: int, seed: int, dtype: torch.dtype = torch.complex64
    ) -> None:
        self.scenario, self.seed, self.dtype = scenario, check_integer("seed", seed), dtype
        self.batch_shape = (check_integer("count", count),)
        self.sizes = {
            "L": scenario.elements,
            "N": scenario.antennas,
            "K": scenario.bob_antennas,
            "M": scenario.eve_antennas * max(scenario.eves, 1),
        }
        for axis, size in self.sizes.items():
            check_size("the scenario", axis, size)
        self.settings = {"scenario": dataclasses.asdict(scenario), "seed": seed}

    def read(self, start: int, stop: int) -> Problem:
        return self.scenario.sample(stop - start, self.seed, self.dtype, first=start)
