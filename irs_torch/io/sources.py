"""Where channels come from: any range of samples, on demand."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import check_device, check_dtype, check_integer
from ..files import PathLike
from ..memory import check_memory
from ..problem import DIRECT_LINKS, LINK_AXES, LINKS, POWERS, Problem, as_tensor, flat_slice
from ..scenario import Scenario
from .catalogue import CHANNELS_FORMAT, Catalogue
from .layout import link_fix, resolve_links
from .limits import check_size
from .powers import Watts, read_powers
from .variable import Variable

_STREAMING_FIX = "save it as HDF5 or MATLAB v7.3, which `irs-torch solve` reads in chunks"


class Source:
    batch_shape: tuple[int, ...]
    sizes: dict[str, int]  # L, N and M
    dtype: torch.dtype
    settings: dict[str, Any]  # enough to open the same channels again
    drawn: bool  # whether the channels come from a Scenario

    @property
    def count(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def dtype_name(self) -> str:
        return str(self.dtype).removeprefix("torch.")

    def read(self, start: int, stop: int) -> Problem:
        """A range of the flattened batch, on the CPU."""
        raise NotImplementedError

    def check_fits(self, count: int, fix: str) -> None:
        """Refuse to hold `count` samples at once if they would not fit in memory."""
        elements, antennas, rows = self.sizes["L"], self.sizes["N"], 1 + self.sizes["M"]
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
        self.sizes = {"L": scenario.elements, "N": scenario.antennas, "M": scenario.eve_antennas}
        for axis, size in self.sizes.items():
            check_size("the scenario", axis, size)
        self.settings = {"scenario": dataclasses.asdict(scenario), "seed": seed}

    def read(self, start: int, stop: int) -> Problem:
        return self.scenario.sample(stop - start, self.seed, self.dtype, first=start)


class FileSource(Source):
    """Opening checks names, shapes and sizes; the links are read later."""

    def __init__(
        self,
        paths: Iterable[PathLike],
        links: Iterable[str],
        powers: Mapping[str, Watts],
        dtype: torch.dtype | None = None,
        varied: Mapping[str, float] | None = None,
    ) -> None:
        """`varied` overrides a power like `powers`, but leaves Eve a noise that is her own."""
        catalogue, links = Catalogue(paths), list(links)
        self.paths, self.drawn = catalogue.paths, set(catalogue.formats) == {CHANNELS_FORMAT}
        self._whole: Problem | None = None
        whole = {} if links else _with_many_batch_axes(catalogue)
        self._views, self.sizes = ([], {}) if whole else resolve_links(catalogue, links)
        variables = list(whole.values()) or [view.variable for view in self._views]
        if not variables:
            raise ValueError("every link is blocked; map at least one with --link")
        single = all(each.single for each in variables)
        self.dtype = check_dtype(dtype or (torch.complex64 if single else torch.complex128))
        for each in variables:
            if whole or not each.streams:
                check_memory(
                    str(each), math.prod(each.shape) * (8 if each.single else 16), _STREAMING_FIX
                )
        self._powers, own_noise_eve = read_powers(catalogue, powers, varied or {})
        shown = {
            name: each.item() if each.ndim == 0 else "per sample"
            for name, each in self._powers.items()
        }
        self.settings = {"files": [str(path) for path in self.paths], "links": links, **shown}
        self.settings["own_noise_eve"] = own_noise_eve

        batched = any("B" in view.labels for view in self._views)
        self.batch_shape = (self.sizes.pop("B"),) if batched else ()
        if whole or any(
            watts.shape not in ((), self.batch_shape) for watts in self._powers.values()
        ):
            self._hold_whole(catalogue, whole)

    def read(self, start: int, stop: int) -> Problem:
        if self._whole is not None:
            return flat_slice(self._whole, start, stop)
        powers = {
            name: each[start:stop] if each.ndim else each for name, each in self._powers.items()
        }
        return self._problem(self._read_links(start, stop), powers)

    def problem(self) -> Problem:
        """Every sample, with the file's batch axes."""
        if self._whole is not None:
            return self._whole
        return self._problem(self._all_links(), self._powers)

    def _all_links(self) -> dict[str, np.ndarray]:
        size = sum(view.entries for view in self._views) * self.dtype.itemsize
        check_memory(
            f"loading {', '.join(map(str, self.paths))}",
            size,
            "use `irs-torch solve`, which works in chunks",
        )
        links = self._read_links(0, self.count)
        return links if self.batch_shape else {name: link[0] for name, link in links.items()}

    def _read_links(self, start: int, stop: int) -> dict[str, np.ndarray]:
        links = {view.name: view.read(start, stop) for view in self._views}
        for name, axes in LINK_AXES.items():
            links.setdefault(name, np.zeros((1, *(self.sizes.get(axis, 1) for axis in axes))))
        return links

    def _hold_whole(self, catalogue: Catalogue, whole: dict[str, Variable]) -> None:
        """For batches that only Problem's own broadcasting describes."""
        links = {name: each.read() for name, each in whole.items()} if whole else self._all_links()
        try:
            self._whole = self._problem(links, self._powers)
        except ValueError as error:
            raise ValueError(f"in {catalogue}, {error}; or name the axes with --link") from None
        self.batch_shape = tuple(self._whole.batch_shape)
        self.sizes = {
            "L": self._whole.elements,
            "N": self._whole.antennas,
            "M": self._whole.eve_antennas,
        }

    def _problem(self, links: dict[str, np.ndarray], powers: dict[str, Tensor]) -> Problem:
        tensors = {name: as_tensor(name, link).to(self.dtype) for name, link in links.items()}
        return Problem(**{**dict.fromkeys(DIRECT_LINKS), **tensors}, **powers)  # type: ignore[arg-type]


