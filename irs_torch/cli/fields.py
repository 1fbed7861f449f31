"""The `FIELD=VALUE` of ``--set``, and the lists and ranges of ``--vary``."""

import dataclasses
import math

from ..common.checks import check_choice
from ..model.fields import POWERS
from ..model.scenario import Scenario
from ..model.typed_values import WHOLE_NUMBERS, WORDS, kind_of, parse_value, steps_of

SCENARIO_FIELDS = tuple(field.name for field in dataclasses.fields(Scenario))
_NUMBERS = dict.fromkeys((*SCENARIO_FIELDS, "nmse", "eve_nmse", "tol", *WHOLE_NUMBERS))
SWEEP_FIELDS = tuple(name for name in _NUMBERS if name not in (*WORDS, "weights", "array"))
_MAX_POINTS = 10_000


def split_assignment(
    option: str, text: str, names: tuple[str, ...] | None = None
) -> tuple[str, str]:
    """Split ``FIELD=VALUE`` into the two, and raise unless the field is one of `names`.

    Without `names`, the field is a site's dotted name, which is checked when it is set.
    """
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{option} must read FIELD=VALUE, got {text!r}")
    name = ".".join(steps_of(name))
    return name if names is None else check_choice(f"the field of {option}", name, names), value


def parse_values(name: str, text: str) -> list[float]:
    """Parse a comma-separated list. An entry may be ``FIRST:LAST:STEP``, which includes LAST."""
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
        steps = math.floor((last - first) / step + 1e-9)
        values += [round(first + k * step, 12) for k in range(steps + 1)]
    return values
