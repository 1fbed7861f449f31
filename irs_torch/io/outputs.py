"""Output files that the user did not name, which may only replace what a command wrote."""

import itertools
import json
from contextlib import suppress
from pathlib import Path

from ..common.checks import warn

CREATOR = "irs_torch"  # in the metadata of each plot
_PLOT_MARKS = {".png": f"Software\0{CREATOR}", ".pdf": f"/Creator ({CREATOR})"}
_CURVE_COLUMNS = b",method,mean_rate,standard_error,draws,out_of_iterations"
_MOST_BYTES = 2**26


def sidecar_of(path: Path) -> Path:
    """Return the path of the JSON file beside a table, which holds its settings.

    That way the table holds nothing but numbers.
    """
    return path.with_name(path.name + ".json")


def check_sidecar(table: Path) -> None:
    """Raise if writing a table's settings would overwrite a file that no command wrote.

    Their file's name follows from the table's, so no spare name can be used.
    """
    if not is_replaceable(sidecar_of(table)):
        raise ValueError(
            f"the settings of {table} would overwrite {sidecar_of(table)}, which no command wrote; "
            "move that, or choose another --output"
        )


def spare_name(path: Path) -> Path:
    """Return `path`, or if someone else's file is there, warn and return a numbered name.

    That is the first of ``NAME-1``, ``NAME-2``, ... that may be written.
    """
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    spare = next(filter(is_replaceable, itertools.chain([path], numbered)))
    if spare != path:
        warn(f"{path} is kept, since it bears no mark of irs_torch; {spare} is written instead")
    return spare


def is_replaceable(path: Path) -> bool:
    """Return whether `path` is free, or holds a plot, sweep table or settings that we wrote."""
    suffix = path.suffix.lower()
    if suffix == ".csv" and not is_replaceable(sidecar_of(path)):
        return False
    if not path.exists():
        return not path.is_symlink()
    with suppress(OSError, ValueError, KeyError, TypeError):
        if path.stat().st_size <= _MOST_BYTES:
            content = path.read_bytes()
            if suffix == ".json":
                return str(json.loads(content)["format"]).startswith(f"{CREATOR}.")
            if suffix == ".csv":
                return sidecar_of(path).exists() and _CURVE_COLUMNS in content.partition(b"\n")[0]
            return _PLOT_MARKS[suffix].encode() in content
    return False
