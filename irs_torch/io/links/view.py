"""A link as part of a variable, with its axes named."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..formats.stored_array import StoredArray, complex_from
from .amplitudes import Amplitudes
from .indexing import Ranges, select, written
from .syntax import GROUP_AXES, LinkSpec, axes_of, link_option


@dataclass(frozen=True)
class LinkView:
    name: str
    variable: StoredArray
    ranges: Ranges
    labels: str  # each axis's letter, or "." for one of size 1 that is dropped
    spec: LinkSpec
    times: Amplitudes | complex | None = None

    @staticmethod
    def of(
        spec: LinkSpec, variable: StoredArray, times: StoredArray | complex | None = None
    ) -> "LinkView":
        ranges, left = select(spec.index, variable)
        shape = tuple(len(ranges[axis]) for axis in left)
        axes = spec.axes
        if spec.one_draw and len(axes) == len(shape) + 1:
            axes = axes.replace("B", "", 1)
        axes = axes[: len(shape)] if variable.matlab else axes
        # Spare axes of size 1 are dropped, provided that every way of doing so agrees.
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

    def option(self, more: str = "", labels: str | None = None) -> str:
        """The `--link` that gives this view, or one like it."""
        axes = [
            label
            for label, taken in zip(labels or self.labels, self.ranges, strict=True)
            if label != "." and (label != "B" or len(taken) > 1)
        ]
        text = f"{self.name}={self.variable.name}{written(self.spec.index)}:{''.join(axes)}"
        if self.spec.conjugate:
            text += ":conj"
        return link_option(text + more)

    @property
    def sources(self) -> list[StoredArray]:
        """Every variable that it reads."""
        variables = [self.variable]
        if isinstance(self.times, Amplitudes):
            variables.append(self.times.variable)
        return [part for each in variables for part in (each, *each.parts)]

    @property
    def is_real(self) -> bool:
        return "C" not in self.labels and not self.variable.is_complex

    @property
    def confirmed_real(self) -> bool:
        return self.spec.imag is not None

    def size(self, axis: str) -> int:
        """1 for an axis that the link lacks. K, M and L count over all users, Eves or surfaces."""
        own = math.prod(self._lengths(axis))
        return own * self.size(GROUP_AXES[axis]) if axis in GROUP_AXES else own

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._lengths("B")

    def _lengths(self, axis: str) -> tuple[int, ...]:
        pairs = zip(self.labels, self.ranges, strict=True)
        return tuple(len(taken) for label, taken in pairs if label == axis)

    def picks_one_of(self, count: int) -> bool:
        """Whether the index takes a single entry from an axis of this length."""
        pairs = zip(self.variable.shape, self.ranges, strict=True)
        return any(size == count and len(taken) == 1 for size, taken in pairs)

    @property
    def entries(self) -> int:
        return math.prod(map(len, self.ranges))

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """``(stop - start, rx, tx)``, or ``(1, rx, tx)`` for a link that the batch shares.

        Several batch axes are read whole, and flattened.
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
        nesting = "B" + "".join(GROUP_AXES.get(axis, "") + axis for axis in target)
        order = sorted(range(array.ndim), key=lambda axis: nesting.find(labels[axis]))
        count = math.prod(array.shape[axis] for axis in order if labels[axis] == "B")
        array = array.transpose(order).reshape(count, *map(self.size, target))
        return array.conj() if self.spec.conjugate else array
