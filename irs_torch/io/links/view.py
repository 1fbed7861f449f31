"""A link as a part of a stored variable, with a letter for each axis."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formats.stored_array import StoredArray, complex_from
from .amplitudes import Amplitudes
from .indexing import Ranges, select, written
from .syntax import GROUP_AXES, LinkSpec, axes_of, link_option


@dataclass(frozen=True)
class LinkView:
    """Where one link or power lies in a variable, and which axis is which. It holds no data.

    `ranges` and `labels` have an entry for each of the variable's axes. The letters are those of
    `--link`: B (batch), N (Alice's antennas), L (elements), K and M (Bob's and Eve's antennas), U
    (users), E (Eves), S (surfaces) and C (real and imaginary part).
    """

    name: str
    variable: StoredArray
    ranges: Ranges  # the indices taken along each axis
    labels: str  # each axis's letter, or "." for one of size 1 that is dropped
    spec: LinkSpec
    times: Amplitudes | complex | None = None  # the factor from ``:times``

    @staticmethod
    def of(
        spec: LinkSpec, variable: StoredArray, times: StoredArray | complex | None = None
    ) -> "LinkView":
        """Apply the spec's index to `variable`, and give its letters to the axes that remain.

        Raise unless the letters fit those axes in one way. `times` is the factor from ``:times``,
        with any variable already looked up.
        """
        ranges, left = select(spec.index, variable)
        shape = tuple(len(ranges[axis]) for axis in left)
        axes = spec.axes
        if spec.one_draw and len(axes) == len(shape) + 1:
            axes = axes.replace("B", "", 1)  # the batch runs over the files, not within this one
        # MATLAB drops trailing axes of size 1, so their letters go too.
        axes = axes[: len(shape)] if variable.matlab else axes
        # Spare axes of size 1 are dropped, provided that every way of doing so gives one shape.
        ways = {
            tuple(len(ranges[axis]) for axis in kept): kept
            for kept in itertools.combinations(left, len(axes))
            if all(len(ranges[axis]) == 1 for axis in left if axis not in kept)
        }
        if len(ways) != 1:
            raise ValueError(
                f"for {spec.name}, {variable} leaves the shape {shape}, which the axes "
                f"{spec.axes!r} do not fit; give one letter for each axis"
            )
        letters = dict(zip(ways.popitem()[1], axes, strict=True))
        labels = "".join(letters.get(axis, ".") for axis in range(len(ranges)))
        factor = (
            Amplitudes.of(spec, times, variable, ranges, labels)
            if isinstance(times, StoredArray)
            else times
        )
        view = LinkView(
            name=spec.name, variable=variable, ranges=ranges, labels=labels, spec=spec, times=factor
        )
        if "C" in spec.axes and (view.size("C") != 2 or variable.is_complex):
            raise ValueError(
                f"for {spec.name}, the axis C must be two real parts; check it in {variable}"
            )
        return view

    def option(self, labels: str | None = None, **changes: Any) -> str:
        """Return a `--link` option for this view, to suggest in a message.

        `labels` replaces the view's own, and `changes` replace fields of its spec.
        """
        axes = [
            label
            for label, taken in zip(labels or self.labels, self.ranges, strict=True)
            if label != "." and (label != "B" or len(taken) > 1)
        ]
        text = f"{self.name}={self.variable.name}{written(self.spec.index)}:{''.join(axes)}"
        return link_option(text + written_options(dataclasses.replace(self.spec, **changes)))

    @property
    def sources(self) -> list[StoredArray]:
        """The variables that it reads, with the amplitudes' and those that they are made of."""
        variables = [self.variable]
        if isinstance(self.times, Amplitudes):
            variables.append(self.times.variable)
        return [part for each in variables for part in (each, *each.parts)]

    @property
    def is_real(self) -> bool:
        return "C" not in self.labels and not self.variable.is_complex

    @property
    def confirmed_real(self) -> bool:
        """Whether ``:imag`` was given, which for a real link means ``:imag=none``."""
        return self.spec.imag is not None

    def size(self, axis: str) -> int:
        """Return the link's size along the axis with this letter, or 1 if it has none.

        K, M and L count over all users, Eves or surfaces, and B over all batch axes.
        """
        own = math.prod(self._lengths(axis))
        return own * self.size(GROUP_AXES[axis]) if axis in GROUP_AXES else own

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._lengths("B")

    def _lengths(self, axis: str) -> tuple[int, ...]:
        """Return the length of each axis with this letter. Only B can have several."""
        pairs = zip(self.labels, self.ranges, strict=True)
        return tuple(len(taken) for label, taken in pairs if label == axis)

    def picks_one_of(self, count: int) -> bool:
        """Return whether the index takes a single entry from an axis of length `count`."""
        pairs = zip(self.variable.shape, self.ranges, strict=True)
        return any(size == count and len(taken) == 1 for size, taken in pairs)

    @property
    def entries(self) -> int:
        """How many of the variable's entries it takes."""
        return math.prod(map(len, self.ranges))

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Read draws `start` to `stop`, with ``:times``, ``:conj`` and any axis C applied.

        The shape is ``(draws, *axes_of(name))``, which for a link is ``(draws, rx, tx)``. A link
        that the batch shares gives one draw. Several batch axes are read whole, and flattened.
        """
        ranges, draws = list(self.ranges), {}
        if len(self.batch_shape) == 1 and self.size("B") > 1:
            axis = self.labels.index("B")
            draws[axis] = slice(start, stop)
            ranges[axis] = ranges[axis][start:stop]
        array = self.variable.read(tuple(ranges))
        if isinstance(self.times, Amplitudes):
            array = array * self.times.read(self.name, array.ndim, draws)
        labels, target = self.labels, axes_of(self.name)
        if "C" in labels:
            real, imag = np.split(array, 2, labels.index("C"))
            array = complex_from(real, imag)
        if self.times is not None and not isinstance(self.times, Amplitudes):
            array = array * self.times
        # Each U, E or S goes just before the axis that it groups, so that reshaping merges them.
        nesting = "B" + "".join(GROUP_AXES.get(axis, "") + axis for axis in target)
        order = sorted(range(array.ndim), key=lambda axis: nesting.find(labels[axis]))
        count = math.prod(array.shape[axis] for axis in order if labels[axis] == "B")
        array = array.transpose(order).reshape(count, *map(self.size, target))
        return array.conj() if self.spec.conjugate else array


def written_options(spec: LinkSpec) -> str:
    """Return what follows a link's axes in a `--link`, such as ``:conj:times=2``."""
    text = ":conj" * spec.conjugate + ":estimated" * spec.estimated
    if spec.imag is not None:
        text += f":imag={spec.imag}"
    if spec.times is not None:
        text += f":times={str(spec.times).strip('()')}{written(spec.times_index)}"
    return text if spec.times_axes is None else f"{text}:{spec.times_axes}"
