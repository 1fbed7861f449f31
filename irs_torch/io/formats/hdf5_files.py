"""The variables of HDF5 files, those of MATLAB v7.3 and of Octave among them."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...model.fields import POWERS
from ...model.receivers import RECEIVER_OPTIONS
from .containers import container_variables
from .stored_array import (
    NOTHING,
    NUMBERS,
    TEXT,
    FileError,
    StoredArray,
    complex_from,
    content_of,
    noted,
)

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_OCTAVE_MARK = "OCTAVE_NEW_FORMAT"
_NUMERIC_CLASS = re.compile(r"double|single|u?int\d+")


def hdf5_variables(path: Path, matlab: bool) -> list[StoredArray]:
    """List the variables of an HDF5 file.

    A member of a group, which is how MATLAB stores a struct, is named ``group.member``.
    """
    with h5py.File(path, "r") as file:
        matlab = matlab or bool(
            file.visititems(lambda _, node: "MATLAB_class" in node.attrs or None)
        )
        found = _Walk(path, file, matlab).members(file, "", "", ())
    if path.suffix.lower() == ".mat" and not (matlab or any(each.matlab for each in found)):
        raise FileError(
            f"{path} is plain HDF5, not a MATLAB file, so its axis order is unknown; "
            "rename it to .h5, or save it with -v7 or -v7.3"
        )
    return found


class _Walk:
    """A walk through an HDF5 file that lists its variables, following soft and external links.

    In each method, `key` is the path or reference by which to open the node again. `above` holds
    the ids of its ancestors, to break cycles.
    """

    def __init__(self, path: Path, file: h5py.File, matlab: bool) -> None:
        self.path, self.file, self.matlab = path, file, matlab

    def members(
        self, group: h5py.Group, prefix: str, key: Any, above: tuple[Any, ...]
    ) -> list[StoredArray]:
        """List the variables in a group, and its attributes that are powers or receiver options."""
        found = []
        for member in (each for each in group if not each.startswith("#")):
            try:
                node = group[member]
            except (KeyError, OSError, RuntimeError):
                link = group.get(member, getlink=True)
                target = getattr(link, "filename", None) or getattr(link, "path", "nothing")
                advice = f"put {target} where the link expects it, or save the data in this file"
                found.append(
                    StoredArray(self.path, prefix + member, (), "a broken link", advice=advice)
                )
            else:
                place = f"{key}/{member}" if isinstance(key, str) else node.ref
                found += self.node(node, prefix + member, place, (*above, group.id))
        for name in (each for each in group.attrs if each.lower() in (*POWERS, *RECEIVER_OPTIONS)):
            if name not in group:
                found.append(noted(self.path, prefix + name, group.attrs[name]))
        return found

    def node(self, node: Any, name: str, key: Any, above: tuple[Any, ...]) -> list[StoredArray]:
        """List the variables in one node, which may be a group, a cell array or a dataset."""
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        if node.id in above or isinstance(node, h5py.Datatype):
            return []
        if isinstance(node, h5py.Group):
            if _OCTAVE_MARK in node.attrs and "value" in node:
                return self.octave(node, name, key, above)
            if kind not in ("", "struct"):
                kind = "sparse" if "MATLAB_sparse" in node.attrs else kind
                return [StoredArray(self.path, name, (), f"a MATLAB {kind} array")]
            return self.members(node, f"{name}.", key, above)
        # A cell array, or one field of a struct array.
        if self.matlab and node.shape and h5py.check_ref_dtype(node.dtype):
            references = node[()].T
            entries = [
                self.node(self.file[each], "", each, (*above, node.id)) for each in references.flat
            ]
            return container_variables(self.path, name, references.shape, entries)
        return [self.dataset(node, name, key, kind or "double", self.matlab)]

    def octave(
        self, group: h5py.Group, name: str, key: str, above: tuple[Any, ...]
    ) -> list[StoredArray]:
        """List the variables in what Octave saves for one: a group of a `type` and a `value`."""
        value, key, above = group["value"], f"{key}/value", (*above, group.id)
        kind = group["type"][()].decode(errors="replace")
        if isinstance(value, h5py.Dataset):
            numeric = kind.endswith(("matrix", "scalar")) and not kind.startswith(("bool", "null"))
            if "OCTAVE_EMPTY_MATRIX" in group.attrs:
                return [StoredArray(self.path, name, (), NOTHING, matlab=True)]
            if not numeric or "diagonal" in kind:
                return [StoredArray(self.path, name, (), f"an Octave {kind}", matlab=True)]
            return [replace(self.dataset(value, name, key, "double", True), octave=True)]
        if kind in ("scalar struct", "struct"):
            return self.members(value, f"{name}.", key, above)
        if kind != "cell":
            return [StoredArray(self.path, name, (), f"an Octave {kind}", matlab=True)]
        shape = tuple(map(int, value["dims"][()][::-1]))
        numbered = sorted(
            (each for each in value if each != "dims"), key=lambda each: int(each[1:])
        )
        order = np.array(numbered).reshape(shape, order="F").flat
        entries = [self.node(value[each], "", f"{key}/{each}", above) for each in map(str, order)]
        return container_variables(self.path, name, shape, entries)

    def dataset(
        self, node: h5py.Dataset, name: str, key: Any, kind: str, reverse: bool
    ) -> StoredArray:
        """Return a dataset of MATLAB class `kind` as a variable. `reverse` reverses its axes."""
        fields = set(node.dtype.names or ())
        parts = next((pair for pair in _COMPLEX_FIELDS if set(pair) == fields), None)
        dtype = node.dtype[parts[0]] if parts else node.dtype
        content = content_of(dtype)
        if kind == "char" or h5py.check_string_dtype(dtype):
            content = TEXT
        elif node.shape is None or node.attrs.get("MATLAB_empty"):
            content = NOTHING
        elif node.external or node.is_virtual:
            content = "data kept in another file"  # a missing one would read as zeros
        elif dtype.hasobject or (content == NUMBERS and not _NUMERIC_CLASS.fullmatch(kind)):
            content = f"a MATLAB {kind} array" if self.matlab else "ragged data"
        return StoredArray(
            path=self.path,
            name=name,
            shape=(node.shape or ())[:: -1 if reverse else 1],
            content=content,
            fetch=partial(_fetch, self.path, key, parts, reverse, content == TEXT),
            dtype=np.result_type(dtype, np.complex64) if parts and content == NUMBERS else dtype,
            streams=True,
            matlab=reverse,
            linked=None if node.file == self.file else Path(node.file.filename),
        )


def _fetch(
    path: Path,
    key: Any,
    parts: tuple[str, str] | None,
    reverse: bool,
    text: bool,
    index: tuple[slice, ...],
) -> np.ndarray:
    """Read a part of a dataset. `parts` names the fields of its real and imaginary part, if any."""
    with h5py.File(path, "r") as file:
        array = np.asarray(file[key][index[::-1] if reverse else index])
    if text:
        return np.array(array.tobytes().decode("utf-16-le") if reverse else array.item().decode())
    if parts:
        array = complex_from(array[parts[0]], array[parts[1]])
    return array.T if reverse else array
