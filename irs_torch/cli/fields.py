"""Values of scenario fields and sweep axes, as people type them."""

import dataclasses
import math
from typing import Any

from ..common.checks import check_choice, check_number
from ..model.fields import POWERS
from ..model.receivers import RECEIVER_OPTIONS
from ..model.scenario import Scenario
from ..model.units import dbw_to_watts, parse_power, plain_text

SCENARIO_FIELDS = tuple(field.name for field in dataclasses.fields(Scenario))
_KINDS = {field.name: field.type for field in dataclasses.fields(Scenario)}
_KINDS |= {"nmse": float, "eve_nmse": float, "phase_bits": int}
SWEEP_FIELDS = tuple(name for name, kind in _KINDS.items() if kind is not str and name != "weights")
_RATIOS = ("nmse", "eve_nmse", "rician_factor")
_MAX_POINTS = 10_000


def split_assignment(option: str, text: str, names: tuple[str, ...]) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{option} must read FIELD=VALUE, got {text!r}")
    return check_choice(f"the field of {option}", name.strip().replace("-", "_"), names), value


def parse_value(name: str, text: str) -> Any:
    """Powers need a unit, and ratios may be linear or in dB."""
    if name in POWERS:
        return parse_power(text, name)
    plain = plain_text(text).lower()
    if name == "weights":
        return RECEIVER_OPTIONS[name].check(name, [_number(name, x) for x in plain.split(",")])
    if _KINDS[name] is str:
        return RECEIVER_OPTIONS[name].check(name, plain)
    return _number(name, text)


def _number(name: str, text: str) -> float:
    plain = plain_text(text).lower()
    try:
        if _KINDS[name] is int:
            return int(plain)
        in_db = name in _RATIOS and plain.endswith("db")
        value = dbw_to_watts(float(plain[:-2])) if in_db else float(plain)
    except (ValueError, OverflowError):
        kind = "a whole number" if _KINDS[name] is int else "a number"
        raise ValueError(f"{name} must be {kind}, got {text!r}") from None
    if name in _RATIOS and value < 0:
        raise ValueError(f"{name} is a linear ratio, got {text!r}; for decibels write {value:g}dB")
    return check_number(name, value)


def parse_values(name: str, text: str) -> list[float]:
    """A comma-separated list. An entry may be ``FIRST:LAST:STEP``, which includes LAST."""
    values = []
    for entry in text.split(","):
        if ":" not in entry:
            values.append(parse_value(name, entry))
            continue
        if entry.count(":") != 2 or name in POWERS or "db" in entry.lower():
            raise ValueError(
                f"a range of {name} must be plain numbers, FIRST:LAST:STEP, got {entry!r}; "
                "list values that have units one by one"
            )
        first, last, step = (parse_value(name, part) for part in entry.split(":"))
        if step == 0 or not 0 <= (last - first) / step < _MAX_POINTS:
            raise ValueError(f"the range {entry!r} must reach LAST in under {_MAX_POINTS:,} steps")
        values += [
            round(first + k * step, 12) for k in range(math.floor((last - first) / step + 1e-9) + 1)
        ]
    return values
