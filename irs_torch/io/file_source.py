"""The source of channels for one set of files, whose variables are looked up together."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..common.checks import check_dtype
from ..common.memory import check_memory
from ..model.batches import flat_slice
from ..model.estimation import EVES_LINKS
from ..model.fields import POWERS, as_tensor
from ..model.problem import Problem
from ..model.receivers import RECEIVER_OPTIONS, Receivers
from .formats.stored_array import NUMBERS
from .links.ambiguities import unused_ambiguities
from .links.batch_axes import common_batch, has_several_batch_axes, placed_in
from .links.catalogue import CHANNELS_FORMAT, Catalogue
from .links.layout import Layout, links_home, specs_by_name
from .links.powers import PowerReader, Watts
from .links.receivers import links_and_receivers
from .links.syntax import CASCADES, FILE_AXES, OPTIONAL_LINKS, LinkSpec, link_names
from .sources import Sizes, Source

_STREAMING_FIX = "save it as HDF5 or MATLAB v7.3, which `irs-torch solve` reads in chunks"


class FileSource(Source):
    """The channels that one catalogue's variables hold.

    Opening checks names, shapes and sizes. The links are read on demand, unless the batch has
    several axes or the powers have a batch shape of their own.
    """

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
        self._estimated = any(spec.estimated for spec in specs)
        of_powers = specs_by_name(spec for spec in specs if spec.name in POWERS)
        of_links = [spec for spec in specs if spec.name not in POWERS]
        prefix = links_home(catalogue, of_links)
        layout, stated = links_and_receivers(catalogue, prefix, of_links, model)
        self.receivers, self.views = Receivers(**stated), layout.views
        self._lengths = layout.sizes | {"K": self.receivers.bob_rows}
        variables = [*layout.whole.values(), *(view.variable for view in self.views)]
        if not variables:
            raise ValueError("every link is blocked; map at least one with --link")
        single = all(each.single for each in variables)
        self.dtype = check_dtype(dtype or (torch.complex64 if single else torch.complex128))
        for each in variables:
            if layout.whole or not each.streams:
                size = math.prod(each.shape) * (8 if each.single else 16)
                check_memory(str(each), size, _STREAMING_FIX)
        if has_several_batch_axes(self.views):
            self.batch_shape = common_batch(self.views)
        else:
            batched = any(view.batch_shape for view in self.views)
            self.batch_shape = (self._lengths["B"],) if batched else ()
        antennas, elements, *rows = (self._lengths.get(axis, 1) for axis in "NLKM")
        self.sizes = Sizes(antennas, elements, sum(rows))
        names = [*layout.whole, *(view.name for view in self.views)]
        has_eve = any("M" in FILE_AXES[name] for name in names)
        reader = PowerReader(catalogue, prefix, self.batch_shape, self.receivers, has_eve)
        self._powers, own_noise_eve = reader.read(powers, varied, of_powers)
        shown = {name: self._powers[name].setting for name in POWERS}
        self.settings = {**shown, **stated, "own_noise_eve": own_noise_eve}
        linked = (each.linked for each in catalogue.variables if each.linked)
        self.inputs = tuple(dict.fromkeys((*catalogue.paths, *linked)))
        given = {name for name, each in {**powers, **varied, **model}.items() if each is not None}
        given |= {*(spec.name for spec in specs), *(() if self.receivers.eves else EVES_LINKS)}
        self._account(layout, prefix, given)

        if layout.whole:
            self._hold_whole({name: each.read() for name, each in layout.whole.items()})
        elif len(self.batch_shape) > 1 or any(
            each.batch_shape not in ((), self.batch_shape) for each in self._powers.values()
        ):
            self._hold_whole(self._all_links())

    def _account(self, layout: Layout, prefix: str, given: set[str]) -> None:
        """Set `used`, `unused` and `ambiguities`. `given` names what the files need not supply."""
        catalogue = self._catalogue
        self.used = [part for view in layout.views for part in view.sources] + layout.blocked
        self.used += [part for each in layout.whole.values() for part in (each, *each.parts)]
        self.used += [part for each in self._powers.values() for part in each.sources]
        options = (name for name in (*POWERS, *RECEIVER_OPTIONS) if name not in given)
        self.used += filter(None, (catalogue.find_beside(prefix, name) for name in options))
        taken = {(each.path, each.name.removesuffix(".all")) for each in self.used}
        spare = [each for each in catalogue.variables if (each.path, each.name) not in taken]
        self.unused = [each for each in spare if each.content == NUMBERS and not self.drawn]
        own = (ambiguity for each in self.used for ambiguity in each.ambiguities)
        mentioned = set(re.findall(r"[\w.]+", " ".join(layout.ambiguities)))
        unmentioned = [each for each in spare if each.name not in mentioned]
        self.ambiguities = [*dict.fromkeys(own), *layout.ambiguities]
        self.ambiguities += [each.ambiguity for each in self._powers.values() if each.ambiguity]
        self.ambiguities += unused_ambiguities(unmentioned, given, self.used)

    def read(self, start: int, stop: int) -> Problem:
        if self._whole is not None:
            return flat_slice(self._whole, start, stop).to(self.dtype)
        problem = self._problem(self._read_links(start, stop), slice(start, stop))
        return flat_slice(problem, 0, stop - start)

    def problem(self) -> Problem:
        if self._whole is not None:
            return self._whole
        return self._problem(self._all_links())

    def _all_links(self) -> dict[str, np.ndarray]:
        """Read every link whole, with its batch axes. Raise if they do not fit in memory."""
        size = sum(view.entries for view in self.views) * self.dtype.itemsize
        check_memory(
            f"loading {self._catalogue}", size, "use `irs-torch solve`, which works in chunks"
        )
        links = self._read_links(0, None)
        if len(self.batch_shape) > 1:
            for view in self.views:
                link = links[view.name]
                links[view.name] = link.reshape(placed_in(self.batch_shape, view) + link.shape[1:])
        return links if self.batch_shape else {name: link[0] for name, link in links.items()}

    def _read_links(self, start: int, stop: int | None) -> dict[str, np.ndarray]:
        """Read draws `start` to `stop` of each link, with zeros for a blocked one."""
        links = {view.name: view.read(start, stop) for view in self.views}
        for name in link_names(any(each in CASCADES for each in links)):
            links.setdefault(
                name, np.zeros((1, *(self._lengths[axis] for axis in FILE_AXES[name])))
            )
        return links

    def _hold_whole(self, links: dict[str, np.ndarray]) -> None:
        """Build the whole problem now, keep it, and take the batch shape and the sizes from it.

        This is for batches that only the broadcasting of `Problem` describes.
        """
        try:
            self._whole = whole = self._problem(links)
        except ValueError as error:
            raise ValueError(f"{error}; or name the axes with --link") from None
        self.batch_shape = tuple(whole.batch_shape)
        rows = whole.h_ib.shape[-2] + whole.h_ie.shape[-2]
        self.sizes = Sizes(whole.antennas, whole.elements, rows)

    def _problem(self, links: dict[str, np.ndarray], draws: slice = slice(None)) -> Problem:
        """Build a `Problem` from links that have been read, and the powers of the same `draws`."""
        cascaded = CASCADES[0] in links
        given: dict[str, Any] = {x: None for x in link_names(cascaded) if x in OPTIONAL_LINKS}
        given |= {name: as_tensor(name, link).to(self.dtype) for name, link in links.items()}
        given |= {name: each.argument(name, draws) for name, each in self._powers.items()}
        given |= self.receivers.for_a_problem()
        try:
            if cascaded:
                return Problem.from_cascades(**given, estimated=self._estimated)
            return Problem(**given)
        except ValueError as error:
            raise ValueError(f"in {self._catalogue}, {error}") from None
