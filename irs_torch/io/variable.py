"""An array in a file, known by its declared shape until it is read."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io.matlab import MatReadError

NUMBERS, TEXT = "numbers", "text"
_READ_ERRORS = (
    OSError, EOFError, ValueError, TypeError, KeyError, IndexError, RuntimeError, OverflowError,
    SyntaxError, UnboundLocalError, ZeroDivisionError, zipfile.BadZipFile, zlib.error, MatReadError,
)  # fmt: skip


class FileError(ValueError):
    """Names the file and the fix already."""


@dataclass(frozen=True)
class Variable:
    path: Path
    name: str
    shape: tuple[int, ...]  # as the file's author sees it
    content: str  # NUMBERS, TEXT, or what else it holds
    fetch: Callable[[tuple[slice, ...]], np.ndarray]  # takes ascending slices
    single: bool = False
    streams: bool = False  # whether a part can be read without the whole
    matlab: bool = False  # MATLAB drops trailing axes of size 1

    def __str__(self) -> str:
        return f"{self.name} {self.shape} in {self.path}"

    def read(self, ranges: tuple[range, ...] | None = None) -> np.ndarray:
        """The entries at one range of indices per axis; everything by default."""
        ranges = ranges or tuple(range(size) for size in self.shape)
        rising = (each if each.step > 0 else each[::-1] for each in ranges)
        with reading(self.path, self.name):
            array = self.fetch(tuple(slice(each.start, each.stop, each.step) for each in rising))
        falling = tuple(axis for axis, each in enumerate(ranges) if each.step < 0)
        return np.flip(array, falling) if falling else np.asarray(array)


def content_of(dtype: np.dtype) -> str:
    kinds = {"O": "pickled objects", "b": "true/false values", "U": TEXT, "S": TEXT}
    return NUMBERS if dtype.kind in "iufc" else kinds.get(dtype.kind, "records")


def is_single(dtype: np.dtype) -> bool:
    return dtype.kind in "fc" and dtype.itemsize <= (8 if dtype.kind == "c" else 4)


@contextmanager
def reading(path: Path, name: str | None = None) -> Iterator[None]:
    """Turn the many errors of the file libraries into one that names the file."""
    try:
        yield
    except (FileError, PermissionError):
        raise
    except _READ_ERRORS as error:
        where = f" in {name}" if name else ""
        raise FileError(
            f"{path} is cut off or damaged{where} ({str(error)[:90]}); save or copy it again"
        ) from None
