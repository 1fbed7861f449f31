"""Printing. Nothing a user wrote is ever read as markup."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.progress import Progress as Bar
from rich.table import Table

from ..runs.chunked import Progress, no_progress

_PLAIN_SYMBOLS = {"µ": "u", "±": "+/-", "ᴴ": "^H"}


def console(stderr: bool = False) -> Console:
    """Return a rich console for stdout or stderr, with markup and highlighting off."""
    stream = sys.stderr if stderr else sys.stdout
    # A pipe has no width to fit, and must not get numbers cut short.
    width = None if stream.isatty() else 200
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def _encodable(text: str, stream: TextIO) -> str:
    """Return `text` with the characters that `stream` cannot encode replaced or escaped.

    A redirected stream on Windows has the system's code page, which lacks most characters.
    """
    encoding = stream.encoding or "utf-8"
    for symbol, plain in _PLAIN_SYMBOLS.items():
        text = text if symbol.encode(encoding, "ignore") else text.replace(symbol, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str) -> None:
    """Print a line on stdout."""
    console().print(_encodable(text, sys.stdout), soft_wrap=True)


def note(text: str, style: str = "yellow") -> None:
    """Print a coloured line on stderr."""
    console(stderr=True).print(_encodable(text, sys.stderr), style=style, soft_wrap=True)


def show_table(headers: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> None:
    """Print a table, with the first `labels` columns aligned left and the rest, numbers, right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        side: Any = "left" if index < labels else "right"
        table.add_column(_encodable(header, sys.stdout), justify=side, overflow="fold")
    for row in rows:
        table.add_row(*(_encodable(cell, sys.stdout) for cell in row))
    console().print(table)


@contextmanager
def progress_bar(description: str) -> Iterator[Progress]:
    """Show a progress bar, on a terminal only, and yield the function that updates it."""
    if not sys.stderr.isatty():
        yield no_progress
        return
    with Bar(console=console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def showing_the_log() -> Iterator[None]:
    """Print the library's log during the block, above any progress bar.

    It holds notices such as that of a kernel being compiled.
    """

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            note(record.getMessage())

    logger, handler = logging.getLogger("irs_torch"), Handler()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
