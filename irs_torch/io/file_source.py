"""Channels in files, as one set of variables."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import check_dtype
from ..memory import check_memory
from ..problem import DIRECT_LINKS, Problem, as_tensor, flat_slice
from .catalogue import CHANNELS_FORMAT, Catalogue
from .layout import resolve_links
from .link_syntax import CASCADES, FILE_AXES, LinkSpec, link_names
from .model import read_model
from .powers import Watts, read_powers
from .sources import Source

_STREAMING_FIX = "save it as HDF5 or MATLAB v7.3, which `irs-torch solve` reads in chunks"


class FileSource(Source):
    """Opening checks names, shapes and sizes; the links are read later."""

    def __init__(
        self,
        catalogue: Catalogue,
        specs: Iterable[LinkSpec],
        powers: Mapping[str, Watts],
        dtype: torch.dtype | None,
        varied: Mapping[str, float],
        model: Mapping[str, Any],
    ) -> None:
        self.drawn, self._catalogue = set(catalogue.formats) == {CHANNELS_FORMAT}, catalogue
        self._whole: Problem | None = None
        self._model = read_model(catalogue, model)
        layout = resolve_links(catalogue, specs, self._model["bob_antennas"], self._model["eves"])
        stated = {
            name: each for name, each in self._model.items() if each != getattr(Problem, name)
        }
        self._model["eves"] = max(self._model["eves"], 1)
        self._views, self.sizes, self.doubts = layout.views, dict(layout.sizes), layout.doubts
        variables = [*layout.whole.values(), *(view.variable for view in self._views)]
        if not variables:
            raise ValueError("every link is blocked; map at least one with --link")
        single = all(each.single for each in variables)
        self.dtype = check_dtype(dtype or (torch.complex64 if single else torch.complex128))
        for each in variables:
            if layout.whole or not each.streams:
                size = math.prod(each.shape) * (8 if each.single else 16)
                check_memory(str(each), size, _STREAMING_FIX)
        batched = any("B" in view.labels for view in self._views)
        self.batch_shape = (self.sizes["B"],) if batched else ()
        self.sizes.pop("B", None)
        self.sizes["K"] = self._model["bob_antennas"]
        self._powers, own_noise_eve = read_powers(
            catalogue, powers, varied, layout.prefix, self.batch_shape
        )
        shown = {
            name: each.item() if each.ndim == 0 else "per sample"
            for name, each in self._powers.items()
        }
        self.settings = {
            "files": [str(path) for path in catalogue.paths],
            "links": [],
            **shown,
            **stated,
        }
        self.settings["own_noise_eve"] = own_noise_eve
        linked = (each.linked for each in catalogue.variables if each.linked)
        self.inputs = tuple(dict.fromkeys((*catalogue.paths, *linked)))

        if layout.whole:
            self._hold_whole({name: each.read() for name, each in layout.whole.items()})
        elif any(each.shape not in ((), self.batch_shape) for each in self._powers.values()):
            self._hold_whole(self._all_links())

    def read(self, start: int, stop: int) -> Problem:
        if self._whole is not None:
            return flat_slice(self._whole, start, stop).to(self.dtype)
        powers = {
            name: each[start:stop] if each.ndim else each for name, each in self._powers.items()
        }
        return flat_slice(self._problem(self._read_links(start, stop), powers), 0, stop - start)

    def problem(self) -> Problem:
        if self._whole is not None:
            return self._whole
        return self._problem(self._all_links(), self._powers)

    def _all_links(self) -> dict[str, np.ndarray]:
        size = sum(view.entries for view in self._views) * self.dtype.itemsize
        check_memory(
            f"loading {self._catalogue}", size, "use `irs-torch solve`, which works in chunks"
        )
        links = self._read_links(0, self.count)
        return links if self.batch_shape else {name: link[0] for name, link in links.items()}

    def _read_links(self, start: int, stop: int) -> dict[str, np.ndarray]:
        links = {view.name: view.read(start, stop) for view in self._views}
        for name in link_names(any(each in CASCADES for each in links)):
            links.setdefault(
                name, np.zeros((1, *(self.sizes.get(axis, 1) for axis in FILE_AXES[name])))
            )
        return links

    def _hold_whole(self, links: dict[str, np.ndarray]) -> None:
        """For batches that only Problem's own broadcasting describes."""
        try:
            self._whole = whole = self._problem(links, self._powers)
        except ValueError as error:
            raise ValueError(f"{error}; or name the axes with --link") from None
        self.batch_shape = tuple(whole.batch_shape)
        self.sizes = {
            "L": whole.elements,
            "N": whole.antennas,
            "M": whole.h_ie.shape[-2],
            "K": whole.bob_antennas,
        }

    def _problem(self, links: dict[str, np.ndarray], powers: dict[str, Tensor]) -> Problem:
        tensors = {name: as_tensor(name, link).to(self.dtype) for name, link in links.items()}
        build = Problem.from_cascades if CASCADES[0] in links else Problem
        blocked = dict.fromkeys([*DIRECT_LINKS, *["h_ie"] * (CASCADES[0] not in links)])
        try:
            return build(**{**blocked, **tensors}, **powers, **self._model)  # type: ignore[arg-type]
        except ValueError as error:
            raise ValueError(f"in {self._catalogue}, {error}") from None
