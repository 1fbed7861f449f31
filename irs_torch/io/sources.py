"""Where channels come from: any range of samples, on demand."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..common.checks import check_integer, dtype_name
from ..common.memory import check_memory
from ..model.problem import Problem
from ..model.receivers import Receivers
from ..model.scenario import Scenario
from ..model.site.deployment import Deployment, receivers_of
from ..model.site.settings import with_settings
from .formats.stored_array import StoredArray
from .links.syntax import check_size


class Sizes(NamedTuple):
    antennas: int
    elements: int
    rows: int  # Bob's and all the Eves' antennas


class Source:
    """A batch of channels of which any range can be read, without holding the rest."""

    batch_shape: tuple[int, ...]
    sizes: Sizes
    receivers: Receivers
    dtype: torch.dtype
    settings: dict[str, Any]  # enough to open the same channels again
    drawn: bool  # whether the channels come from a Scenario or a Deployment
    inputs: tuple[Path, ...] = ()  # every file that is read, also through an HDF5 link
    unused: Sequence[StoredArray] = ()  # the files' numeric variables that nothing reads

    @property
    def count(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def powers(self) -> dict[str, Any]:
        """The part of the settings that holds `power`, `noise_bob` and `noise_eve`."""
        return self.settings.get("scenario") or self.settings.get("deployment") or self.settings

    def describe(self) -> str:
        antennas, elements, rows = self.sizes
        receivers = self.receivers.describe(rows - self.receivers.bob_rows)
        sizes = f"N={antennas}, L={elements}, {receivers}, {dtype_name(self.dtype)}"
        return f"{self.count:,} {'channel' if self.count == 1 else 'channels'} ({sizes})"

    def read(self, start: int, stop: int) -> Problem:
        """Return samples `start` to `stop` of the flattened batch, on the CPU."""
        raise NotImplementedError

    def problem(self) -> Problem:
        """Return all the samples as one problem, with its batch axes."""
        self.check_fits(self.count, "use `irs-torch solve`, which works in chunks")
        return self.read(0, self.count)

    def check_fits(self, count: int, fix: str) -> None:
        """Refuse to hold `count` samples at once if they would not fit in memory."""
        antennas, elements, rows = self.sizes
        entries = elements * antennas + rows * (elements + antennas)
        what = f"holding {count:,} channels of {self.settings.get('files', 'this scenario')}"
        check_memory(what, count * entries * self.dtype.itemsize, fix)


class DrawnSource(Source):
    """A source that draws its channels from a scenario or a site."""

    drawn = True

    def __init__(
        self,
        scenario: Scenario | Deployment,
        count: int,
        seed: int,
        dtype: torch.dtype = torch.complex64,
    ) -> None:
        self.scenario, self.seed, self.dtype = scenario, check_integer("seed", seed), dtype
        self.batch_shape = (check_integer("count", count),)
        self.sizes, self.receivers = sizes_of_draws(scenario)
        kind = "deployment" if isinstance(scenario, Deployment) else "scenario"
        self.settings = {kind: dataclasses.asdict(scenario, dict_factory=_in_use), "seed": seed}

    def read(self, start: int, stop: int) -> Problem:
        return self.scenario.sample(stop - start, self.seed, self.dtype, first=start)

    def changed(self, name: str, value: Any) -> "DrawnSource":
        """Return a copy with a new value of a scenario's field, a site's setting or the seed."""
        old = self.scenario
        if name == "seed":
            return DrawnSource(old, self.count, value, self.dtype)
        if isinstance(old, Deployment):
            return DrawnSource(with_settings(old, {name: value}), self.count, self.seed, self.dtype)
        return DrawnSource(
            dataclasses.replace(old, **{name: value}), self.count, self.seed, self.dtype
        )


def sizes_of_draws(scenario: Scenario | Deployment) -> tuple[Sizes, Receivers]:
    """Return a scenario's or a site's sizes and receivers. Raise if past the limits for files."""
    if isinstance(scenario, Deployment):
        name, receivers = "the site", receivers_of(scenario)
    else:
        name, receivers = "the scenario", Receivers.of(scenario)
    rows = receivers.bob_rows, scenario.eve_antennas * max(receivers.eves, 1)
    sizes = scenario.antennas, scenario.elements, receivers.users, *rows
    for axis, size in zip("NLUKM", sizes, strict=True):
        check_size(name, axis, size)
    return Sizes(scenario.antennas, scenario.elements, sum(rows)), receivers


def _in_use(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a dataclass's fields as a dictionary, without a node's newer ones at their defaults.

    That lets runs resume that were begun by a release without those fields.
    """
    unused = ("rectangle", (0, 0)), ("count", 1)
    return {
        name: value
        for name, value in fields
        if not any(name == k and value == x for k, x in unused)
    }
