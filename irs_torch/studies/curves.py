"""A sweep's results, as a table and as a plot."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.files import atomic_path
from ..io.links.catalogue import SWEEP_FORMAT
from ..io.writers import write_sidecar
from ..solvers.methods.table import METHODS
from .plots import along, draw, new_axes, save_figure

BOUND, WITH_NOISE = "upper-bound", "+an"  # what a sweep takes besides the methods' names


class Curve(NamedTuple):
    """One method's results at each value of the swept field."""

    method: str
    field: str
    values: list[float]
    mean: np.ndarray
    standard_error: np.ndarray
    draws: np.ndarray
    exhausted: np.ndarray  # samples that ran out of iterations
    outage: np.ndarray | None = None  # the share of samples below the target rate


def write_curves(
    path: Path, curves: Iterable[tuple[dict[str, float], Curve]], settings: dict[str, Any]
) -> None:
    """Write a CSV file with a row per point and method, and the settings beside it.

    Each curve comes with the fixed fields that set it apart, which become columns too.
    """
    rows = [
        _row(curve, index, fixed) for fixed, curve in curves for index in range(len(curve.values))
    ]
    with atomic_path(path) as temporary, temporary.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        write_sidecar(path, SWEEP_FORMAT, settings)


def _row(curve: Curve, index: int, fixed: dict[str, float]) -> dict[str, Any]:
    row = {
        curve.field: curve.values[index],
        **fixed,
        "method": curve.method,
        "mean_rate": curve.mean[index],
        "standard_error": curve.standard_error[index],
        "draws": curve.draws[index],
        "out_of_iterations": curve.exhausted[index],
    }
    if curve.outage is not None:
        row["outage_probability"] = curve.outage[index]
    return row


def plot_curves(curves: Sequence[Curve], paths: list[Path], rate: str) -> None:
    """Plot the mean rates with error bars, and save to `paths`. `rate` labels the y axis."""
    axes = new_axes(curves[0].field, rate)
    for style, (method, field, values, mean, error, *_) in enumerate(curves):
        draw(axes, along(field, values), mean, label_of(method), style, error)
    # Inside the axes, a legend of long labels can hide a curve.
    save_figure(axes, paths, columns=2, place="outside upper center")


def label_of(method: str) -> str:
    """Return a method's label for a legend."""
    if method == BOUND:
        return "Upper bound"
    name = method.removesuffix(WITH_NOISE)
    label = METHODS[name].label if name in METHODS else name
    if label.startswith("_"):  # Matplotlib would leave it out of the legend
        label = f" {label}"
    return f"{label}, artificial noise" if method.endswith(WITH_NOISE) else label
