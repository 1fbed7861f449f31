"""The variables of HDF5 files, MATLAB v7.3 among them."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from .variable import NUMBERS, TEXT, FileError, Variable, content_of, is_single

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


def hdf5_variables(path: Path, matlab: bool) -> list[Variable]:
    """Groups, which is how MATLAB stores structs, join their members' names with a dot."""
    datasets: dict[str, h5py.Dataset] = {}

    def collect(key: str, node: object) -> None:
        if isinstance(node, h5py.Dataset) and not key.startswith("#"):
            datasets[key] = node

    with h5py.File(path, "r") as file:
        file.visititems(collect)
        matlab = matlab or any("MATLAB_class" in node.attrs for node in datasets.values())
        if path.suffix.lower() == ".mat" and not matlab:
            raise FileError(
                f"{path} is plain HDF5, not a MATLAB file, so its axis order is unknown; "
                "rename it to .h5, or save it with -v7 or -v7.3"
            )
        return [_variable(path, key, node, matlab) for key, node in datasets.items()]


def _variable(path: Path, key: str, node: h5py.Dataset, matlab: bool) -> Variable:
    parts = next(
        (pair for pair in _COMPLEX_FIELDS if set(pair) == set(node.dtype.names or ())), None
    )
    dtype = node.dtype[parts[0]] if parts else node.dtype
    kind = node.attrs.get("MATLAB_class", "double")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    content = content_of(dtype)
    if kind == "char" or h5py.check_string_dtype(dtype):
        content = TEXT
    elif node.shape is None or node.attrs.get("MATLAB_empty"):
        content = "nothing"
    elif node.external or node.is_virtual:
        content = "a link to another file"  # a missing target would read as zeros
    elif dtype.hasobject or (content == NUMBERS and kind[:3] not in ("dou", "sin", "int", "uin")):
        content = f"a MATLAB {kind} array" if matlab else "ragged data"
    shape = (node.shape or ())[:: -1 if matlab else 1]
    fetch = partial(_fetch, path, key, parts, matlab, content == TEXT)
    return Variable(
        path, key.replace("/", "."), shape, content, fetch, is_single(dtype), True, matlab
    )


def _fetch(
    path: Path,
    key: str,
    parts: tuple[str, str] | None,
    matlab: bool,
    text: bool,
    index: tuple[slice, ...],
) -> np.ndarray:
    with h5py.File(path, "r") as file:
        array = np.asarray(file[key][index[::-1] if matlab else index])
    if text:
        return np.array(array.tobytes().decode("utf-16-le") if matlab else array.item().decode())
    if parts:
        pairs, array = array, np.empty(array.shape, np.result_type(array[parts[0]], np.complex64))
        array.real, array.imag = pairs[parts[0]], pairs[parts[1]]
    return array.T if matlab else array
