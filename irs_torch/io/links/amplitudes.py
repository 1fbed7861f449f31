"""The amplitudes of ``:times=VARIABLE``, and the axes of a link that they run along."""

import itertools
from typing import NamedTuple

import numpy as np

from ..formats.stored_array import StoredArray
from .indexing import Ranges, select, written
from .syntax import LinkSpec

# Besides the batch, the axes that amplitudes may run along, and what one entry is called.
_OWNERS = {"U": "user", "E": "Eve", "S": "surface", "K": "row", "M": "row"}


class Amplitudes(NamedTuple):
    """The part of a variable that multiplies a link, with its axes matched to the link's."""

    variable: StoredArray
    ranges: Ranges
    axes: dict[int, int]  # from each of its axes longer than 1 to the link's matching axis
    ambiguity: str | None = None

    @staticmethod
    def of(
        spec: LinkSpec, times: StoredArray, link: StoredArray, ranges: Ranges, labels: str
    ) -> "Amplitudes":
        """Match the axes of `times` to those of `link`, by the letters given or else by length.

        `ranges` and `labels` are those of the link's variable. If several matches fit, the
        likeliest is taken, and `ambiguity` holds a warning.
        """
        varying = [axis for axis, each in enumerate(ranges) if len(each) > 1]
        if not spec.times_index and spec.times_axes is None and times.shape == link.shape:
            return Amplitudes(times, ranges, {axis: axis for axis in varying})
        taken, _ = select(spec.times_index, times)
        own = [axis for axis, each in enumerate(taken) if len(each) > 1]
        lengths = [len(taken[axis]) for axis in own]
        readings = [
            axes
            for axes in _candidates(spec.times_axes, labels, varying)
            if [len(ranges[axis]) for axis in axes] == lengths
        ]
        if not readings:
            raise ValueError(
                f"for {spec.name}, {times} must hold one amplitude, one for each of the link's "
                f"draws, users, Eves or surfaces, or one for each entry of {link.name}; an index "
                f"may pick them, as in :times={times.name}[0], and letters name their axes, as in "
                f":times={times.name}:BU"
            )
        letters = list(dict.fromkeys("".join(labels[axis] for axis in each) for each in readings))
        ambiguity = None
        if len(letters) > 1:
            option = f":times={times.name}{written(spec.times_index)}"
            owner = _OWNERS.get(letters[1], "other entry")
            ambiguity = (
                f"for {spec.name}, {times} was read along the axes {letters[0]}, but it also fits "
                f"as an amplitude for each {owner}. For that write {option}:{letters[1]}; "
                f"{option}:{letters[0]} confirms this reading"
            )
        return Amplitudes(times, taken, dict(zip(own, readings[0], strict=True)), ambiguity)

    def read(self, name: str, ndim: int, draws: dict[int, slice]) -> np.ndarray:
        """Read the amplitudes, shaped to broadcast against the `ndim` axes of the link `name`.

        `draws` gives the slice that is being read along the link's batch axis, if any.
        """
        ranges, shape = list(self.ranges), [1] * ndim
        for own, axis in self.axes.items():
            ranges[own] = ranges[own][draws.get(axis, slice(None))]
            shape[axis] = len(ranges[own])
        amplitudes = self.variable.read(tuple(ranges))
        if np.iscomplexobj(amplitudes) or (amplitudes < 0).any():
            raise ValueError(
                f"for {name}, {self.variable} must hold linear amplitudes, not dB: "
                "10 ** (gain in dB / 20)"
            )
        order = sorted(range(amplitudes.ndim), key=lambda own: self.axes.get(own, -1))
        return amplitudes.transpose(order).reshape(shape)


def _candidates(letters: str | None, labels: str, varying: list[int]) -> list[list[int]]:
    """Return each list of the link's axes that the amplitudes may run along, likeliest first."""
    if letters is not None:
        left, named = list(varying), []
        for letter in letters:
            axis = next((axis for axis in left if labels[axis] == letter), None)
            if axis is not None:
                left.remove(axis)
                named.append(axis)
        return [named]
    draws = [axis for axis in varying if labels[axis] == "B"]
    owners = [axis for axis in varying if labels[axis] in _OWNERS]
    mixed = (itertools.permutations(sorted(draws + owners), count) for count in (1, 2, 3))
    return [[], draws, varying, *map(list, itertools.chain.from_iterable(mixed))]
