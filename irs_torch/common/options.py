"""Options that are declared once, as the annotated fields of a `NamedTuple`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Check = Callable[[str, Any], Any]  # takes the name and a value, and gives the value to use


class Option(NamedTuple):
    """The declaration of one option: its check, its help text and its form on the command line."""

    check: Check
    help: str
    short_flag: str = ""
    typed_as: Any = None  # its type on the command line, if that differs
    # What setting it gives on a method that ignores it: "error", "warning", or "" for neither.
    if_unused: str = "error"


def options_of(declared: type) -> dict[str, Option]:
    """Return the `Option` that annotates each field of a `NamedTuple`, by the field's name."""
    return {name: hint.__metadata__[0] for name, hint in declared.__annotations__.items()}


def checked(options: Mapping[str, Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `given` values, each passed through its option's check."""
    return {name: options[name].check(name, value) for name, value in given.items()}


def optional(check: Check) -> Check:
    """Return a check that lets None through, and applies `check` to anything else."""
    return lambda name, value: None if value is None else check(name, value)
