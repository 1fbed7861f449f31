"""A link as part of a variable, with its axes named."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..problem import LINK_AXES
from .link_syntax import Index, LinkSpec
from .variable import Variable


@dataclass(frozen=True)
class LinkView:
    name: str
    variable: Variable
    ranges: tuple[range, ...]  # the indices taken along each of the variable's axes
    labels: str  # each axis's letter, or "." for one of size 1 that is dropped
    conjugate: bool

    @staticmethod
    def of(spec: LinkSpec, variable: Variable) -> "LinkView":
        ranges, left = _select(spec.index, variable)
        shape = tuple(len(ranges[axis]) for axis in left)
        axes = spec.axes[: len(shape)] if variable.matlab else spec.axes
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
        view = LinkView(spec.name, variable, ranges, labels, spec.conjugate)
        if "M" not in LINK_AXES[spec.name] and view.size("M") != 1:
            raise ValueError(
                f"for {spec.name}, {variable} has {view.size('M')} along M, but Bob has one "
                "antenna; pick it with an index"
            )
        return view

    def size(self, axis: str) -> int:
        """1 for an axis that the link does not have."""
        return len(self.ranges[self.labels.index(axis)]) if axis in self.labels else 1

    @property
    def entries(self) -> int:
        return math.prod(map(len, self.ranges))

    def read(self, start: int, stop: int) -> np.ndarray:
        """``(stop - start, rx, tx)``, or ``(1, rx, tx)`` for a link that the batch shares."""
        ranges = tuple(
            each[start:stop] if label == "B" and len(each) > 1 else each
            for label, each in zip(self.labels, self.ranges, strict=True)
        )
        array, target = self.variable.read(ranges), "B" + LINK_AXES[self.name]
        order = sorted(range(array.ndim), key=lambda axis: target.find(self.labels[axis]))
        count = array.shape[self.labels.index("B")] if "B" in self.labels else 1
        array = array.transpose(order).reshape(count, *map(self.size, target[1:]))
        return array.conj() if self.conjugate else array


def _select(index: Index, variable: Variable) -> tuple[tuple[range, ...], list[int]]:
    """The range that `index` takes along each axis, and the axes that it leaves."""
    entries = list(index) if ... in index else [*index, ...]
    missing = len(variable.shape) - (len(entries) - 1)
    if missing < 0:
        raise ValueError(f"the index has {len(entries) - 1} entries, too many for {variable}")
    at = entries.index(...)
    entries[at : at + 1] = [slice(None)] * missing
    ranges, left = [], []
    for axis, (entry, size) in enumerate(zip(entries, variable.shape, strict=True)):
        if isinstance(entry, slice):
            ranges.append(range(size)[entry])
            left.append(axis)
            if size and not ranges[-1]:
                raise ValueError(
                    f"the index takes nothing from axis {axis} of {variable}, which runs from 0 "
                    f"to {size - 1}"
                )
        elif isinstance(entry, int) and -size <= entry < size:
            ranges.append(range(entry % size, entry % size + 1))
        else:
            raise ValueError(
                f"the index {entry} is out of range for axis {axis} of {variable}; "
                f"count from 0 to {size - 1}"
            )
    return tuple(ranges), left
