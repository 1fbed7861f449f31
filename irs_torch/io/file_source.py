"""Channels in files, as one set of variables."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import check_dtype
from ..memory import check_memory
from ..problem import DIRECT_LINKS, OPTIONS, POWERS, Problem, as_tensor, flat_slice
from .catalogue import CHANNELS_FORMAT, Catalogue
from .doubts import unused_doubts
from .layout import Layout, links_home, resolve_links
from .limits import check_size
from .link_syntax import CASCADES, FILE_AXES, LinkSpec, link_names
from .link_view import LinkView
from .model import read_model
from .powers import Watts, read_powers
from .sources import Source
from .variable import NUMBERS

_STREAMING_FIX = "save it as HDF5 or MATLAB v7.3, which `irs-torch solve` reads in chunks"


class FileSource(Source):
    """Opening checks names, shapes and sizes; the links are read later."""

    def __init__(
        self,
        catalogue: Catalogue,
        specs: Sequence[LinkSpec],
        powers: Mapping[str, Watts],
        dtype: torch.dtype | None,
        varied: Mapping[str, float],
        model: Mapping[str, Any],
    ) -> None:
        self.drawn, self._catalogue = set(catalogue.formats) == {CHANNELS_FORMAT}, catalogue
        self._whole: Problem | None = None
        prefix = links_home(catalogue, specs)
        stated = read_model(catalogue, prefix, model)
        check_size("bob_antennas", "K", stated.get("bob_antennas", 1))
        layout = resolve_links(
            catalogue, prefix, specs, stated.get("bob_antennas", 1), stated.get("eves", 1)
        )
        stated |= _eves_along_their_axis(layout.views, stated.get("eves"), model.get("eves"))
        self.model = {name: stated.get(name, getattr(Problem, name)) for name in OPTIONS}
        self.model["eves"] = max(self.model["eves"], 1)
        self._views, self.sizes = layout.views, dict(layout.sizes)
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
        self.sizes["K"] = self.model["bob_antennas"]
        self._powers, own_noise_eve = read_powers(
            catalogue, powers, varied, prefix, self.batch_shape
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
        given = {name for name, each in {**powers, **varied, **model}.items() if each is not None}
        given |= {spec.name for spec in specs} | (
            {"h_ie", "h_ae"} if stated.get("eves") == 0 else set()
        )
        self._account(layout, prefix, given)

        if layout.whole:
            self._hold_whole({name: each.read() for name, each in layout.whole.items()})
        elif any(each.shape not in ((), self.batch_shape) for each in self._powers.values()):
            self._hold_whole(self._all_links())

    def _account(self, layout: Layout, prefix: str, given: set[str]) -> None:
        """Set `used`, `unused` and `doubts`. `given` names what the files need not supply."""
        catalogue = self._catalogue
        self.used = [part for view in layout.views for part in view.sources] + layout.blocked
        self.used += [part for each in layout.whole.values() for part in (each, *each.parts)]
        options = (name for name in (*POWERS, *OPTIONS) if name not in given)
        self.used += filter(None, (catalogue.find_beside(prefix, name) for name in options))
        taken = {(each.path, each.name.removesuffix(".all")) for each in self.used}
        spare = [each for each in catalogue.variables if (each.path, each.name) not in taken]
        self.unused = [each for each in spare if each.content == NUMBERS and not self.drawn]
        own = (doubt for each in self.used for doubt in each.doubts)
        doubted = set(re.findall(r"[\w.]+", " ".join(layout.doubts)))
        undoubted = [each for each in spare if each.name not in doubted]
        self.doubts = [*dict.fromkeys(own), *layout.doubts]
        self.doubts += unused_doubts(undoubted, given, self.used)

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
            return build(**{**blocked, **tensors}, **powers, **self.model)  # type: ignore[arg-type]
        except ValueError as error:
            raise ValueError(f"in {self._catalogue}, {error}") from None


def _eves_along_their_axis(
    views: list[LinkView], eves: int | None, given: int | None
) -> dict[str, int]:
    """An axis E says how many Eves there are. Given as 1, they are one Eve with all the rows."""
    for view in (view for view in views if "E" in view.labels and given != 1):
        if eves not in (None, view.size("E")):
            raise ValueError(
                f"for {view.name}, {view.variable} has {view.size('E')} along E, but there are "
                f"{eves} Eves; check the axes, and --eves"
            )
        eves = view.size("E")
    return {} if eves is None else {"eves": eves}
