"""An array in a file, known by its declared shape until it is read."""

import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io.matlab import MatReadError

NUMBERS, TEXT, NOTHING = "numbers", "text", "nothing"
_READ_ERRORS = (
    OSError, EOFError, ValueError, TypeError, KeyError, IndexError, RuntimeError, OverflowError,
    SyntaxError, UnboundLocalError, ZeroDivisionError, struct.error,
    zipfile.BadZipFile, zlib.error, MatReadError,
)  # fmt: skip
_LOCKED = r"(?i)unable to lock|already open for (SWMR )?write"  # in HDF5's words
_DOUBLE = np.dtype(float)


class FileError(ValueError):
    """An error whose message already names the file and the fix, so `reading` lets it through."""


def _no_data(index: tuple[slice, ...]) -> np.ndarray:
    raise ValueError("it holds no array")


@dataclass(frozen=True, eq=False)
class StoredArray:
    """A variable in a file: what it declares, and a function that reads any part of it."""

    path: Path
    name: str
    shape: tuple[int, ...]  # as the file's author sees it
    content: str  # NUMBERS, TEXT, or what else it holds
    fetch: Callable[[tuple[slice, ...]], np.ndarray] = _no_data  # takes ascending slices
    dtype: np.dtype = _DOUBLE  # as declared
    streams: bool = False  # whether a part can be read without the whole
    matlab: bool = False  # MATLAB drops trailing axes of size 1
    stacked: bool = False  # whether its first axes are those of a cell, a struct array or a list
    octave: bool = False
    linked: Path | None = None  # another file that holds the data
    parts: tuple["StoredArray", ...] = ()  # what it was made of, such as a real and imaginary part
    advice: str = ""  # what to do about content that is not numbers
    untrimmed: "StoredArray | None" = None  # a text's table with its labels, named ``NAME.all``
    ambiguities: tuple[str, ...] = ()  # warnings about how it was read, given only if it is used

    def __str__(self) -> str:
        return f"{self.name} {self.shape} in {self.path}"

    def read(self, ranges: tuple[range, ...] | None = None) -> np.ndarray:
        """Read the entries at one range of indices per axis, or by default all of them."""
        ranges = ranges or tuple(range(size) for size in self.shape)
        rising = (each if each.step > 0 else each[::-1] for each in ranges)
        with reading(self.path, self.name):
            array = self.fetch(tuple(slice(each.start, each.stop, each.step) for each in rising))
        falling = tuple(axis for axis, each in enumerate(ranges) if each.step < 0)
        return np.flip(array, falling) if falling else np.asarray(array)

    @property
    def base_name(self) -> str:
        """The name in lower case, without the structs and groups that hold the variable."""
        return self.name.rpartition(".")[2].lower()

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def single(self) -> bool:
        """Whether it holds real or complex floats of single precision or less."""
        return self.dtype.kind in "fc" and self.dtype.itemsize <= (8 if self.is_complex else 4)


def noted(path: Path, name: str, value: object) -> StoredArray:
    """Return a file's attribute or metadata value as a variable. A number may be given as text."""
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    array = np.asarray(value)
    return StoredArray(
        path=path,
        name=name,
        shape=array.shape,
        content=content_of(array.dtype),
        fetch=array.__getitem__,
        dtype=array.dtype,
    )


def complex_from(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    joined = np.empty(np.shape(real), np.result_type(real, imag, np.complex64))
    joined.real, joined.imag = real, imag
    return joined


def content_of(dtype: np.dtype) -> str:
    """Return what an array of this dtype holds: `NUMBERS`, `TEXT`, or a phrase for messages."""
    kinds = {"O": "pickled objects", "b": "true/false values", "U": TEXT, "S": TEXT}
    return NUMBERS if dtype.kind in "iufc" else kinds.get(dtype.kind, "records")


@contextmanager
def reading(path: Path, name: str | None = None) -> Iterator[None]:
    """Turn the many errors of the file libraries into one that names the file."""
    try:
        yield
    except (FileError, PermissionError):
        raise
    except _READ_ERRORS as error:
        if isinstance(error, BlockingIOError) or re.search(_LOCKED, str(error)):
            raise FileError(
                f"{path} is open for writing in another program, which may not have written all of "
                "it yet; close it there, or read a copy"
            ) from None
        where = f" in {name}" if name else ""
        raise FileError(
            f"{path} is cut off or damaged{where} ({str(error)[:90]}); save or copy it again"
        ) from None
