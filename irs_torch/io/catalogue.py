"""The variables of one or several files, looked up by name."""

from collections.abc import Iterable
from pathlib import Path

from ..files import PathLike, existing_file
from .hdf5_files import hdf5_variables
from .matlab_files import matlab_variables
from .numpy_files import npy_variables, npz_variables
from .variable import NUMBERS, TEXT, FileError, Variable, reading

CHANNELS_FORMAT, RESULT_FORMAT, SWEEP_FORMAT = (
    "irs_torch.channels",
    "irs_torch.result",
    "irs_torch.sweep",
)
FORMAT_VERSIONS = {CHANNELS_FORMAT: 1, RESULT_FORMAT: 1, SWEEP_FORMAT: 1}

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = {
    "npy": (".npy",),
    "npz": (".npz",),
    "MATLAB": (".mat",),
    "HDF5": (".h5", ".hdf5", ".mat"),
}
_NAMES_SHOWN = 12


class Catalogue:
    def __init__(self, paths: Iterable[PathLike]) -> None:
        self.paths = [existing_file(path) for path in paths]
        if not self.paths:
            raise ValueError("give at least one channel file")
        self.variables: list[Variable] = []
        self.formats: list[str | None] = []
        for path in dict.fromkeys(self.paths):
            found = _variables(path)
            self.variables += found
            self.formats.append(_own_format(path, {each.name: each for each in found}))

    def __str__(self) -> str:
        return ", ".join(map(str, self.paths))

    def find(self, name: str) -> Variable | None:
        """An exact name wins over one that differs in case. ``file.name`` picks among files."""
        name = name.strip("/").replace("/", ".")
        for fold in (str, str.casefold):
            matches = [each for each in self.variables if fold(each.name) == fold(name)] or [
                each
                for each in self.variables
                if fold(f"{each.path.stem}.{each.name}") == fold(name)
            ]
            if len(matches) > 1:
                raise ValueError(
                    f"{name} could be {' or '.join(map(str, matches))}; pick one with --link, "
                    f"by its exact name or as in {matches[0].path.stem}.{matches[0].name}"
                )
            if matches:
                return matches[0]
        return None

    def numbers(self, name: str, fix: str) -> Variable:
        """The numeric variable `name`, or an error that ends with `fix`."""
        variable = self.find(name)
        if variable is None:
            shown = [f"{each.name} {each.shape}" for each in self.variables[:_NAMES_SHOWN]]
            more = ", ..." if len(self.variables) > _NAMES_SHOWN else ""
            raise ValueError(
                f"there is no variable {name} in {self}, only {', '.join(shown) or 'none'}"
                f"{more}; {fix}"
            )
        if variable.content != NUMBERS:
            raise ValueError(
                f"{variable.name} in {variable.path} holds {variable.content}, not numbers; "
                "save it as a plain numeric array"
            )
        return variable


def check_version(path: Path, kind: str, version: float) -> None:
    if not version <= FORMAT_VERSIONS[kind]:
        raise FileError(
            f"{path} has format version {version:g}, newer than this release's "
            f"{FORMAT_VERSIONS[kind]}; upgrade irs_torch"
        )


def _variables(path: Path) -> list[Variable]:
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise ValueError(f"{path} is empty; save or copy it again")
    if head.startswith(b"\x93NUMPY"):
        kind = "npy"
    elif head.startswith(b"PK"):
        kind = "npz"
    elif _HDF5_SIGNATURE in (head[:8], head[512:520]) or head.startswith(b"MATLAB 7.3"):
        kind = "HDF5"
    elif head.startswith(b"MATLAB") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        kind = "MATLAB"
    else:
        raise ValueError(
            f"{path} is not a MATLAB, NumPy or HDF5 file; save it with numpy.savez, or with "
            "save('-v7', ...) in MATLAB or Octave"
        )
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES[kind] and any(suffix in each for each in _SUFFIXES.values()):
        raise ValueError(f"{path} holds {kind} data; rename it to end in {_SUFFIXES[kind][0]}")
    with reading(path):
        if kind == "HDF5":
            return hdf5_variables(path, matlab=head.startswith(b"MATLAB"))
        return {"npy": npy_variables, "npz": npz_variables, "MATLAB": matlab_variables}[kind](path)


def _own_format(path: Path, variables: dict[str, Variable]) -> str | None:
    """Which of this package's formats the file is in, if any."""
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
