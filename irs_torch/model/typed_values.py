"""Values as people type them, in a command, a site or a recipe. The name decides the unit."""

import dataclasses
import math
import re
from typing import Any

from ..common.checks import check_number
from .fields import POWERS
from .receivers import RECEIVER_OPTIONS
from .scenario import Scenario
from .units import parse_frequency, parse_levels, parse_ratio, plain_text

WORDS = ("leakage", "fairness", "correlated")  # every other setting is a number
WHOLE_NUMBERS = (
    *(field.name for field in dataclasses.fields(Scenario) if field.type is int),
    *("array", "eve_draws", "seed", "max_iterations", "starts", "streams"),
    *("phase_bits", "grid_points", "layers", "count"),
)
RATIOS = ("nmse", "eve_nmse", "rician_factor")  # linear, or in dB
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_SUFFIXES = {"position": "m", "radius": "m", "rectangle": "m", "reference_gain_db": "db"}


def steps_of(name: str) -> list[str]:
    """Split a dotted name into its steps. ``bobs[0].radius`` is read as ``bobs.0.radius``."""
    return re.sub(r"\[(\d+)\]", r".\1", name.strip()).replace("-", "_").split(".")


def kind_of(name: str) -> str:
    """Return a dotted name's last step that is not an index, which decides its type and unit."""
    return next((step for step in reversed(steps_of(name)) if not step.isdecimal()), "")


def parse_value(name: str, text: str) -> Any:
    """Parse `text` as a value of the setting `name`, with the units that it allows.

    `name` is a field of a scenario, a dotted name in a site, or a number of the solver.
    """
    kind, plain = kind_of(name), plain_text(text).lower()
    if kind in POWERS:
        return parse_levels(text, name)
    if kind == "frequency":
        return parse_frequency(text, name)
    if kind in ("rician_factor", "phase_bits") and plain in ("inf", ".inf", "infinity"):
        return math.inf
    if kind in RATIOS:
        return parse_ratio(text, name)
    if kind == "correlated":
        return _TRUTHS.get(plain, plain)
    if kind in WORDS:
        return RECEIVER_OPTIONS[kind].check(name, plain)
    if name == "weights":
        return RECEIVER_OPTIONS[name].check(name, [_number(name, x) for x in text.split(",")])
    return _number(name, text)


def _number(name: str, text: str) -> float:
    """Parse a whole or a real number, as the setting needs. Some may end in a unit, m or dB."""
    kind, plain = kind_of(name), plain_text(text).lower()
    try:
        if kind in WHOLE_NUMBERS:
            return int(plain)
        value = float(plain.removesuffix(_SUFFIXES.get(kind, "")))
    except ValueError:
        wanted = "a whole number" if kind in WHOLE_NUMBERS else "a number"
        raise ValueError(f"{name} must be {wanted}, got {text!r}") from None
    return check_number(name, value)
