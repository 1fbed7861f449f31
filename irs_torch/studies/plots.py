"""One look for every plot: sized for a paper's column, and readable in greyscale."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..common.files import atomic_path
from ..io.outputs import CREATOR, spare_name
from ..model.fields import POWERS
from ..model.receivers import Receivers
from ..model.typed_values import WHOLE_NUMBERS, kind_of

RATE_LABEL = "Mean secrecy rate (bit/s/Hz)"
LABELS = {
    "antennas": "Alice's antennas $N$",
    "elements": "Reflecting elements $L$",
    "eve_antennas": "Eve's antennas $M$",
    "bob_antennas": "Bob's antennas $K$",
    "eves": "Number of Eves",
    "users": "Number of users",
    "eve_nmse": "NMSE of the estimate of Eve's links (linear)",
    "bob_x": "Horizontal distance from Alice to Bob (m)",
    "eve_x": "Horizontal distance from Alice to Eve (m)",
    "surface_x": "Distance from Alice to the surface (m)",
    "offset": "Offset of Bob and Eve from the surface's line (m)",
    "power": "Transmit power",
    "noise_bob": "Noise power",
    "noise_eve": "Eve's noise power",
    "reference_gain_db": "Gain at the reference distance (dB)",
    "reference_distance": "Reference distance (m)",
    "frequency": "Carrier frequency",
    "rician_factor": "Rician factor (linear)",
    "nmse": "NMSE of the channel estimate (linear)",
    "phase_bits": "Phase resolution (bits)",
    "layers": "Layers",
    "max_iterations": "Most iterations",
    "starts": "Starts",
    **{
        f"exponent_{link}": f"Path-loss exponent of link {link.upper()}"
        for link in ("ai", "ib", "ie", "ab", "ae")
    },
}
_SITE_LABELS = {
    "array": "Rows and columns of {}",
    "array.0": "Rows of {}",
    "array.1": "Columns of {}",
    "count": "Receivers at {}",
    "radius": "Radius of {} (m)",
    "rectangle": "Side of the rectangle of {} (m)",
    "spacing": "Spacing of {} (wavelengths)",
    **{f"position.{index}": f"{axis} of {{}} (m)" for index, axis in enumerate("xyz")},
}
_CREATOR_KEYS = {".png": "Software", ".pdf": "Creator"}
# Okabe and Ito's colours. Markers and dashes tell the lines apart without them.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
_MARKERS = "os^Dvx+*"
DASHES = ("-", "--", "-.", ":")
_LONGEST_BESIDE_ANOTHER = 32  # characters of a label in a legend of two columns
_LEGEND_ROW_INCHES = 0.18
_MOST_STEPS = 2000  # of a distribution


def axis_label(field: str) -> str:
    """Return the axis label for a scenario's field or a site's dotted name.

    Any other text is a label already, and is returned as it is.
    """
    if field in LABELS or " " in field or "." not in field:
        return LABELS.get(field, field)
    if kind_of(field) in POWERS:
        return field
    owner, kind, index = field.partition(f".{kind_of(field)}")
    template = _SITE_LABELS.get(
        kind[1:] + index, f"{kind[1:].replace('_', ' ').capitalize()} of {{}}"
    )
    return template.format(owner.replace("s.", " ")) if kind else field


def rate_label(receivers: Receivers, mean: bool = True) -> str:
    total = {"sum": "sum ", "min": "least "}[receivers.fairness] if receivers.users > 1 else ""
    words = f"{'mean ' * mean}{total}{'secrecy ' if receivers.eves else ''}rate"
    return f"{words.capitalize()} (bit/s/Hz)"


def as_text(label: str) -> str:
    """Return a user's label so that Matplotlib neither reads it as mathematics nor drops it."""
    return (" " if label.startswith("_") else "") + label.replace("$", r"\$")


def new_axes(
    x: str, y: str = RATE_LABEL, figure: Figure | None = None, place: int = 111, unit: str = ""
) -> Axes:
    """Return axes with labels and a grid, by default in a new figure.

    `x` is a label, or the name of a field that is shown in `unit` if that is given.
    """
    figure = figure or Figure(figsize=(5.2, 3.9), layout="constrained")
    label = axis_label(x)
    if unit:
        label = f"{label.removesuffix(' (linear)')} ({unit.replace('u', 'µ')})"
    axes = figure.add_subplot(place, xlabel=label, ylabel=y)
    axes.grid(color="0.88", linewidth=0.6)
    if kind_of(x) in WHOLE_NUMBERS:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if x.endswith("nmse") and not unit:
        axes.set_xscale("symlog", linthresh=1e-3)
    return axes


