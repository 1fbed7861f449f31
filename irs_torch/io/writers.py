"""Writing a spool to a `.npz`, `.mat`, `.h5` or `.csv` file, a block at a time."""

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from ..common.files import atomic_path
from ..common.version import VERSION
from .outputs import sidecar_of
from .spool import Spool

ARRAY_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
# SciPy writes a v5 file from memory, so larger results become v7.3.
V5_BYTES = 2**29
# A file gets the oldest version that has all its variables, so that older releases can read it.
_FIRST_VERSIONS = dict.fromkeys(("bob_antennas", "eves", "leakage", "precoder"), 2)
_FIRST_VERSIONS |= dict.fromkeys(("users", "fairness", "weights", "user_rates"), 3)


def write_arrays(
    path: Path,
    kind: str,
    spool: Spool,
    batch_shape: tuple[int, ...],
    settings: dict[str, Any],
    model: dict[str, Any] | None = None,
) -> None:
    """Write the spool's fields, batch first, with the settings, any `model` and a version."""
    version = max(_FIRST_VERSIONS.get(name, 1) for name in (*spool.fields, *(model or {})))
    settings = {**settings, "batch_shape": list(batch_shape), "irs_torch": VERSION}
    suffix = path.suffix.lower()
    notes = {
        "format": kind,
        "format_version": version,
        "settings": json.dumps(settings),
        **(model or {}),
    }
    with atomic_path(path) as temporary:
        if suffix == ".csv":
            _write_csv(temporary, spool, version)
            write_sidecar(path, kind, {**settings, "fields": spool.fields}, version)
        elif suffix == ".npz":
            _write_npz(temporary, spool, batch_shape, notes)
        elif suffix == ".mat" and spool.done * sum(map(spool.row_bytes, spool.fields)) <= V5_BYTES:
            arrays = {
                name: spool.read(name).reshape(*(batch_shape or (1,)), *shape)
                for name, (_, shape) in spool.fields.items()
            }
            with temporary.open("wb") as file:
                scipy.io.savemat(file, arrays | notes, oned_as="column")
        else:
            _write_hdf5(temporary, spool, batch_shape, notes, matlab=suffix == ".mat")


def write_sidecar(path: Path, kind: str, settings: dict[str, Any], version: int = 1) -> None:
    """Write the settings of the table at `path` to the JSON file beside it."""
    notes = {"format": kind, "format_version": version, "settings": settings}
    with atomic_path(sidecar_of(path)) as temporary:
        temporary.write_text(json.dumps(notes, indent=1) + "\n")


def csv_columns(name: str, dtype: str, shape: list[int]) -> list[str]:
    """Return the headings of a field's columns, such as ``theta_0_re`` and ``theta_0_im``."""
    stems = ["_".join([name, *map(str, index)]) for index in np.ndindex(*shape)]
    parts = ("_re", "_im") if np.dtype(dtype).kind == "c" else ("",)
    return [stem + part for stem in stems for part in parts]


def _write_csv(path: Path, spool: Spool, version: int) -> None:
    header, formats = ["sample"], ["%d"]
    for name, (dtype, shape) in spool.fields.items():
        columns = csv_columns(name, dtype, shape)
        header += columns
        single = np.dtype(dtype) in (np.float32, np.complex64)
        formats += ["%.9g" if single else "%.17g"] * len(columns)
    with path.open("w", newline="") as file:
        file.write(",".join([*header, "format_version"]) + "\n")
        for start, arrays in spool.blocks(*spool.fields):
            samples = np.arange(start, start + len(arrays[0]))
            reals = [each.view(each.real.dtype).reshape(len(each), -1) for each in arrays]
            np.savetxt(file, np.column_stack([samples, *reals]), ",".join([*formats, str(version)]))


def _write_npz(
    path: Path, spool: Spool, batch_shape: tuple[int, ...], notes: dict[str, Any]
) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, (dtype, shape) in spool.fields.items():
            header = {"descr": dtype, "fortran_order": False, "shape": (*batch_shape, *shape)}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array_header_1_0(file, header)
                for _, (block,) in spool.blocks(name):
                    file.write(block.tobytes())
        for name, note in notes.items():
            with archive.open(f"{name}.npy", "w") as file:
                np.lib.format.write_array(file, np.array(note))


def _write_hdf5(
    path: Path, spool: Spool, batch_shape: tuple[int, ...], notes: dict[str, Any], matlab: bool
) -> None:
    with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
        for name, (dtype, shape) in spool.fields.items():
            full = (*(batch_shape or ((1,) if matlab else ())), *shape)
            if matlab:
                _write_matlab_array(
                    file, name, full, np.dtype(dtype), _pieces(spool, name, batch_shape)
                )
            else:
                dataset = file.create_dataset(name, full, dtype)
                for index, block in _pieces(spool, name, batch_shape):
                    dataset[index] = block
        for name, note in notes.items():
            if matlab:
                is_text = isinstance(note, str)
                array = (
                    np.frombuffer(note.encode("utf-16-le"), "<u2")
                    if is_text
                    else np.array(note, float, ndmin=1)
                )
                file[name] = array[:, None]
                file[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
                if is_text:
                    file[name].attrs["MATLAB_int_decode"] = np.int32(2)
            else:
                file[name] = note
    if matlab:
        with path.open("r+b") as raw:
            raw.write(
                b"MATLAB 7.3 MAT-file, written by irs_torch".ljust(116) + bytes(8) + b"\x00\x02IM"
            )


def _pieces(
    spool: Spool, name: str, batch_shape: tuple[int, ...]
) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield a field in blocks, each after its index in the output array.

    A batch without exactly one axis is one block. It came from memory, so it fits.
    """
    if len(batch_shape) == 1:
        for start, (block,) in spool.blocks(name):
            yield slice(start, start + len(block)), block
    else:
        yield ..., spool.read(name).reshape((*batch_shape, *spool.fields[name][1]))


def _write_matlab_array(
    file: h5py.File,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    pieces: Iterator[tuple[Any, np.ndarray]],
) -> None:
    """Write an array from its `pieces` as MATLAB v7.3 stores it.

    That is with the axes in reverse, at least two of them, and complex numbers as pairs.
    """
    real = np.empty(0, dtype).real.dtype
    stored = np.dtype([("real", real), ("imag", real)]) if dtype.kind == "c" else dtype
    matrix_shape = (*shape, 1) if len(shape) == 1 else shape
    dataset = file.create_dataset(name, matrix_shape[::-1], stored)
    kind = {"float32": "single", "float64": "double"}.get(real.name, real.name)
    dataset.attrs["MATLAB_class"] = np.bytes_(kind)
    for index, block in pieces:
        values = np.ascontiguousarray(block.T).view(stored)
        if index is ...:
            dataset[...] = values.reshape(dataset.shape)
        else:
            dataset[..., index] = values
