"""The variables of one or several files, looked up by name."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ...common.checks import warn
from ...common.files import PathLike, existing_file
from ..formats.detection import read_variables
from ..formats.stored_array import NUMBERS, TEXT, FileError, StoredArray, complex_from, reading

CHANNELS_FORMAT = "irs_torch.channels"
RESULT_FORMAT = "irs_torch.result"
SWEEP_FORMAT = "irs_torch.sweep"
FORMAT_VERSIONS = {CHANNELS_FORMAT: 3, RESULT_FORMAT: 3, SWEEP_FORMAT: 1}
_REAL_SUFFIXES, _IMAGINARY_SUFFIXES = ("", "_re", "_real"), ("_im", "_imag")
_NAMES_SHOWN = 12


class AmbiguousName(ValueError):
    """The error for a name that matches several variables. `paths` are their files."""

    def __init__(self, name: str, matches: list[StoredArray]) -> None:
        self.paths = list(dict.fromkeys(each.path for each in matches))
        stacking = ""
        if len(self.paths) > 1:
            stacking = ". Files of a draw each must hold the same variables"
        super().__init__(
            f"{name} could be {' or '.join(map(str, matches[:3]))}; pick one with --link, by its "
            f"exact name or as in {matches[0].path.stem}.{matches[0].name}{stacking}"
        )


class Catalogue:
    """The variables of some files, and for each file which of our formats it has, if any."""

    def __init__(self, files: Mapping[Path, list[StoredArray]]) -> None:
        self.files, self.paths = files, list(files)
        self.variables = [each for found in files.values() for each in found]
        self.formats = [
            _own_format(path, {each.name: each for each in found}) for path, found in files.items()
        ]

    @staticmethod
    def of(paths: Iterable[PathLike]) -> "Catalogue":
        """List the variables of the files at `paths`. A file given twice is read once."""
        found = Counter(existing_file(path) for path in paths)
        for path in (path for path, times in found.items() if times > 1):
            warn(f"{path} is given {found[path]} times, and is read once")
        if not found:
            raise ValueError("give at least one channel file")
        return Catalogue({path: read_variables(path) for path in found})

    def __str__(self) -> str:
        return ", ".join(map(str, self.paths))

    def find(self, name: str) -> StoredArray | None:
        """Return the variable called `name` or None, and raise if there are several.

        An exact name wins over one that differs in case. ``file.name`` picks among files.
        """
        name = name.strip("/").replace("/", ".")
        spellings: list[Callable[[StoredArray], str]] = [
            lambda each: each.name,
            lambda each: f"{each.path.stem}.{each.name}",
        ]
        for fold in (str, str.casefold):
            for spelling in spellings:
                matches = [each for each in self.variables if fold(spelling(each)) == fold(name)]
                if len(matches) > 1:
                    raise AmbiguousName(name, matches)
                if matches:
                    return matches[0]
        if name.endswith(".value"):  # where Octave keeps each variable's data
            found = self.find(name.replace(".value", ""))
            return found if found and found.octave else None
        if name.endswith(".all") and (table := self.find(name.removesuffix(".all"))):
            return table.untrimmed
        return None

    def find_beside(self, prefix: str, name: str) -> StoredArray | None:
        """Look for `name` at the top of a file, and then under the links' `prefix`."""
        return self.find(name) or self.find(prefix + name)

    def find_paired(self, name: str) -> StoredArray | None:
        """Look for `name`, and join it with any imaginary part, marked by ``_im`` or ``_imag``."""
        real = next(filter(None, (self.find(name + each) for each in _REAL_SUFFIXES)), None)
        imag = next(filter(None, (self.find(name + each) for each in _IMAGINARY_SUFFIXES)), None)
        if real is None or imag is None or real.content != NUMBERS or real.is_complex:
            return self.find(name)
        return dataclasses.replace(paired(real, self.numbers(imag.name, "", imag)), name=name)

    def numbers(self, name: str, fix: str, found: StoredArray | None = None) -> StoredArray:
        """Return the variable `name`, or `found` if that is given, and raise unless it is numeric.

        The error for a missing variable ends with `fix`.
        """
        variable = found or self.find(name)
        if variable is None:
            for each in self.variables:
                if each.advice and (
                    len(self.files[each.path]) == 1 or name.startswith(f"{each.name}.")
                ):
                    return self.numbers(each.name, fix, each)
            shown = [f"{each.name} {each.shape}" for each in self.variables[:_NAMES_SHOWN]]
            more = ", ..." if len(self.variables) > _NAMES_SHOWN else ""
            raise ValueError(
                f"there is no variable {name} in {self}, only {', '.join(shown) or 'none'}"
                f"{more}; {fix}"
            )
        if variable.content != NUMBERS:
            raise ValueError(
                f"{variable.name} in {variable.path} holds {variable.content}, not numbers; "
                + (variable.advice or "save it as a plain numeric array")
            )
        return variable


def paired(real: StoredArray, imag: StoredArray) -> StoredArray:
    """Return one complex variable made of a real and an imaginary part."""
    if real.shape != imag.shape or real.is_complex or imag.is_complex:
        raise ValueError(
            f"{real} and {imag} must be real and of one shape to be a link's two parts; map the "
            "link with --link, and :imag=VARIABLE or :imag=none"
        )
    return dataclasses.replace(
        real,
        fetch=partial(_joined, real, imag),
        dtype=np.result_type(real.dtype, imag.dtype, np.complex64),
        streams=real.streams and imag.streams,
        parts=(real, imag, *real.parts, *imag.parts),
    )


def _joined(real: StoredArray, imag: StoredArray, index: tuple[slice, ...]) -> np.ndarray:
    return complex_from(real.fetch(index), imag.fetch(index))


def check_version(path: Path, kind: str, version: float) -> None:
    """Raise if the file's format version is newer than this release can read."""
    if not version <= FORMAT_VERSIONS[kind]:
        raise FileError(
            f"{path} has format version {version:g}, newer than this release's "
            f"{FORMAT_VERSIONS[kind]}; upgrade irs_torch"
        )


def _own_format(path: Path, variables: dict[str, StoredArray]) -> str | None:
    """Return which of this package's formats the file is in, or None. Raise if it is too new."""
    marker, version = variables.get("format"), variables.get("format_version")
    if not (
        marker and version and marker.content == TEXT and sum(marker.shape + version.shape) < 99
    ):
        return None
    kind = "".join(map(str, marker.read().ravel()))
    if kind not in FORMAT_VERSIONS:
        return None
    with reading(path, version.name):
        check_version(path, kind, float(version.read().item()))
    return kind
