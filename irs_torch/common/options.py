"""Options that are declared once, as the annotated fields of a `NamedTuple`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Check = Callable[[str, Any], Any]  # takes the name and a value, and gives the value to use


class Option(NamedTuple):
    check: Check
    help: str
    short_flag: str = ""
    typed_as: Any = None  # its type on the command line, if that differs
    # On a method that it has no effect on: "error", "warning", or "" if every method accepts it.
    if_unused: str = "error"


def options_of(declared: type) -> dict[str, Option]:
    return {name: hint.__metadata__[0] for name, hint in declared.__annotations__.items()}


def checked(options: Mapping[str, Option], given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options[name].check(name, value) for name, value in given.items()}


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)
