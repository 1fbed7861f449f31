"""Values of scenario fields and sweep axes, as people type them."""

import dataclasses
import math
from typing import Any

from ..common.checks import check_choice, check_number
from ..model.fields import POWERS
from ..model.receivers import RECEIVER_OPTIONS
from ..model.scenario import Scenario
from ..model.site.settings import kind_of, parse_setting, steps_of
from ..model.units import parse_ratio, plain_text

SCENARIO_FIELDS = tuple(field.name for field in dataclasses.fields(Scenario))
_KINDS = {field.name: field.type for field in dataclasses.fields(Scenario)}
_KINDS |= {"nmse": float, "eve_nmse": float, "tol": float}
_KINDS |= dict.fromkeys(("eve_draws", "seed", "max_iterations", "starts", "streams"), int)
_KINDS |= dict.fromkeys(("phase_bits", "grid_points"), int)
SWEEP_FIELDS = tuple(name for name, kind in _KINDS.items() if kind is not str and name != "weights")
_RATIOS = ("nmse", "eve_nmse", "rician_factor")
_MAX_POINTS = 10_000


def split_assignment(
    option: str, text: str, names: tuple[str, ...] | None = None
) -> tuple[str, str]:
    """Without `names`, it takes a site's dotted name, which is checked when it is set."""
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{option} must read FIELD=VALUE, got {text!r}")
    name = ".".join(steps_of(name))
    return name if names is None else check_choice(f"the field of {option}", name, names), value


def parse_value(name: str, text: str) -> Any:
    """Powers need a unit, and ratios may be linear or in dB."""
    plain = plain_text(text).lower()
    if name not in _KINDS or name in POWERS:
        return parse_setting(name, text)
    if name in _RATIOS:
        return parse_ratio(text, name)
    if name == "weights":
        return RECEIVER_OPTIONS[name].check(name, [_number(name, x) for x in plain.split(",")])
    return RECEIVER_OPTIONS[name].check(name, plain) if _KINDS[name] is str else _number(name, text)


def _number(name: str, text: str) -> float:
    try:
        if _KINDS[name] is int:
            return int(plain_text(text))
        value = float(plain_text(text))
    except ValueError:
        kind = "a whole number" if _KINDS[name] is int else "a number"
        raise ValueError(f"{name} must be {kind}, got {text!r}") from None
    return check_number(name, value)


def parse_values(name: str, text: str) -> list[float]:
    """A comma-separated list. An entry may be ``FIRST:LAST:STEP``, which includes LAST."""
    values = []
    for entry in text.split(","):
        if ":" not in entry:
            values.append(parse_value(name, entry))
            continue
        if entry.count(":") != 2 or kind_of(name) in POWERS or "db" in entry.lower():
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
