"""A matrix as text, from MATLAB's `writematrix`, NumPy's `savetxt` or a spreadsheet.

Every delimiter and decimal mark is tried, and the file is read only if those that fit agree.
"""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from ..checks import warn
from ..memory import check_memory
from ..units import plain_text
from .variable import NUMBERS, FileError, Variable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
# A delimiter, where None is any run of blanks, and the decimal mark.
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
_FAILED_CELL = r"#(?:N/A|[A-ZÄÖÜ/0]+[!?]|##+(?=[,;\t]))"  # as a spreadsheet shows one
_COMMENT = re.compile(rf'\s*(?:(?!{_FAILED_CELL})#|%|//|"?sep=)')
_BYTES_PER_CHARACTER = 16  # while it is parsed

Lines = list[tuple[int, str]]


class _Misfit(Exception):
    """How many cells a dialect read before it failed, and why it did."""


def text_variables(path: Path) -> list[Variable]:
    """The one matrix, named after the file."""
    try:
        check_memory(
            f"reading {path}", _BYTES_PER_CHARACTER * path.stat().st_size, "save it as .npy or HDF5"
        )
        matrix = parse_matrix(_decoded(path.read_bytes()), str(path))
    except ValueError as error:
        raise FileError(str(error)) from None
    return [Variable(path, path.stem, matrix.shape, NUMBERS, matrix.__getitem__, matrix.dtype)]


def parse_matrix(text: str, name: str) -> np.ndarray:
    numbered = enumerate(re.split(r"\r\n|\r|\n", text.replace("\ufeff", "").rstrip("\x1a\0")), 1)
    lines = [
        (number, line)
        for number, line in numbered
        if re.search(r"""[^\s,;|"']""", line) and not _COMMENT.match(line)
    ]
    readings, misfits = [], []
    for delimiter, decimal in _DIALECTS:
        try:
            readings.append(_read(lines, delimiter, decimal))
        except _Misfit as misfit:
            misfits.append(misfit.args)
    if not readings:
        raise ValueError(f"in {name}, {max(misfits, key=lambda each: each[0])[1]}")
    matrix, headed = readings[0]
    for other, _ in readings[1:]:
        if not np.array_equal(matrix, other, equal_nan=True):
            raise ValueError(
                f"{name} can be read as {matrix.shape}, beginning {matrix.flat[0]:g}, or as "
                f"{other.shape}, beginning {other.flat[0]:g}; write decimal points, and commas "
                "between the columns alone"
            )
    if headed:
        warn(f"the first row of {name} counts its columns, so it is taken as a header")
    return matrix


def _decoded(raw: bytes) -> str:
    """A legacy code page can differ in a title only, which is passed over."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200].rstrip(b"\0"):
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return raw.decode(encoding or "cp1252", errors="replace")


def _read(lines: Lines, delimiter: str | None, decimal: str) -> tuple[np.ndarray, bool]:
    """The matrix, and whether a row of plain numbers was taken for its header."""
    first = next((k for k, (_, line) in enumerate(lines) if not _has_words(line)), None)
    if first is None:
        shown = f", not line {lines[-1][0]}, {lines[-1][1][:40]!r}" if lines else ""
        raise _Misfit(
            0, f"no line holds numbers alone{shown}; write one matrix, without row labels"
        )
    if first:
        # A row with one slip in it must not pass for a header.
        number, line = lines[first - 1]
        cells = _cells(line, delimiter)
        numeric = sum(_number(cell, decimal) is not None for cell in cells)
        slip = (
            any(re.match(rf"[(+-]*[0-9.]|{_FAILED_CELL}", cell) for cell in cells)
            and len(cells) == 1
        )
        if len(cells) == len(_cells(lines[first][1], delimiter)) and (
            2 * numeric >= len(cells) or slip
        ):
            first -= 1

    rows: list[list[complex | None]] = []
    for number, line in lines[first:]:
        cells = _cells(line, delimiter)
        rows.append([_number(cell, decimal) for cell in cells])
        for column, (cell, value) in enumerate(zip(cells, rows[-1], strict=True)):
            if cell and value is None:
                done = sum(map(len, rows[:-1])) + column
                raise _Misfit(
                    done,
                    f"line {number} holds {cell[:40]!r}, which is no number; write as in 1.5-2e-3i",
                )
    numbers = [number for number, _ in lines[first:]]
    return _as_matrix(rows, numbers)


def _as_matrix(rows: list[list[complex | None]], numbers: list[int]) -> tuple[np.ndarray, bool]:
    """Drops empty columns at either side, and the labels that pandas gives rows and columns."""
    width, done = max(map(len, rows)), sum(map(len, rows))
    table = np.array([row + [None] * (width - len(row)) for row in rows], object)
    used = np.flatnonzero((table != None).any(0))  # noqa: E711
    table = table[:, used[0] : used[-1] + 1] if len(used) else table
    headed = False
    if (
        min(table.shape) > 1
        and table[0, 0] is None
        and _counts(table[0, 1:])
        and _counts(table[1:, 0])
    ):
        table, numbers = table[1:, 1:], numbers[1:]
    elif table.shape[1] > 1 and table[0, 0] == 0 and _counts(table[0]):
        headed = any(
            each is not None and each != round(each.real) for each in table[1:].flat if each == each
        )
        table, numbers = table[int(headed) :], numbers[int(headed) :]
    for number, row in zip(numbers, table, strict=True):
        if missing := sum(each is None for each in row):
            raise _Misfit(
                done, f"line {number} lacks {missing} of its {len(row)} numbers; fill every cell"
            )
    matrix = table.astype(complex)
    return matrix if matrix.imag.any() else matrix.real, headed


def _counts(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and list(values) == [values[0] + k for k in range(len(values))]


def _has_words(line: str) -> bool:
    words = _WORD.findall(plain_text(line))
    return not all(map(_IN_NUMBERS.fullmatch, words)) or (
        bool(words) and not re.search(r"[0-9]|nan|inf", line, re.IGNORECASE)
    )


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        # MATLAB displays 1 + 2i.
        return [
            cell.strip('"') for cell in re.sub(r"\s+([+-])\s+", r"\1", plain_text(line)).split()
        ]
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def _number(cell: str, decimal: str) -> complex | None:
    text = plain_text(cell).lower().lstrip("'=").strip('"').strip()
    if decimal == "," and "." in text:
        return None
    if re.fullmatch(r"\(.*[ij]\s*\)", text):  # not a real number, which accountants would negate
        text = text[1:-1].strip()
    text = (
        re.sub(r"\s*([+-])\s*", r"\1", text.replace(decimal, "."))
        .replace("+-", "-")
        .replace("d", "e")
    )
    text = re.sub(r"\*?[ij]$", "j", text)
    return complex(text) if _NUMBER.fullmatch(text) else None