def draw(
    axes: Axes,
    x: Sequence[float] | np.ndarray,
    y: Sequence[float] | np.ndarray,
    label: str,
    style: int,
    error: np.ndarray | None = None,
    *,
    dashes: str | None = None,
    marked: Sequence[int] | None = None,
) -> None:
    """Draw a line in style number `style`, with markers at every point or at the `marked` ones."""
    order = np.argsort(x, kind="stable")
    rounds = style // len(_COLOURS)  # a colour that comes again has another marker
    x, y, colour = np.asarray(x)[order], np.asarray(y)[order], _COLOURS[style % len(_COLOURS)]
    axes.plot(
        x,
        y,
        label=label,
        color=colour,
        linewidth=1.2,
        markersize=5,
        markerfacecolor="none",
        linestyle=DASHES[style % len(DASHES)] if dashes is None else dashes,
        marker="" if marked == () else _MARKERS[(style + rounds) % len(_MARKERS)],
        markevery=marked or None,
    )
    if error is not None:
        axes.errorbar(x, y, error[order], fmt="none", ecolor=colour, elinewidth=0.8)


def plot_paths(stem: Path, named: Path | None = None) -> list[Path]:
    """Return the paths ``stem.png`` and ``stem.pdf``, numbered if someone else's file is there.

    A path that the user has `named` replaces the one with its suffix, and may overwrite any file.
    """
    paths = []
    for suffix in _CREATOR_KEYS:
        if named is not None and named.suffix.lower() == suffix:
            paths.append(named)
        else:
            paths.append(spare_name(stem.with_name(stem.name + suffix)))
    return paths


def save_figure(axes: Axes, paths: list[Path], columns: int = 1, place: str = "best") -> list[Path]:
    """Add the legend, and write each of `paths`."""
    figure = axes.figure
    assert isinstance(figure, Figure)
    owner: Any = figure if place.startswith("outside") else axes
    entries = axes.get_legend_handles_labels()
    owner.legend(*entries, fontsize=8.5, ncols=columns, handlelength=3, loc=place, framealpha=1)
    for path in paths:
        suffix = path.suffix.lower()
        metadata = {_CREATOR_KEYS[suffix]: CREATOR}
        # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
        with matplotlib.rc_context({"pdf.fonttype": 42}), atomic_path(path) as temporary:
            figure.savefig(temporary, format=suffix[1:], dpi=200, metadata=metadata)
    return paths


def save_with_legend_above(axes: Axes, paths: list[Path]) -> None:
    """Save a plot whose labels may be long. Inside the axes, their legend could hide a curve."""
    labels = axes.get_legend_handles_labels()[1]
    columns = 2 if max(map(len, labels)) <= _LONGEST_BESIDE_ANOTHER else 1
    figure, further_rows = axes.figure, max(0, math.ceil(len(labels) / columns) - 2)
    assert isinstance(figure, Figure)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * further_rows)
    save_figure(axes, paths, columns, "outside upper center")


def plot_distributions(
    rates: Sequence[tuple[str, np.ndarray]], paths: list[Path], x: str, outage_rate: float | None
) -> None:
    """Plot each labelled method's cumulative distribution of rates, and mark any outage rate."""
    axes = new_axes(x, "Cumulative probability")
    for style, (label, given) in enumerate(rates):
        kept = np.unique(np.linspace(0, len(given) - 1, min(len(given), _MOST_STEPS)).astype(int))
        values, shares = np.sort(given)[kept], (kept + 1) / len(given)
        # Each line has its markers at other heights, so that those that coincide stay visible.
        marked = (len(kept) * (np.arange(5) + (style + 0.5) / len(rates)) / 5).astype(int) + 1
        values, shares = np.r_[values[:1], values], np.r_[np.zeros_like(shares[:1]), shares]
        draw(
            axes, values, shares, as_text(label), style, marked=marked[marked <= len(kept)].tolist()
        )
        axes.lines[-1].set_drawstyle("steps-post")
    if outage_rate is not None:
        axes.axvline(outage_rate, color="0.5", linewidth=0.8, label="Outage rate")
    axes.set_ylim(0, 1)
    save_with_legend_above(axes, paths)
