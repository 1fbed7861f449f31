"""Taking part of a variable, and joining several variables into one."""

import dataclasses
from collections.abc import Sequence
from functools import cache
from types import EllipsisType
from typing import Any

import numpy as np

from ..formats.stored_array import StoredArray
from .syntax import Index

Ranges = tuple[range, ...]  # the indices taken along each of a variable's axes


def select(index: Index, variable: StoredArray) -> tuple[Ranges, list[int]]:
    """Return the range that `index` takes along each axis, and the axes that it does not drop."""
    entries = [entry for entry in index if entry is not None]
    if ... not in entries:
        entries.append(...)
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


def written(index: Index) -> str:
    """Return an index as text for `--link`, with its brackets, or "" if it is empty."""
    return f"[{','.join(map(_written_entry, index))}]" if index else ""


def _written_entry(entry: int | slice | EllipsisType | None) -> str:
    if isinstance(entry, slice):
        ends = entry.start, entry.stop, entry.step
        return ":".join("" if each is None else str(each) for each in ends).removesuffix(":")
    return "..." if entry is ... else str(entry)


def indexed(variable: StoredArray, index: Index) -> StoredArray:
    """Return the part of `variable` that `index` takes, as a variable of its own."""
    ranges, _ = select(index, variable)
    shape = np.broadcast_to(0, variable.shape)[index].shape
    load = cache(lambda: variable.read(ranges).reshape(shape))
    name = variable.name + written(index)
    return _made_of([variable], name, shape=shape, fetch=lambda part: load()[part], streams=False)


def stacked(members: Sequence[StoredArray], name: str) -> StoredArray:
    """Return one variable that stacks `members` along a new first axis."""
    first = members[0]
    for other in members:
        if other.shape != first.shape:
            raise ValueError(f"{first} and {other} cannot stack; give variables of one shape")

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([each.fetch(index[1:]) for each in members[index[0]]])

    streams = all(each.streams for each in members)
    return _made_of(members, name, shape=(len(members), *first.shape), fetch=fetch, streams=streams)


def concatenated(members: Sequence[StoredArray], name: str, axis: int) -> StoredArray:
    """Return one variable that joins `members` along `axis`, the only one in which they differ."""
    shape = list(members[0].shape)
    shape[axis] = sum(each.shape[axis] for each in members)
    load = cache(lambda: np.concatenate([each.read() for each in members], axis))
    return _made_of(
        members, name, shape=tuple(shape), fetch=lambda part: load()[part], streams=False
    )


def _made_of(members: Sequence[StoredArray], name: str, **changes: Any) -> StoredArray:
    """Return a copy of the first member with `changes`, and with all members as its `parts`."""
    return dataclasses.replace(
        members[0],
        name=name,
        dtype=np.result_type(*(each.dtype for each in members)),
        parts=tuple(part for each in members for part in (each, *each.parts)),
        untrimmed=None,
        **changes,
    )
