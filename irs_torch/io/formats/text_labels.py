"""Telling a table's data from the numbers that only label its rows and columns.

No label is dropped, and no likely label is kept, without a warning of how to choose otherwise.
"""

import re
from typing import NamedTuple

import numpy as np

_INDEX_HEADING = re.compile(r"|unnamed.*|index|idx|id|no\.?|nr\.?|row|draw|sample", re.IGNORECASE)
_LABEL_HEADING = re.compile(r"label|class|time|timestamp|freq|frequency", re.IGNORECASE)
_WHOLE, _REAL, _COMPLEX = range(3)


class Table(NamedTuple):
    """A text file's numbers, with and without their labels, and warnings about the reading."""

    matrix: np.ndarray
    whole: np.ndarray  # with its labels
    ambiguities: list[str]  # in which NAME stands for the variable that holds `whole`


def without_labels(whole: np.ndarray, header: list[str] | None, empty_corner: bool) -> Table:
    """Return the table without a first row or column that looks like labels, with warnings.

    `header` is the row of words above the table, if there is one.
    """
    headings = header or []
    if empty_corner:  # as pandas writes a frame whose columns have no names
        top = left = int(min(whole.shape) > 1 and _counts(whole[0, 1:]))
    else:
        top = int(not headings and _is_header(whole))
        left = int(_is_index(whole[top:], headings))
    matrix, ambiguities = whole[top:, left:], []
    part = f"NAME[{'1:' if top else ':'},{'1:' if left else ':'}]"
    if top or left:
        dropped = "the first row" if top else "the first column"
        if top and left:
            dropped += " and the first column"
        ambiguities.append(
            f"{dropped} looked like labels, and {'were' if top and left else 'was'} left out; with "
            f"--link, name the variable {part} to confirm that, or NAME to take every number"
        )
    odd = [k + left for k in _odd_columns(matrix, headings[left:])]
    if odd:
        ambiguities.append(
            f"column {odd[0]}, counting from 0, looks like labels, but was read as data; with "
            "--link, name the variable NAME, and leave such columns out with an index"
        )
    matrix, whole = (each if each.imag.any() else each.real for each in (matrix, whole))
    return Table(matrix, whole, ambiguities)


def _is_header(table: np.ndarray) -> bool:
    """Return whether a first row of 0, 1, ... stands above numbers that are not all whole."""
    counting = table.shape[1] > 1 and table[0, 0] == 0 and _counts(table[0])
    return bool(counting and _kind(table[1:]) > _WHOLE)


def _is_index(table: np.ndarray, headings: list[str]) -> bool:
    """Return whether the first column labels the rows, by its heading or because it counts them."""
    if table.shape[1] < 2:
        return False
    if headings and _INDEX_HEADING.fullmatch(headings[0]) and all(headings[1:]):
        return not table[:, 0].imag.any()
    return len(table) > 2 and _counts(table[:, 0]) and _kind(table[:, 1:]) > _WHOLE


def _odd_columns(table: np.ndarray, headings: list[str]) -> list[int]:
    """Return the columns that may be labels, by their heading or their plainer kind of number."""
    kinds = [_kind(column) for column in table.T]
    named = [
        k
        for k, heading in enumerate(headings)
        if heading and (_INDEX_HEADING.fullmatch(heading) or _LABEL_HEADING.fullmatch(heading))
    ]
    # A blocked path, an imaginary part or a steering vector's first entry is often all 0 or all 1.
    plainer = [
        k
        for k, column in enumerate(table.T)
        if len(column) > 1 and kinds[k] < max(kinds) and {*column} not in ({0}, {1})
    ]
    return sorted({*named, *plainer})


def _counts(values: np.ndarray) -> bool:
    """Return whether the values count up in steps of 1, from 0 or 1."""
    return values[0] in (0, 1) and (values == values[0] + np.arange(len(values))).all()


def _kind(values: np.ndarray) -> int:
    """Return the plainest of `_WHOLE`, `_REAL` and `_COMPLEX` that covers the finite values."""
    finite = values[np.isfinite(values)]
    if (finite == finite.round()).all():
        return _WHOLE
    return _COMPLEX if finite.imag.any() else _REAL
