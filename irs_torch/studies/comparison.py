"""The result of `compare`: its solutions, and its table on a screen, in a notebook or in a file."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.files import PathLike, atomic_path, check_output
from ..io.outputs import check_sidecar
from ..model.receivers import Receivers
from ..model.solution import Solution
from ..solvers.bound import PROVEN_WITHIN
from .contenders import REFINED, Contender
from .summaries import Summary
from .tables import EMPTY, Table, duration, number, write_csv

COMPARISON_FORMAT = "irs_torch.comparison"
TABLE_SUFFIXES = (".csv", ".tex")


class Details(NamedTuple):
    """What a comparison reports beyond a `Summary`. Each is None where it does not apply."""

    backend: str | None
    subset_rate: float | None  # the mean on the channels that the slowest methods get
    largest_difference: float | None  # from the classical loop, on those
    iterations: float | None
    seconds_per_channel: float | None
    gap: float | None  # to the upper bound
    proven_share: float | None


class Row(NamedTuple):
    """One method on one backend."""

    contender: Contender
    summary: Summary
    details: Details
    rates: np.ndarray  # of the valid channels that it got


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Methods on the same channels. It prints as a table."""

    rows: list[Row]
    solutions: dict[str, Solution]
    receivers: Receivers
    channels: int  # that are valid
    invalid: int
    subset: int | None
    mean_bound: float | None
    settings: dict[str, Any]

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    @property
    def first_rows(self) -> list[Row]:
        """Each method's row on the backend that it takes by itself."""
        titles = [row.contender.title for row in self.rows]
        return [self.rows[titles.index(title)] for title in dict.fromkeys(titles)]

    def save(self, path: PathLike) -> list[Path]:
        """Write a `.csv` or `.tex` table, plot the rates' distribution, and return the paths."""
        from .plots import plot_distributions, plot_paths, rate_label

        path = Path(path)
        check_output(path, TABLE_SUFFIXES)
        if path.suffix.lower() == ".csv":
            check_sidecar(path)
            write_csv(path, self._records(), COMPARISON_FORMAT, self.settings)
        else:
            with atomic_path(path) as temporary:
                temporary.write_text(self._table_for_a_paper().latex(), encoding="utf-8")
        most = max(len(row.rates) for row in self.rows)  # a subset is too few for a distribution
        shown = [(x.contender.caption, x.rates) for x in self.first_rows if len(x.rates) == most]
        plots, label = plot_paths(path.with_suffix("")), rate_label(self.receivers, mean=False)
        plot_distributions(shown, plots, label, self.settings["outage_rate"])
        return [path, *plots]

    def _records(self) -> list[dict[str, Any]]:
        """Return a CSV row for each method, without the columns that are empty in all of them."""
        details = [row.details._asdict() for row in self.first_rows]
        used = [name for name in Details._fields if any(x[name] is not None for x in details)]
        return [
            {"method": row.contender.name, "label": row.contender.caption}
            | row.summary.columns()
            | {name: each[name] for name in used}
            for row, each in zip(self.first_rows, details, strict=True)
        ]

    def _on_all_channels(self, row: Row, value: float | None, style: str) -> str:
        """Format a row's value, unless it is of a subset, which no other row's could be held to."""
        return number(value if row.summary.draws == self.channels else None, style)

    def _table(self) -> Table:
        on_all = self._on_all_channels
        cells: dict[str, Callable[[Row], str]] = {
            "Method": lambda row: row.contender.title,
            "Backend": lambda row: row.details.backend or EMPTY,
            "Mean\nrate": lambda row: on_all(row, row.summary.mean_rate, ".4f"),
            "Std.\nerror": lambda row: on_all(row, row.summary.standard_error, ".4f"),
            "Outage": lambda row: on_all(row, row.summary.outage_probability, ".1%"),
            "Subset\nrate": lambda row: number(row.details.subset_rate, ".4f"),
            "Largest\ndiff.": lambda row: number(row.details.largest_difference, ".1e"),
            "Itera-\ntions": lambda row: number(row.details.iterations, ".1f"),
            "Time per\nchannel": lambda row: duration(row.details.seconds_per_channel),
            "Gap": lambda row: number(row.details.gap, ".4f"),
            "Proven": lambda row: number(row.details.proven_share, ".0%"),
        }
        columns = {heading: [*map(cell, self.rows)] for heading, cell in cells.items()}
        notes = self._notes()
        if any(row.details.largest_difference is not None for row in self.rows):
            notes.append("The largest difference is from the classical loop.")
        if self.mean_bound is not None:
            notes.append(
                f"The gap is to the upper bound, whose mean is {self.mean_bound:.4f}. Proven is "
                f"the share that is optimal {PROVEN_WITHIN}."
            )
            if self.settings["phase_bits"]:
                notes.append("That bound is for continuous phases.")
        return Table.of(columns, 2, notes)

    def _table_for_a_paper(self) -> Table:
        """Return a narrower table, with one row for each method."""
        on_all = self._on_all_channels

        def with_error(row: Row) -> str:
            mean, error = (on_all(row, each, ".3f") for each in row.summary[:2])
            return mean if error == EMPTY else f"{mean} ± {error}"

        cells: dict[str, Callable[[Row], str]] = {
            "Method": lambda row: row.contender.caption,
            "Rate (bit/s/Hz)": with_error,
            f"On the first {self.subset}": lambda row: number(row.details.subset_rate, ".3f"),
            "Outage": lambda row: on_all(row, row.summary.outage_probability, ".1%"),
            "Iterations": lambda row: number(row.details.iterations, ".1f"),
            "Time": lambda row: duration(row.details.seconds_per_channel),
        }
        columns = {heading: [*map(cell, self.first_rows)] for heading, cell in cells.items()}
        ours = [row for row in self.first_rows if row.details.backend]
        backends = ", ".join(f"{row.contender.title} on {row.details.backend}" for row in ours)
        times = (
            f"Times are for each channel, with {backends}."
            if ours
            else "Times are for each channel."
        )
        return Table.of(columns, 1, [*self._notes(), times])

    def _notes(self) -> list[str]:
        """Return the footnotes that every table has."""
        settings = self.settings
        notes = [f"Rates are in bit/s/Hz, with standard errors, over {self.channels:,} channels."]
        if errors := [f"{x} {settings[x]:.3g}" for x in ("nmse", "eve_nmse") if settings[x]]:
            notes.append(f"Methods see estimates with {' and '.join(errors)}, scored on the truth.")
        if settings["artificial_noise"]:
            jamming = ", ".join(
                row.contender.title for row in self.first_rows if row.contender.jams
            )
            notes.append(f"Artificial noise goes to {jamming or 'no method'}.")
        if bits := settings["phase_bits"]:
            notes.append(f"The phases are of {bits} bit. {REFINED}")
        if settings["outage_rate"] is not None:
            notes.append(f"An outage is a rate below {settings['outage_rate']:g} bit/s/Hz.")
        if self.subset is not None:
            notes.append(
                f"The slowest methods get a subset, the first {self.subset} of "
                f"{self.channels + self.invalid:,} channels."
            )
        if self.invalid:
            notes.append(
                f"{self.invalid:,} invalid channels hold NaN or infinity, and are left out."
            )
        for row in self.first_rows:
            if count := row.summary.out_of_iterations:
                notes.append(
                    f"Note: {row.contender.title} ran out of iterations on {count:,} channels, so "
                    "their rates may be short."
                )
        return notes
