"""Summaries of the variables in channel files, for `irs-torch inspect`."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..common.files import PathLike
from ..common.memory import check_memory
from .formats.stored_array import NUMBERS, StoredArray
from .links.catalogue import Catalogue

_ENTRIES_READ = 2**22


class Entry(NamedTuple):
    """The summary of one variable."""

    variable: StoredArray
    content: str
    gain_db: float | None = None  # the mean of |entry|² over the finite entries
    remark: str = ""


def describe(paths: Iterable[PathLike]) -> Iterator[Entry]:
    """Yield a summary of each variable in the files. A large one's gain comes from a part of it."""
    for variable in Catalogue.of(paths).variables:
        if variable.content != NUMBERS or 0 in variable.shape:
            yield Entry(variable, variable.content, remark=variable.advice)
            continue
        if not variable.streams:
            try:
                check_memory("it", 16 * math.prod(variable.shape), "not read")
            except ValueError as error:
                yield Entry(variable, NUMBERS, remark=str(error))
                continue
        corner = list(variable.shape)
        while math.prod(corner) > _ENTRIES_READ:
            corner[corner.index(max(corner))] //= 2
        array = variable.read(tuple(map(range, corner)))
        sizes = np.abs(array[np.isfinite(array)].astype(complex))
        whole = variable.untrimmed or variable
        remarks = {
            f"value {array.flat[0]:.6g}": array.size == 1,
            f"{array.size - sizes.size} not finite": sizes.size < array.size,
            "entries stacked": variable.stacked,
            f"without the labels of {variable.name}.all": whole.shape != variable.shape,
            "gain from a part": tuple(corner) != variable.shape,
        }
        with np.errstate(divide="ignore", over="ignore"):
            gain = float(10 * np.log10(np.mean(sizes**2))) if sizes.size else None
        yield Entry(variable, array.dtype.name, gain, ", ".join(filter(remarks.get, remarks)))
