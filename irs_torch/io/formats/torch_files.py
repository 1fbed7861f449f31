"""The variables of `torch.save` and safetensors files. No code in them is ever run."""

import pickle
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from ...common.memory import check_memory
from ...model.fields import POWERS
from ...model.noise import SCALED_FOR
from ...model.problem import Problem
from ...model.receivers import RECEIVER_OPTIONS
from .containers import container_variables
from .stored_array import NOTHING, NUMBERS, TEXT, FileError, StoredArray, noted

_DOUBLE = (torch.float64, torch.complex128)


def torch_variables(path: Path) -> list[StoredArray]:
    """List the variables of a `torch.save` file.

    A lone tensor or list is named after the file. Keys of nested dictionaries are joined with dots.
    """
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    try:
        check_memory(
            f"reading {path}", size, "save it as safetensors or HDF5, which are read in chunks"
        )
        # Leaving `safe_globals` withdraws its classes, also one that the user had allowed before.
        allowed = Problem in torch.serialization.get_safe_globals()
        with torch.serialization.safe_globals([] if allowed else [Problem]):
            content = torch.load(path, "cpu", weights_only=True)
    except ValueError as error:
        raise FileError(str(error)) from None
    except pickle.UnpicklingError:
        raise FileError(
            f"{path} is damaged, or holds objects other than tensors, which are never unpickled; "
            "save a dictionary of tensors, with torch.from_numpy for any arrays"
        ) from None
    content = _fields_of(content) if isinstance(content, Problem) else content
    if isinstance(content, Mapping):
        return [each for key, value in content.items() for each in _unpacked(path, str(key), value)]
    return _unpacked(path, path.stem, content)


def _fields_of(problem: Problem) -> dict[str, object]:
    """Return a saved problem's fields, with the noise powers that scaled its links as text."""
    fields = dict(vars(problem))
    scaled = fields.pop("_scaled_for", ())
    return fields | ({SCALED_FOR: ",".join(map(str, scaled))} if scaled else {})


def safetensors_variables(path: Path) -> list[StoredArray]:
    """List a file's tensors without reading them, and any powers and options in its metadata."""

    def part(name: str, index: tuple[slice, ...]) -> Tensor:
        with safe_open(path, "pt") as file:
            return file.get_slice(name)[index] if index else file.get_tensor(name)

    try:
        with safe_open(path, "pt") as file:
            notes = file.metadata() or {}
            parts = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118
            declared = {
                name: (tuple(each.get_shape()), each.get_dtype()) for name, each in parts.items()
            }
    except SafetensorError as error:
        raise OSError(error) from None
    options = [
        name for name in notes if name.lower() in (*POWERS, *RECEIVER_OPTIONS) and name not in parts
    ]
    return [noted(path, name, notes[name]) for name in options] + [
        StoredArray(
            path=path,
            name=name,
            shape=shape,
            content="true/false values" if kind == "BOOL" else NUMBERS,
            fetch=partial(_fetch, partial(part, name)),
            dtype=_numpy_type(kind),
            streams=True,
        )
        for name, (shape, kind) in declared.items()
    ]


def _numpy_type(kind: str) -> np.dtype:
    """Return the dtype to declare for a safetensors type. Integers count as double precision."""
    if kind == "C64":
        return np.dtype("c8")
    is_narrow_float = kind != "F64" and kind[0] in "FB"
    return np.dtype("f4" if is_narrow_float else "f8")


def _unpacked(path: Path, name: str, value: object) -> list[StoredArray]:
    """List the variables in a loaded value, going into its dictionaries, lists and problems."""
    value = _fields_of(value) if isinstance(value, Problem) else value
    if isinstance(value, Mapping):
        return [
            each for key, entry in value.items() for each in _unpacked(path, f"{name}.{key}", entry)
        ]
    if isinstance(value, list | tuple):
        entries = [_unpacked(path, "", entry) for entry in value]
        return container_variables(path, name, (len(value),), entries)
    if isinstance(value, int | float | complex) and not isinstance(value, bool):
        value = torch.tensor(value, dtype=_DOUBLE[isinstance(value, complex)], device="cpu")
    if value is None:
        return [StoredArray(path, name, (), NOTHING)]
    if not isinstance(value, Tensor):
        kind = TEXT if isinstance(value, str) else f"a {type(value).__name__}"
        return [StoredArray(path, name, (), kind, np.array(str(value)).__getitem__)]
    plain = value.layout == torch.strided and not (
        value.is_quantized or value.is_meta or value.is_nested
    )
    if not plain or value.dtype == torch.bool:
        return [
            StoredArray(
                path, name, (), "true/false values" if plain else "a tensor that is not dense"
            )
        ]
    dtype = _fetch(lambda _: value.new_empty(0), ()).dtype
    return [
        StoredArray(
            path=path,
            name=name,
            shape=tuple(value.shape),
            content=NUMBERS,
            fetch=partial(_fetch, value.__getitem__),
            dtype=dtype,
        )
    ]


def _fetch(read: Callable[[tuple[slice, ...]], Tensor], index: tuple[slice, ...]) -> np.ndarray:
    """Read a part of a tensor as a NumPy array, with floats in at least single precision."""
    tensor = read(index)
    if tensor.is_floating_point() or tensor.is_complex():  # NumPy has no bfloat16
        tensor = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
    return tensor.numpy(force=True)
