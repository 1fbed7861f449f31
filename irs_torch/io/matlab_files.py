"""The variables of MATLAB v5 to v7 files."""

import struct
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import scipy.io

from ..memory import check_memory
from .variable import NUMBERS, TEXT, Variable, content_of, is_single

_HEADER_BYTES, _COMPRESSED = 128, 15


def matlab_variables(path: Path) -> list[Variable]:
    @cache
    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    def fetch(name: str, index: tuple[slice, ...]) -> np.ndarray:
        return load(name)[index]

    found: list[Variable] = []
    sizes = list(_stored_sizes(path))
    for (name, shape, kind), size in zip(
        scipy.io.whosmat(path, appendmat=False), sizes, strict=True
    ):
        if kind == "struct" and shape == (1, 1):
            # A struct's fields declare their shapes inside its data, so it is read now.
            try:
                check_memory("it", size, "save its fields as variables, or use -v7.3")
            except ValueError as error:
                kind = f"large struct: {error}"
            else:
                found += _fields(path, name, load(name))
                continue
        numeric = kind in ("double", "single") or kind.startswith(("int", "uint"))
        content = NUMBERS if numeric else TEXT if kind == "char" else f"a MATLAB {kind} array"
        found.append(
            Variable(
                path, name, shape, content, partial(fetch, name), kind == "single", matlab=True
            )
        )
    return found


def _fields(path: Path, name: str, value: object) -> Iterator[Variable]:
    array = np.asarray(value)
    if array.dtype.names and array.size == 1:
        for field in array.dtype.names:
            yield from _fields(path, f"{name}.{field}", array[field].item())
    else:
        content = (
            "a MATLAB cell, struct or sparse array"
            if array.dtype.hasobject
            else content_of(array.dtype)
        )
        yield Variable(
            path, name, array.shape, content, array.__getitem__, is_single(array.dtype), matlab=True
        )


def _stored_sizes(path: Path) -> Iterator[int]:
    """Each variable's size once inflated. SciPy tells neither this nor that a file is cut off."""
    end = path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES)[-2:] == b"IM" else ">II")
        if end < _HEADER_BYTES:
            raise EOFError("no header")
        while (start := file.tell() + tag.size) <= end:
            kind, size = tag.unpack(file.read(tag.size))
            if start + size > end:
                raise EOFError(f"{start + size - end} bytes or more are missing")
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size)
                yield tag.unpack(head.ljust(tag.size, b"\0"))[1]
            else:
                yield size
            file.seek(start + size)
