"""A site's settings as people write them: by a dotted name, and with units."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from ...common.checks import warn
from ..fields import LINKS
from ..typed_values import steps_of
from .deployment import Deployment
from .parts import one_by_one

_PER_RECEIVER = {"weights": "bobs", "noise_bob": "bobs", "noise_eve": "eves"}


def check_key(key: str, choices: Iterable[str], place: str) -> str:
    """Return `key`, and raise unless it is one of `choices`. The error suggests a close one."""
    if key not in (choices := list(choices)):
        close = difflib.get_close_matches(key, choices, 1)
        fix = f"did you mean {close[0]}?" if close else f"it has {', '.join(choices)}"
        raise ValueError(f"{place or 'a site'} has no {key!r:.40}; {fix}")
    return key


def with_settings(site: Deployment, changes: Mapping[str, Any]) -> Deployment:
    """Return a copy of the site with a new value for each dotted name in `changes`.

    A name that leaves out an index sets every entry: ``bobs.radius`` is each user's.
    """
    fields = {field.name: getattr(site, field.name) for field in dataclasses.fields(site)}
    for name, value in changes.items():
        key, *rest = steps_of(name)
        check_key(key, fields, "")
        if key not in _PER_RECEIVER:
            fields[key] = _changed(fields[key], rest, value, key)
        elif rest:
            fields[key] = _changed(_spelled_out(fields, key), rest, value, key)
        else:
            fields[key] = value
    return Deployment(**fields)


def _spelled_out(fields: Mapping[str, Any], key: str) -> tuple[float, ...]:
    """Return a weight or a noise power for each user or Eve, repeating a shared or default one."""
    if isinstance(fields[key], tuple):
        return tuple(fields[key])
    if key == "weights":
        return (1.0,) * len(one_by_one(fields["bobs"]))
    shared = fields[key] or _spelled_out(fields, "noise_bob")[0]
    return (shared,) * len(one_by_one(fields[_PER_RECEIVER[key]]))


def given_noise(site: Deployment, powers: Mapping[str, Any]) -> dict[str, Any]:
    """Return the command's `powers` as changes to a site.

    As for a file, ``--noise`` is Eve's too unless hers is given. Warn if that replaces her own.
    """
    if "noise_bob" not in powers or "noise_eve" in powers:
        return dict(powers)
    if site.noise_eve not in (None, site.noise_bob):
        warn(
            "the noise that was given also replaces the site's noise_eve, which is not Bob's; "
            "give --noise-eve to set hers"
        )
    return {**powers, "noise_eve": None}


def _changed(old: Any, steps: list[str], value: Any, place: str) -> Any:
    """Return a copy of `old` with `value` at the path `steps`. `place` names `old` in errors."""
    if isinstance(old, tuple):
        if steps and steps[0].isdecimal():
            index = int(check_key(steps[0], map(str, range(len(old))), place))
            entry = _changed(old[index], steps[1:], value, f"{place}.{index}")
            return (*old[:index], entry, *old[index + 1 :])
        if not old or place.endswith(("position", "facing")):
            fix = f"name one of them, as in {place}.0 for x" if old else "add one to the file"
            raise ValueError(f"{place} has {len(old)} entries; {fix}")
        return tuple(_changed(each, steps, value, place) for each in old)
    if dataclasses.is_dataclass(old) and not isinstance(old, type):
        names = [field.name for field in dataclasses.fields(old)]
        if not steps:
            raise ValueError(f"{place} is not one value; add one of {', '.join(names)} after a dot")
        key = check_key(steps[0], names, place)
        entry = _changed(getattr(old, key), steps[1:], value, f"{place}.{key}")
        try:
            return dataclasses.replace(old, **{key: entry})
        except ValueError as error:
            raise ValueError(f"in {place}, {error}") from None
    if place in LINKS:
        raise ValueError(f"{place} is blocked; open it in the file")
    if steps:
        raise ValueError(f"{place} is one value, and has no {steps[0]!r:.40}; leave that out")
    return value
