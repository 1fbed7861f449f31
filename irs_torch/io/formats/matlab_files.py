"""The variables of MATLAB v5 to v7 files."""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from ...common.memory import check_memory
from .containers import container_variables
from .stored_array import NUMBERS, TEXT, StoredArray, content_of, reading

_HEADER_BYTES, _PEEKED_BYTES = 128, 4096
_COMPRESSED, _OPAQUE, _COMPLEX = 15, 17, 0x800


def matlab_variables(path: Path) -> list[StoredArray]:
    @cache
    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    def fetch(name: str, index: tuple[slice, ...]) -> np.ndarray:
        return load(name)[index]

    found: list[StoredArray] = []
    for name, shape, kind, is_complex, size in _declarations(path):
        numeric = kind in ("double", "single") or kind.startswith(("int", "uint"))
        otherwise = TEXT if kind == "char" else f"a MATLAB {kind} array"
        content = NUMBERS if numeric else otherwise
        advice = ""
        if kind in ("struct", "cell"):
            # Their entries declare their shapes inside the data, so they are read now.
            try:
                check_memory("it", size, "save its parts as variables, or use -v7.3")
                with reading(path, name):
                    found += _unpacked(path, name, load(name))
                continue
            except ValueError as error:  # an error only if this variable is needed
                advice = str(error)
        reader = partial(fetch, name)
        dtype = np.result_type("f4" if kind == "single" else "f8", "c8" if is_complex else "f4")
        found.append(
            StoredArray(
                path=path,
                name=name,
                shape=shape,
                content=content,
                fetch=reader,
                dtype=dtype,
                matlab=True,
                advice=advice,
            )
        )
    return found


def _unpacked(path: Path, name: str, value: object) -> list[StoredArray]:
    """List the variables in a value that SciPy has loaded, going into its cells and structs."""
    if isinstance(value, MatlabOpaque | MatlabObject | MatlabFunction) or not isinstance(
        value, np.ndarray
    ):
        return [StoredArray(path, name, (), "a MATLAB object or sparse array")]
    if not value.dtype.hasobject:
        return [
            StoredArray(
                path=path,
                name=name,
                shape=value.shape,
                content=content_of(value.dtype),
                fetch=value.__getitem__,
                dtype=value.dtype,
                matlab=True,
            )
        ]
    entries = [
        [each for field in value.dtype.names for each in _unpacked(path, f".{field}", entry[field])]
        if value.dtype.names
        else _unpacked(path, "", entry)
        for entry in value.flat
    ]
    return container_variables(path, name, value.shape, entries)


def _declarations(path: Path) -> Iterator[tuple[str, tuple[int, ...], str, bool, int]]:
    """Yield each variable's name, shape and class, whether it is complex, and its inflated size.

    SciPy gets one variable at a time, since its listing fails at an object such as a `string`, and
    tells neither the size nor that a file is cut off.
    """
    end = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        tag = struct.Struct("<II" if header[-2:] == b"IM" else ">II")
        if end < _HEADER_BYTES:
            raise EOFError("no header")
        while (start := file.tell() + tag.size) <= end:
            head = file.read(_PEEKED_BYTES)
            kind, size = tag.unpack_from(head)
            if start + size > end:
                raise EOFError(f"{start + size - end} bytes or more are missing")
            head = head[: tag.size + size]
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head[tag.size :], _PEEKED_BYTES)
            head = head if len(head) >= 3 * tag.size else head.ljust(3 * tag.size, b"\0")
            flags = tag.unpack_from(head, 2 * tag.size)[0]
            if flags & 0xFF == _OPAQUE:
                name, _, kind_name = _texts(head[3 * tag.size :], tag)
                yield name, (), kind_name, False, 0
            else:
                name, shape, kind_name = scipy.io.whosmat(io.BytesIO(header + head))[0]
                if name != "__function_workspace__":  # where MATLAB keeps its objects' data
                    yield name, shape, kind_name, bool(flags & _COMPLEX), tag.unpack_from(head)[1]
            file.seek(start + size)


def _texts(data: bytes, tag: struct.Struct) -> Iterator[str]:
    """Yield the three strings that begin a MATLAB object: its name, type system and class.

    A string of up to 4 bytes is packed into its tag.
    """
    for _ in range(3):
        kind, size = tag.unpack_from(data.ljust(tag.size, b"\0"))
        first, size = (4, kind >> 16) if kind >> 16 else (tag.size, size)
        yield data[first : first + size].decode(errors="replace")
        data = data[-(-(first + size) // 8) * 8 :]
