"""Reading result files back."""

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..common.files import PathLike, existing_file
from ..model.fields import as_tensor
from ..model.solution import Solution, with_surface_off
from ..solvers.methods.table import WITHOUT_SURFACE
from .formats.stored_array import NUMBERS, reading
from .links.catalogue import RESULT_FORMAT, Catalogue, check_version
from .outputs import sidecar_of
from .writers import csv_columns

# How many axes each field has after the batch axes. Any other field has none.
_AXES = {"theta": 1, "w": 1, "history": 1, "user_rates": 1, "precoder": 2, "jamming": 2}


class Result(NamedTuple):
    solution: Solution
    upper_bound: Tensor | None  # from `--certify`
    settings: dict[str, Any]


def load_result(path: PathLike) -> Result:
    """Read what `irs-torch solve` wrote, in any of its formats.

    Returns:
        A tuple of the `solution`, the `upper_bound` if ``--certify`` was given, and the `settings`.

    Example:
        After ``irs-torch solve --count 8 -o result.npz``:

        >>> solution, bound, settings = irs.load_result("result.npz")
        >>> solution.theta.shape, settings["method"]
        (torch.Size([8, 32]), 'alternating')
    """
    path = existing_file(path)
    arrays, settings = _read_csv(path) if path.suffix.lower() == ".csv" else _read_arrays(path)
    with reading(path):
        batch = settings["batch_shape"]
        tensors = {
            name: as_tensor(name, array).reshape(
                (*batch, *array.shape[array.ndim - _AXES.get(name, 0) :])
            )
            for name, array in arrays.items()
        }
        if "precoder" in tensors:
            tensors["beams"] = tensors["precoder"]
        names = [field.name for field in dataclasses.fields(Solution) if field.name in tensors]
        solution = Solution(**{name: tensors[name] for name in names})
    if settings.get("method") == WITHOUT_SURFACE:
        solution = with_surface_off(solution)
    return Result(solution, tensors.get("upper_bound"), settings)


def _read_arrays(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the numeric arrays and the settings of a `.npz`, `.mat` or `.h5` result."""
    catalogue = Catalogue.of([path])
    if catalogue.formats != [RESULT_FORMAT]:
        raise ValueError(
            f"{path} is not a result of `irs-torch solve`; for channels use load_problem"
        )
    variables = {each.name: each for each in catalogue.variables if each.name != "format_version"}
    with reading(path):
        settings = json.loads("".join(variables["settings"].read().ravel()))
    return {
        name: each.read() for name, each in variables.items() if each.content == NUMBERS
    }, settings


def _read_csv(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the arrays of a `.csv` result, and the settings from the JSON file beside it."""
    sidecar = existing_file(sidecar_of(path))
    with reading(path):
        notes = json.loads(sidecar.read_text(encoding="utf-8-sig"))
        check_version(path, RESULT_FORMAT, notes["format_version"])
        header, *rows = path.read_text(encoding="utf-8-sig").splitlines()
        position = {name: index for index, name in enumerate(header.split(","))}
        table = np.loadtxt(rows, delimiter=",", ndmin=2) if rows else np.empty((0, len(position)))
        arrays = {}
        for name, (dtype, shape) in notes["settings"].pop("fields").items():
            columns = table[:, [position[column] for column in csv_columns(name, dtype, shape)]]
            reals = columns.astype(np.empty(0, dtype).real.dtype).ravel()
            arrays[name] = reals.view(dtype).reshape(len(table), *shape)
    return arrays, notes["settings"]
