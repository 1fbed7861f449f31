"""A sweep's results, as a table and as plots."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..io.links.catalogue import SWEEP_FORMAT
from .contenders import Contender
from .plots import as_text, draw, new_axes, save_with_legend_above
from .summaries import Summary
from .swept import Swept
from .tables import write_csv


class Curve(NamedTuple):
    """One method's results at each value of the swept field."""

    contender: Contender
    along: Swept
    points: list[Summary]
    held: Swept | None = None  # a second field, with the one value that this curve has

    def column(self, name: str) -> np.ndarray:
        """Return one field of `Summary` along the curve."""
        return np.array([getattr(point, name) for point in self.points])

    def named(self, method: str) -> str:
        """Return the method's title or caption, with the value of any second field after it."""
        return method if self.held is None else f"{method}, {self.held.describe(*self.held.values)}"


def write_curves(path: Path, curves: Iterable[Curve], settings: dict[str, Any]) -> None:
    """Write a CSV file with a row for each point of each curve, and the settings beside it."""
    rows = []
    for contender, along, points, held in curves:
        for value, point in zip(along.values, points, strict=True):
            fields = [(along, value)] if held is None else [(along, value), (held, held.values[0])]
            row: dict[str, Any] = {each.field: x for each, x in fields}
            row |= {"method": contender.name, **point.columns(), "label": contender.caption}
            for each, x in fields:
                row |= each.further_columns(x)
            rows.append(row)
    write_csv(path, rows, SWEEP_FORMAT, settings)


def distinct(curves: Sequence[Curve]) -> list[Curve]:
    """Return the curves, with only one for a method that the second field does not affect."""
    found: list[Curve] = []
    for title in dict.fromkeys(each.contender.title for each in curves):
        first, *others = (each for each in curves if each.contender.title == title)
        rates = first.column("mean_rate")
        if others and all(np.array_equal(x.column("mean_rate"), rates) for x in others):
            found.append(first._replace(held=None))
        else:
            found += [first, *others]
    return found


def _is_a_short_even_range(places: np.ndarray) -> bool:
    steps = np.diff(np.unique(places))
    return 0 < len(steps) < 9 and np.allclose(steps, steps[0])


def plot_curves(
    curves: Sequence[Curve], paths: list[Path], x: str, y: str, outage: bool = False
) -> None:
    """Plot the mean rates with error bars, or else the outage. `x` is a field, and `y` a label."""
    along = curves[0].along
    axes, places = new_axes(x, y, unit=along.unit), np.array([*map(along.shown, along.values)])
    if math.inf in along.values:  # it stands one step past the others
        finite = np.unique(places[np.isfinite(places)])
        last = finite[-1] + (np.diff(finite)[-1] if len(finite) > 1 else 1) if len(finite) else 0
        places[places == math.inf] = last
        axes.set_xticks([*finite, last], [*(f"{each:g}" for each in finite), "∞"])
    elif _is_a_short_even_range(places):
        axes.set_xticks(places)
    for style, curve in enumerate(distinct(curves)):
        label = as_text(curve.named(curve.contender.caption))
        heights = curve.column("outage_probability" if outage else "mean_rate")
        errors = None if outage else curve.column("standard_error")
        draw(axes, places, heights, label, style, errors)
    save_with_legend_above(axes, paths)
