"""The variables of `.npy` and `.npz` files. Nothing is ever unpickled."""

import math
import zipfile
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np

from .stored_array import StoredArray, content_of


def npy_variables(path: Path) -> list[StoredArray]:
    """List the one array of a `.npy` file, as a variable named after the file."""
    with path.open("rb") as file:
        shape, dtype = _header(file, path.stat().st_size)

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    again = f'numpy.savez("{path.stem}.npz", **numpy.load("{path}", allow_pickle=True).item())'
    advice = ""
    if dtype.hasobject:
        advice = f"if it is a dictionary and you trust it, save it again: {again}"
    return [
        StoredArray(
            path=path,
            name=path.stem,
            shape=shape,
            content=content_of(dtype),
            fetch=fetch,
            dtype=dtype,
            streams=True,
            advice=advice,
        )
    ]


def npz_variables(path: Path) -> list[StoredArray]:
    @cache
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def fetch(member: str, index: tuple[slice, ...]) -> np.ndarray:
        return load(member)[index]

    found = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    # A false size is caught by the limits, which give the clearer message.
                    shape, dtype = _header(file, math.inf)
                name, reader = member.filename.removesuffix(".npy"), partial(fetch, member.filename)
                found.append(
                    StoredArray(
                        path=path,
                        name=name,
                        shape=shape,
                        content=content_of(dtype),
                        fetch=reader,
                        dtype=dtype,
                    )
                )
    return found


def _header(file: IO[bytes], file_size: float) -> tuple[tuple[int, ...], np.dtype]:
    """Read the shape and dtype from a `.npy` header. Raise if the data exceeds `file_size`."""
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if not dtype.hasobject and file.tell() + math.prod(shape) * dtype.itemsize > file_size:
        raise EOFError(f"too short for the shape {shape}")
    return shape, dtype
