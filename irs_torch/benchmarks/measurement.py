"""One measured number, with its target."""

import math
from collections.abc import Iterator
from typing import NamedTuple


class Measurement(NamedTuple):
    name: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    error: str = ""  # what was raised in place of a value

    @property
    def met(self) -> bool | None:
        """None where there is no target. NaN meets none."""
        if self.error:
            return False
        if self.at_least is not None:
            return self.value >= self.at_least
        return None if self.at_most is None else self.value <= self.at_most


def guarded(name: str, measurements: Iterator[Measurement]) -> Iterator[Measurement]:
    """Whatever stops one path must not hide the others."""
    try:
        yield from measurements
    except Exception as error:
        yield Measurement(name, math.nan, "", error=describe(error))


def describe(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:160]
