"""A matrix as text, from MATLAB's `writematrix`, NumPy's `savetxt` or a spreadsheet.

Every delimiter and decimal mark is tried, and the file is read only if those that fit agree.
"""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...common.files import read_text
from ...common.memory import check_memory
from ...model.units import plain_text
from .stored_array import NUMBERS, FileError, StoredArray
from .text_labels import Table, without_labels

# A dialect is a delimiter, where None is any run of blanks, and a decimal mark.
_DIALECTS = (
    (",", "."),
    (",", ","),
    (";", "."),
    (";", ","),
    ("\t", "."),
    ("\t", ","),
    ("|", "."),
    (None, "."),
    (None, ","),
)
_REAL = r"(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?(?:{_REAL}(?:[+-]{_REAL}?j)?|{_REAL}?j)")
_WORD = re.compile(r"[^\W\d_]+")
_IN_NUMBERS = re.compile(r"e|d|[ij]|(nan|inf|infinity)[ij]?", re.IGNORECASE)
_FAILED_CELL = r"#(?:N/[AD]|NV\b|[A-ZÄÖÜ/0]+[!?]|##+(?=[,;\t]))"  # as a spreadsheet shows one
_COMMENT = re.compile(rf'\s*(?:(?!{_FAILED_CELL})#|%|//|"?sep=)')
_MISSING = re.compile(r"n/?a|n\.a\.|null|none|missing|\?+", re.IGNORECASE)
_FRACTION = re.compile(r"(?<![\w.])[0-9]*[.,][0-9]+")
_BYTES_PER_CHARACTER = 16  # while it is parsed

Lines = list[tuple[int, str]]


class _Misfit(Exception):
    """A dialect's failure to read the text. Its arguments are the cells read and the reason."""


class _Slip(_Misfit):
    """A misfit that ends the search: all fits but a mistyped row above the rest.

    Another dialect must not get to take that row for a title.
    """


def text_variables(path: Path) -> list[StoredArray]:
    """List the one matrix of a text file, as a variable named after the file."""
    try:
        check_memory(
            f"reading {path}", _BYTES_PER_CHARACTER * path.stat().st_size, "save it as .npy or HDF5"
        )
        table = parse_table(read_text(path), str(path))
    except ValueError as error:
        raise FileError(str(error)) from None

    def variable(name: str, matrix: np.ndarray) -> StoredArray:
        return StoredArray(
            path=path,
            name=name,
            shape=matrix.shape,
            content=NUMBERS,
            fetch=matrix.__getitem__,
            dtype=matrix.dtype,
        )

    whole = variable(f"{path.stem}.all", table.whole)
    ambiguities = tuple(
        f"in {path}, {each.replace('NAME', whole.name)}" for each in table.ambiguities
    )
    return [replace(variable(path.stem, table.matrix), untrimmed=whole, ambiguities=ambiguities)]


def parse_table(text: str, name: str) -> Table:
    """Parse text as a matrix. Raise if no dialect fits, or if those that fit disagree."""
    numbered = enumerate(re.split(r"\r\n|\r|\n", text.replace("\ufeff", "").rstrip("\x1a\0")), 1)
    written = [(number, line) for number, line in numbered if not _COMMENT.match(line)]
    lines = [(number, line) for number, line in written if re.search(r"""[^\s,;|"']""", line)]
    readings, misfits = [], []
    for delimiter, decimal in _DIALECTS:
        try:
            readings.append(_read(lines, delimiter, decimal))
        except _Slip as slip:
            raise ValueError(f"in {name}, {slip.args[1]}") from None
        except _Misfit as misfit:
            misfits.append(misfit.args)
    if not readings:
        raise ValueError(f"in {name}, {max(misfits, key=lambda each: each[0])[1]}")
    matrix = readings[0].whole
    for other in (each.whole for each in readings[1:]):
        if not np.array_equal(matrix, other, equal_nan=True):
            raise ValueError(
                f"{name} can be read as {matrix.shape}, beginning {matrix.flat[0]:g}, or as "
                f"{other.shape}, beginning {other.flat[0]:g}; write decimal points, and commas "
                "between the columns alone"
            )
    table, rows = readings[0], range(lines[-len(matrix)][0], lines[-1][0])
    kept = dict(lines)
    empty = [k for k, line in written if k in rows and k not in kept and line.strip()]
    if empty:
        table.ambiguities.append(
            f"line {empty[0]} is a row of empty cells, and was left out; if it is a draw or an "
            "element, fill it with nan or 0, and else delete it"
        )
    return table


