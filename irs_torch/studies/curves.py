"""A sweep's results, as a table and as plots."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ..io.links.catalogue import SWEEP_FORMAT
from .contenders import Contender
from .plots import DASHES, as_text, draw, new_axes, save_with_legend_above
from .summaries import Summary
from .swept import Swept
from .tables import write_csv

_CLOSEST_TICKS = 0.099  # as a share of the x axis
_RARE = 0.05  # an outage, as a share of the largest in its plot
_ROUNDING = 1e-6  # of a mean rate; the upper bound's last digits depend on its chunks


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
        if others and all(np.allclose(x.column("mean_rate"), rates, _ROUNDING, 0) for x in others):
            found.append(first._replace(held=None))
        else:
            found += [first, *others]
    return found


def plot_curves(
    curves: Sequence[Curve], paths: list[Path], x: str, y: str, outage: bool = False
) -> None:
    """Plot the mean rates with error bars, or else the outage. `x` is a field, and `y` a label."""
    along, shown = curves[0].along, distinct(curves)
    axes = new_axes(x, y, unit=along.unit)
    places = _placed(axes, np.array([*map(along.shown, along.values)]))
    for curve, (style, dashes) in zip(shown, _looks(shown), strict=True):
        label = as_text(curve.named(curve.contender.caption))
        heights = curve.column("outage_probability" if outage else "mean_rate")
        errors = None if outage else curve.column("standard_error")
        draw(axes, places, heights, label, style, errors, dashes=dashes)
    if outage:
        _show_rare_outages(axes, shown)
    save_with_legend_above(axes, paths)


def _placed(axes: Axes, values: np.ndarray) -> np.ndarray:
    """Return where each value stands on the x axis, and put the ticks there if they have room.

    An infinite value stands one step past the others.
    """
    finite = np.unique(values[np.isfinite(values)])
    known = finite if len(finite) else np.zeros(1)
    steps = np.diff(known) if len(known) > 1 else np.ones(1)
    places = np.nan_to_num(values, neginf=known[0] - steps[0], posinf=known[-1] + steps[-1])
    ticks, firsts = np.unique(places, return_index=True)
    have_room = steps.min() >= _CLOSEST_TICKS * steps.sum() and axes.get_xscale() == "linear"
    if np.isinf(values).any():
        labels = [f"{each:g}".replace("inf", "∞").replace("-", "−") for each in values[firsts]]
        axes.set_xticks(ticks, labels)
    elif len(ticks) > 1 and have_room:
        axes.set_xticks(ticks)
    return places


def _looks(curves: Sequence[Curve]) -> list[tuple[int, str | None]]:
    """Return each curve's style, and its dashes unless they are that style's own.

    If several methods have a curve for each value of a second field, each method keeps one colour
    and marker, and each value one kind of dashes.
    """
    titles = list(dict.fromkeys(each.contender.title for each in curves))
    split = {each.contender.title for each in curves if each.held is not None}
    values = list(dict.fromkeys(each.held.values[0] for each in curves if each.held is not None))
    if len(split) < 2 or len(values) > len(DASHES):
        return [(style, None) for style in range(len(curves))]
    return [
        (
            titles.index(each.contender.title),
            DASHES[values.index(each.held.values[0]) if each.held else 0],
        )
        for each in curves
    ]


def _show_rare_outages(axes: Axes, curves: Sequence[Curve]) -> None:
    """Make the y axis logarithmic down to one draw, if a linear one would hide some outages."""
    shares = np.concatenate([each.column("outage_probability") for each in curves])
    seen = shares[shares > 0]
    if len(seen) and seen.min() < _RARE * seen.max():
        one_draw = 10 ** math.floor(-math.log10(curves[0].points[0].draws))
        axes.set_yscale("symlog", linthresh=one_draw, linscale=0.3)
        axes.set_ylim(-0.3 * one_draw if (shares == 0).any() else seen.min() / 2, 1.3)
