"""Tables as plain text, HTML, LaTeX and CSV. Whatever a user wrote in them stays text."""

import csv
import html
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..common.files import atomic_path
from ..io.writers import write_sidecar

EMPTY = "-"
_IN_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: f"${mark}$" for mark in "<>|"},
    **{mark: "{" + mark + "}" for mark in "[]*`"},  # which would join what stands before
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "∞": r"$\infty$",
    "−": "$-$",
    "\n": " ",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # those that LaTeX has a command for
_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet runs a cell that begins so


class Table(NamedTuple):
    """Cells of text under headings, which may break a line. The first `labels` columns are text."""

    headings: list[str]
    rows: list[list[str]]
    labels: int = 1
    notes: Sequence[str] = ()

    @staticmethod
    def of(columns: dict[str, list[str]], labels: int, notes: Sequence[str] = ()) -> "Table":
        """Return the table of these columns by their headings, less any that are empty."""
        kept = [name for name, cells in columns.items() if set(cells) != {EMPTY}]
        rows = [list(row) for row in zip(*(columns[name] for name in kept), strict=True)]
        return Table(kept, rows, len(set(kept) & set(list(columns)[:labels])), notes)

    def text(self) -> str:
        split = [heading.rpartition("\n") for heading in self.headings]
        top = [[each[line] for each in split] for line in (0, 2)]
        widths = [max(map(len, column)) for column in zip(*top, *self.rows, strict=True)]

        def line(cells: list[str]) -> str:
            aligned = (
                cell.ljust(width) if place < self.labels else cell.rjust(width)
                for place, (cell, width) in enumerate(zip(cells, widths, strict=True))
            )
            return "  ".join(aligned).rstrip()

        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        return "\n".join([*map(line, top), rule, *map(line, self.rows), "", *self.notes])

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            sides = ["left"] * self.labels + ["right"] * (len(cells) - self.labels)
            parts = (
                f'<{tag} style="text-align: {side}">{_in_html(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        rows = row(self.headings, "th") + "".join(row(cells, "td") for cells in self.rows)
        return f"<table>{rows}</table>" + "".join(f"<p>{_in_html(x)}</p>" for x in self.notes)

    def latex(self) -> str:
        """Return a `tabular` that needs no package, with the notes as comments before it."""

        def row(cells: list[str]) -> str:
            return "  " + " & ".join(map(_in_latex, cells)) + r" \\"

        sides = "l" * self.labels + "r" * (len(self.headings) - self.labels)
        comments = ["% " + " ".join(note.split()) for note in self.notes]
        body = [r"  \hline", row(self.headings), r"  \hline", *map(row, self.rows), r"  \hline"]
        return "\n".join([*comments, rf"\begin{{tabular}}{{{sides}}}", *body, "\\end{tabular}\n"])


def _in_html(text: str) -> str:
    """Escape text for HTML, and keep a notebook from reading it as mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def _in_latex(text: str) -> str:
    def escaped(letter: str) -> str:
        if letter in _GREEK:
            name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
            return f"$\\{name.capitalize() if letter.isupper() else name.lower()}$"
        return _IN_LATEX.get(letter, letter)

    return re.sub("-(?=-)", "-{}", "".join(map(escaped, text)))


def write_csv(path: Path, rows: list[dict[str, Any]], kind: str, settings: dict[str, Any]) -> None:
    """Write rows as a CSV file, and beside it the settings under the format `kind`."""
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: _in_csv(cell) for name, cell in row.items()} for row in rows)
        write_sidecar(path, kind, settings)


def _in_csv(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell


def number(value: float | None, style: str) -> str:
    """Format a value in `style`, or return "-" for None or NaN."""
    return EMPTY if value is None or math.isnan(value) else format(value, style)


def duration(seconds: float | None) -> str:
    """Format a time in s, ms or µs, or return "-" for None."""
    if seconds is None:
        return EMPTY
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.1f} {unit}"