def _read(lines: Lines, delimiter: str | None, decimal: str) -> Table:
    """Parse the lines in one dialect, or raise `_Misfit`. Leading lines with words are headers."""
    first = next((k for k, (_, line) in enumerate(lines) if not _has_words(line)), None)
    if first is None:
        shown = f", not line {lines[-1][0]}, {lines[-1][1][:40]!r}" if lines else ""
        raise _Misfit(
            0, f"no line holds numbers alone{shown}; write one matrix, without row labels"
        )
    rows, done = [], 0
    for number, line in lines[first:]:
        rows.append(_row(number, _cells(line, delimiter), decimal, done))
        done += len(rows[-1])

    header, ambiguities = None, []
    for number, line in lines[:first]:
        cells = _cells(line, delimiter)
        fits = len(cells) == len(rows[0])
        if fits and _is_row_with_a_slip(cells, decimal):
            try:
                _row(number, cells, decimal, done)
            except _Misfit as misfit:
                # Blanks also separate the words of a title, and any title fits a lone column.
                certain = delimiter is not None and len(cells) > 1
                raise (_Slip if certain else _Misfit)(*misfit.args) from None
        fractions = sum(bool(_FRACTION.search(cell)) for cell in cells)
        if fractions > (0 if fits else 1) or (fits and header and sum(map(bool, header)) > 1):
            ambiguities.append(
                f"line {number}, {line[:40]!r}, holds words, and was left out as a header; if it "
                "is a row, write numbers alone, and else begin it with #"
            )
        header = cells if fits else header
    table = _as_table(rows, [number for number, _ in lines[first:]], header)
    return table._replace(ambiguities=ambiguities + table.ambiguities)


def _row(number: int, cells: list[str], decimal: str, done: int) -> list[complex | None]:
    """Parse the cells of line `number`, with None for an empty one, or raise `_Misfit`.

    `done` counts the cells that were read before.
    """
    values = [_number(cell, decimal) for cell in cells]
    for column, (cell, value) in enumerate(zip(cells, values, strict=True)):
        if cell and value is None:
            raise _Misfit(
                done + column,
                f"line {number} holds {cell[:40]!r}, which is no number; write as in 1.5-2e-3i",
            )
    return values


def _is_row_with_a_slip(cells: list[str], decimal: str) -> bool:
    """Return whether a line with words looks like a mistyped row of data rather than a header."""
    data = sum(
        _number(each, decimal) is not None or bool(_MISSING.fullmatch(each)) for each in cells
    )
    lone = len(cells) == 1 and re.match(rf"[(+-]*[0-9.]|{_FAILED_CELL}", cells[0])
    return 2 * data >= len(cells) or bool(lone)


def _as_table(
    rows: list[list[complex | None]], numbers: list[int], header: list[str] | None
) -> Table:
    """Make a table of the parsed rows, without any empty columns at either side.

    Raise `_Misfit` for any other empty cell, except the corner above row labels. `numbers` are the
    rows' line numbers.
    """
    width, done = max(map(len, rows)), sum(map(len, rows))
    cells = np.array([row + [None] * (width - len(row)) for row in rows], object)
    empty = cells == None  # noqa: E711
    used = np.flatnonzero(~empty.all(0))
    columns = slice(used[0], used[-1] + 1) if len(used) else slice(None)
    cells, empty = cells[:, columns], empty[:, columns]
    table = without_labels(
        np.where(empty, np.nan, cells).astype(complex), header and header[columns], empty[0, 0]
    )
    empty[0, 0] &= len(table.matrix) == len(cells)
    for number, row in zip(numbers, empty, strict=True):
        if row.any():
            raise _Misfit(
                done, f"line {number} lacks {row.sum()} of its {len(row)} numbers; fill every cell"
            )
    return table


def _has_words(line: str) -> bool:
    """Return whether a line has letters that are no part of a number, as e, i or nan may be."""
    words = _WORD.findall(plain_text(line))
    return not all(map(_IN_NUMBERS.fullmatch, words)) or (
        bool(words) and not re.search(r"[0-9]|nan|inf", line, re.IGNORECASE)
    )


def _cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line at `delimiter`, or at blanks if that is None."""
    if delimiter is None:
        # MATLAB displays 1 + 2i, so blanks on both sides of a sign separate nothing.
        return [
            cell.strip('"') for cell in re.sub(r"\s+([+-])\s+", r"\1", plain_text(line)).split()
        ]
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def _number(cell: str, decimal: str) -> complex | None:
    """Parse a cell as a real or complex number, or return None if it is neither."""
    text = plain_text(cell).lower().lstrip("'=").strip('"').strip()
    if decimal == "," and "." in text:
        return None
    if re.fullmatch(r"\(.*[ij]\s*\)", text):  # complex only: in accounts, (5) would mean -5
        text = text[1:-1].strip()
    text = (
        re.sub(r"\s*([+-])\s*", r"\1", text.replace(decimal, "."))
        .replace("+-", "-")
        .replace("d", "e")
    )
    text = re.sub(r"\*?[ij]$", "j", text)
    return complex(text) if _NUMBER.fullmatch(text) else None
