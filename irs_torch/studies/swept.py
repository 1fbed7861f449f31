"""A field that a sweep varies, with the unit in which it was typed."""

import math
from typing import NamedTuple

from ..model.units import in_unit

_SYMBOLS = {"antennas": "N", "elements": "L", "eve_antennas": "M", "bob_antennas": "K"}
_BASE_UNITS = ("", "W", "Hz")  # those of the values themselves


class Swept(NamedTuple):
    """The values of one field. They are in watts, hertz or linear, and shown in `unit`."""

    field: str
    values: list[float]
    unit: str = ""

    @property
    def heading(self) -> str:
        return f"{self.field} ({self.unit})" if self.unit else self.field

    def shown(self, value: float) -> float:
        return in_unit(value, self.unit)

    def further_columns(self, value: float) -> dict[str, float]:
        """Return a CSV column for the value in the typed unit, if it differs from the value."""
        return {} if self.unit in _BASE_UNITS else {f"{self.field}_{self.unit}": self.shown(value)}

    def describe(self, value: float) -> str:
        """Return one value in words, for a legend."""
        if self.field == "phase_bits" and value == math.inf:
            return "continuous"
        if self.field in ("phase_bits", "layers"):
            noun = self.field.removeprefix("phase_")
            return f"{value:g} {noun[:-1] if value == 1 else noun}"
        amount = f"{self.shown(value):g} {self.unit}" if value else "0"
        return f"{_SYMBOLS.get(self.field, self.field)} = {amount}".strip()
