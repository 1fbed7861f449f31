"""Cell arrays, struct arrays and lists, as variables.

Entries of one shape stack into one variable, with the container's axes first. Any others become
a variable each, such as ``links.0``.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from .stored_array import NOTHING, NUMBERS, TEXT, StoredArray

CELLS = "unlike entries"


def container_variables(
    path: Path, name: str, shape: tuple[int, ...], entries: Sequence[list[StoredArray]]
) -> list[StoredArray]:
    """Return the variables of a cell array, a struct array or a list, stacked where they agree.

    `entries` holds each entry's variables, in C order. Their names are what follows `name`: "" or
    ".field".
    """
    lead = tuple(size for size in shape if size != 1)
    by_suffix: dict[str, dict[int, StoredArray]] = {}
    for place, variables in enumerate(entries):
        for each in variables:
            by_suffix.setdefault(each.name, {})[place] = each
    found, apart = [], []
    for suffix, places in by_suffix.items():
        members = list(places.values())
        first = members[0]
        alike = all((each.shape, each.content) == (first.shape, first.content) for each in members)
        if len(members) == len(entries) and alike:
            stack = partial(_fetch, np.array(members).reshape(lead))
            dtype = np.result_type(
                *{each.dtype for each in members if each.content == NUMBERS} or [float]
            )
            whole = dataclasses.replace(first, shape=lead + first.shape, fetch=stack, dtype=dtype)
            found.append(dataclasses.replace(whole, name=name + suffix, stacked=bool(lead)))
        else:
            for place, each in places.items():
                numbers = "".join(f".{k}" for k in np.unravel_index(place, lead))
                apart.append(dataclasses.replace(each, name=name + numbers + suffix))
    if apart or not found:
        advice = f"pick one, as in {name}[0]" if apart else ""
        found.append(StoredArray(path, name, shape, CELLS if apart else NOTHING, advice=advice))
    return found + apart


def _fetch(members: np.ndarray, index: tuple[slice, ...]) -> np.ndarray:
    """Read a part of stacked `members`. The first slices pick members, and the rest index each."""
    chosen, rest = np.asarray(members[index[: members.ndim]]), index[members.ndim :]
    first = members.flat[0]
    if first.content == TEXT:
        return np.array(["".join(each.read().ravel()) for each in chosen.flat])
    if first.content != NUMBERS:
        return np.empty(chosen.shape)
    arrays = [each.fetch(rest) for each in chosen.flat]
    tail = [len(range(size)[part]) for size, part in zip(first.shape, rest, strict=True)]
    return np.array(arrays).reshape((*chosen.shape, *tail))