def load_problem(
    *paths: PathLike | Iterable[PathLike],
    links: Iterable[str] | Mapping[str, str | None] = (),
    power: Watts = None,
    noise_bob: Watts = None,
    noise_eve: Watts = None,
    dtype: torch.dtype | None = None,
    device: str | torch.device | None = None,
) -> Problem:
    """Read channels from MATLAB (v5 to v7.3), `.npz`, `.npy` or HDF5 files.

    Args:
        paths: one file or several, or a list of them.
        links: for variables that do not have `Problem`'s names, texts such as
            ``"h_ib=H[:,0]:LB:conj"``, or a mapping from each name to the part after "=".
        power: watts, or text with a unit such as "15dBW"; by default the file's `power`.
        noise_bob: likewise. It is Eve's noise too, unless `noise_eve` is given.
        noise_eve: likewise.
        dtype: by default complex64 if every link is in single precision, else complex128.
        device: the CPU by default.
    """
    files = [
        path
        for entry in paths
        for path in (
            entry if isinstance(entry, Iterable) and not isinstance(entry, str) else [entry]
        )
    ]
    if isinstance(links, Mapping):
        links = [f"{name}={target}" for name, target in links.items()]
    powers = dict(zip(POWERS, (power, noise_bob, noise_eve), strict=True))
    target = check_device(device or "cpu")
    source = FileSource(files, [links] if isinstance(links, str) else links, powers, dtype)
    return source.problem().to(target)


def _with_many_batch_axes(catalogue: Catalogue) -> dict[str, Variable]:
    """The standard variables if any has several batch axes, which must then come first."""
    found = {name: catalogue.find(name) for name in LINKS}
    if all(each is None or len(each.shape) <= 3 for each in found.values()):
        return {}
    whole = {name: catalogue.numbers(name, link_fix(name)) for name in LINKS}
    for name, each in whole.items():
        for axis, size in zip(LINK_AXES[name], each.shape[-2:], strict=False):
            check_size(str(each), axis, size)
    return whole
