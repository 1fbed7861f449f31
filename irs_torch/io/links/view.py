"""A link as part of a variable, with its axes named."""

import itertools
import math
import shlex
from dataclasses import dataclass
from types import EllipsisType

import numpy as np

from ..formats.variable import Variable, complex_from
from .syntax import FILE_AXES, GROUP_AXES, Index, LinkSpec


@dataclass(frozen=True)
class LinkView:
    name: str
    variable: Variable
    ranges: tuple[range, ...]  # the indices taken along each of the variable's axes
    labels: str  # each axis's letter, or "." for one of size 1 that is dropped
    spec: LinkSpec
    times: Variable | complex | None = None

    @staticmethod
    def of(
        spec: LinkSpec, variable: Variable, times: Variable | complex | None = None
    ) -> "LinkView":
        ranges, left = select(spec.index, variable)
        shape = tuple(len(ranges[axis]) for axis in left)
        axes = spec.axes
        if spec.one_draw and len(axes) == len(shape) + 1:
            axes = axes.replace("B", "")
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
        view = LinkView(spec.name, variable, ranges, labels, spec, times)
        if "C" in spec.axes and (view.size("C") != 2 or variable.is_complex):
            raise ValueError(
                f"for {spec.name}, the axis C must be two real parts; check it in {variable}"
            )
        if isinstance(times, Variable):
            view.amplitude_axes(times)
        return view

    def option(self, more: str = "", labels: str | None = None) -> str:
        """The `--link` that gives this view, or one like it."""
        axes = [
            a
            for a, r in zip(labels or self.labels, self.ranges, strict=True)
            if a != "." and (a != "B" or len(r) > 1)
        ]
        index = ",".join(_written(entry) for entry in self.spec.index)
        text = f"{self.name}={self.variable.name}{f'[{index}]' * bool(index)}:{''.join(axes)}"
        return "--link " + shlex.quote(text + ":conj" * self.spec.conjugate + more)

    @property
    def sources(self) -> list[Variable]:
        """Every variable that it reads."""
        times = [self.times] if isinstance(self.times, Variable) else []
        return [self.variable, *self.variable.parts, *times]

    @property
    def is_real(self) -> bool:
        return "C" not in self.labels and not self.variable.is_complex

    @property
    def confirmed_real(self) -> bool:
        return self.spec.imag is not None

    def size(self, axis: str) -> int:
        """1 for an axis that the link does not have. K and M count all the users' or Eves' rows."""
        own = len(self.ranges[self.labels.index(axis)]) if axis in self.labels else 1
        return own * self.size(GROUP_AXES[axis]) if axis in GROUP_AXES else own

    @property
    def entries(self) -> int:
        return math.prod(map(len, self.ranges))

    def read(self, start: int, stop: int) -> np.ndarray:
        """``(stop - start, rx, tx)``, or ``(1, rx, tx)`` for a link that the batch shares."""
        ranges = tuple(
            each[start:stop] if label == "B" and len(each) > 1 else each
            for label, each in zip(self.labels, self.ranges, strict=True)
        )
        array = self.variable.read(ranges)
        if isinstance(self.times, Variable):
            array = array * self._amplitudes(self.times, start, stop)
        labels, target = self.labels, "B" + FILE_AXES[self.name]
        if "C" in labels:
            real, imag = np.split(array, 2, labels.index("C"))
            array = complex_from(real, imag)
        if self.times is not None and not isinstance(self.times, Variable):
            array = array * self.times
        nesting = "".join(GROUP_AXES.get(axis, "") + axis for axis in target)
        order = sorted(range(array.ndim), key=lambda axis: nesting.find(labels[axis]))
        count = array.shape[labels.index("B")] if "B" in labels else 1
        array = array.transpose(order).reshape(count, *map(self.size, target[1:]))
        return array.conj() if self.spec.conjugate else array

    def amplitude_axes(self, times: Variable) -> tuple[tuple[range, ...], dict[int, int]]:
        """The ranges that are taken of `times`, and for those that vary, the variable's axis."""
        taken, _ = select(self.spec.times_index, times)
        if not self.spec.times_index and times.shape == self.variable.shape:
            return self.ranges, {
                axis: axis for axis, each in enumerate(self.ranges) if len(each) > 1
            }
        spread = [axis for axis, each in enumerate(taken) if len(each) > 1]
        entries = [axis for axis, each in enumerate(self.ranges) if len(each) > 1]
        for axes in ([], [self.labels.find("B")] * ("B" in self.labels), entries):
            if [len(taken[axis]) for axis in spread] == [len(self.ranges[axis]) for axis in axes]:
                return taken, dict(zip(spread, axes, strict=True))
        raise ValueError(
            f"for {self.name}, {times} must hold one amplitude, one for each of the link's "
            f"{self.size('B')} draws, or one for each entry of {self.variable.name}; an index may "
            f"pick them, as in :times={times.name}[0]"
        )

    def _amplitudes(self, times: Variable, start: int, stop: int) -> np.ndarray:
        """Shaped to multiply the variable's entries for those draws."""
        taken, axes = self.amplitude_axes(times)
        ranges, shape = list(taken), [1] * len(self.ranges)
        for own, axis in axes.items():
            if self.labels[axis] == "B":
                ranges[own] = ranges[own][start:stop]
            shape[axis] = len(ranges[own])
        amplitudes = times.read(tuple(ranges)).reshape(shape)
        if np.iscomplexobj(amplitudes) or (amplitudes < 0).any():
            raise ValueError(
                f"for {self.name}, {times} must hold linear amplitudes, not dB: "
                "10 ** (gain in dB / 20)"
            )
        return amplitudes


def _written(entry: int | slice | EllipsisType) -> str:
    if isinstance(entry, slice):
        parts = (
            "" if each is None else str(each) for each in (entry.start, entry.stop, entry.step)
        )
        return ":".join(parts).removesuffix(":")
    return "..." if entry is ... else str(entry)


def select(index: Index, variable: Variable) -> tuple[tuple[range, ...], list[int]]:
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
