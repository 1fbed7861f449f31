"""The `FIELD=VALUE` of ``--set``, and the lists and ranges of ``--vary``."""

import dataclasses
import itertools
import math

from ..common.checks import check_choice
from ..model.fields import POWERS
from ..model.scenario import Scenario
from ..model.typed_values import RATIOS, WHOLE_NUMBERS, WORDS, kind_of, parse_value, steps_of
from ..model.units import split_unit
from ..studies.swept import Swept

SCENARIO_FIELDS = tuple(field.name for field in dataclasses.fields(Scenario))
_NUMBERS = dict.fromkeys((*SCENARIO_FIELDS, "nmse", "eve_nmse", "tol", *WHOLE_NUMBERS))
SWEEP_FIELDS = tuple(name for name in _NUMBERS if name not in (*WORDS, "weights", "array", "count"))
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


def parse_swept(name: str, text: str) -> Swept:
    """Parse a comma-separated list. An entry may be ``FIRST:LAST:STEP``, which includes LAST."""
    entries = [each for entry in text.split(",") for each in _spelled_out(name, entry)]
    return Swept(name, [parse_value(name, each) for each in entries], _unit_of(name, text))


def _spelled_out(name: str, entry: str) -> list[str]:
    """Return each value of a range as text. Its step is in the unit of its ends, such as dB."""
    if ":" not in entry:
        return [entry]
    parts = entry.split(":")
    if len(parts) != 3:
        raise ValueError(f"a range of {name} must read FIRST:LAST:STEP, got {entry!r}")
    first, last = (parse_value(name, each) for each in parts[:2])
    (_, unit), (_, last_unit), (stride, step_unit) = map(split_unit, parts)
    if unit.startswith("dB") or last_unit.startswith("dB") or kind_of(name) in POWERS:
        if unit != last_unit or step_unit not in ("", unit, "dB" if unit.startswith("dB") else ""):
            raise ValueError(
                f"the range {entry!r} of {name} mixes units; keep to one, as in 20dBm:45dBm:5"
            )
        first, last = (float(split_unit(each)[0]) for each in parts[:2])
        step = parse_value("a range's step", stride)
    elif step_unit == "dB":
        raise ValueError(f"the range {entry!r} of {name} steps in dB, so give its ends in dB too")
    else:
        unit, step = "", parse_value(name, parts[2])
    if step == 0 or not 0 <= (last - first) / step < _MAX_POINTS:
        raise ValueError(f"the range {entry!r} must reach LAST in under {_MAX_POINTS:,} steps")
    steps = math.floor((last - first) / step + 1e-9)
    return [f"{round(first + k * step, 12)}{unit}" for k in range(steps + 1)]


def _unit_of(name: str, text: str) -> str:
    """Return the unit to show a field in: the first one's, or dB for a ratio if all but 0 are."""
    kind, entries = kind_of(name), text.split(",")
    units = [split_unit(entry.partition(":")[0])[1] for entry in entries]
    if kind in RATIOS:
        is_level = (":" in entry or parse_value(name, entry) != 0 for entry in entries)
        return "dB" if set(itertools.compress(units, is_level)) == {"dB"} else ""
    if kind == "frequency":
        return units[0] or "GHz"
    return units[0] if kind in POWERS else ""
