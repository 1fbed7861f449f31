"""Channels in files, as one set of variables."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.checks import check_dtype
from ..common.memory import check_memory
from ..model.batches import flat_slice
from ..model.estimation import EVES_LINKS
from ..model.fields import DIRECT_LINKS, POWERS, as_tensor
from ..model.problem import Problem
from ..model.receivers import RECEIVER_OPTIONS, Receivers
from .formats.variable import NUMBERS
from .links.ambiguities import unused_ambiguities
from .links.catalogue import CHANNELS_FORMAT, Catalogue
from .links.layout import Layout, links_home
from .links.powers import Watts, read_powers
from .links.receivers import links_and_receivers
from .links.syntax import CASCADES, FILE_AXES, LinkSpec, link_names
from .sources import Sizes, Source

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
        layout, stated = links_and_receivers(catalogue, prefix, specs, model)
        self.receivers, self._views = Receivers(**stated), layout.views
        self._lengths = layout.sizes | {"K": self.receivers.bob_rows}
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
        self.batch_shape = (self._lengths["B"],) if batched else ()
        antennas, elements, *rows = (self._lengths.get(axis, 1) for axis in "NLKM")
        self.sizes = Sizes(antennas, elements, sum(rows))
        self._powers, own_noise_eve = read_powers(
            catalogue, powers, varied, prefix, self.batch_shape
        )
        shown = {
            name: each.item() if each.ndim == 0 else "per sample"
            for name, each in self._powers.items()
        }
        self.settings = {**shown, **stated, "own_noise_eve": own_noise_eve}
        linked = (each.linked for each in catalogue.variables if each.linked)
        self.inputs = tuple(dict.fromkeys((*catalogue.paths, *linked)))
        given = {name for name, each in {**powers, **varied, **model}.items() if each is not None}
        given |= {*(spec.name for spec in specs), *(() if self.receivers.eves else EVES_LINKS)}
        self._account(layout, prefix, given)

        if layout.whole:
            self._hold_whole({name: each.read() for name, each in layout.whole.items()})
        elif any(each.shape not in ((), self.batch_shape) for each in self._powers.values()):
            self._hold_whole(self._all_links())

    def _account(self, layout: Layout, prefix: str, given: set[str]) -> None:
        """Set `used`, `unused` and `ambiguities`. `given` names what the files need not supply."""
        catalogue = self._catalogue
        self.used = [part for view in layout.views for part in view.sources] + layout.blocked
        self.used += [part for each in layout.whole.values() for part in (each, *each.parts)]
        options = (name for name in (*POWERS, *RECEIVER_OPTIONS) if name not in given)
        self.used += filter(None, (catalogue.find_beside(prefix, name) for name in options))
        taken = {(each.path, each.name.removesuffix(".all")) for each in self.used}
        spare = [each for each in catalogue.variables if (each.path, each.name) not in taken]
        self.unused = [each for each in spare if each.content == NUMBERS and not self.drawn]
        own = (ambiguity for each in self.used for ambiguity in each.ambiguities)
        mentioned = set(re.findall(r"[\w.]+", " ".join(layout.ambiguities)))
        unmentioned = [each for each in spare if each.name not in mentioned]
        self.ambiguities = [*dict.fromkeys(own), *layout.ambiguities]
        self.ambiguities += unused_ambiguities(unmentioned, given, self.used)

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
                name, np.zeros((1, *(self._lengths[axis] for axis in FILE_AXES[name])))
            )
        return links

    def _hold_whole(self, links: dict[str, np.ndarray]) -> None:
        """For batches that only Problem's own broadcasting describes."""
        try:
            self._whole = whole = self._problem(links, self._powers)
        except ValueError as error:
            raise ValueError(f"{error}; or name the axes with --link") from None
        self.batch_shape = tuple(whole.batch_shape)
        rows = whole.h_ib.shape[-2] + whole.h_ie.shape[-2]
        self.sizes = Sizes(whole.antennas, whole.elements, rows)

    def _problem(self, links: dict[str, np.ndarray], powers: dict[str, Tensor]) -> Problem:
        tensors = {name: as_tensor(name, link).to(self.dtype) for name, link in links.items()}
        build = Problem.from_cascades if CASCADES[0] in links else Problem
        blocked = dict.fromkeys([*DIRECT_LINKS, *["h_ie"] * (CASCADES[0] not in links)])
        try:
            return build(**{**blocked, **tensors}, **powers, **self.receivers.for_a_problem())  # type: ignore[arg-type]
        except ValueError as error:
            raise ValueError(f"in {self._catalogue}, {error}") from None
