"""Watts, dBW and dBm, and other quantities as people type them."""

import math
import re
import unicodedata
from typing import Any

import numpy as np
import torch

from ..common.checks import check_number

_LINEAR_UNITS = {"kw": 1e3, "w": 1.0, "mw": 1e-3, "uw": 1e-6, "nw": 1e-9, "pw": 1e-12, "fw": 1e-15}
_UNIT_LIST = "dBW, dBm, kW, W, mW, uW, nW, pW or fW"
_FREQUENCY_UNITS = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_UNITS = "dB dBW dBm kW W mW uW nW pW fW Hz kHz MHz GHz THz"
_SPELLINGS = {unit.lower(): unit for unit in _UNITS.split()}
_QUANTITY = re.compile(
    r"([+-]?)\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)\s*([a-zA-Z]*)"
)
_LOOKALIKES = str.maketrans("−–—‐‒μ", "-----u")


def dbw_to_watts(dbw: Any) -> Any:
    """``10 ** (dbw / 10)``. All four converters take a number, an array or a tensor.

    Example:
        >>> irs.dbw_to_watts(20)
        100.0
    """
    return 10.0 ** (dbw / 10)


def dbm_to_watts(dbm: Any) -> Any:
    """``10 ** ((dbm - 30) / 10)``.

    Example:
        >>> irs.dbm_to_watts(30)
        1.0
    """
    return dbw_to_watts(dbm - 30)


def watts_to_dbw(watts: Any) -> Any:
    """``10 log10(watts)``.

    Example:
        >>> float(irs.watts_to_dbw(100))
        20.0
    """
    return 10 * (watts.log10() if isinstance(watts, torch.Tensor) else np.log10(watts))


def watts_to_dbm(watts: Any) -> Any:
    """``10 log10(watts) + 30``.

    Example:
        >>> float(irs.watts_to_dbm(1))
        30.0
    """
    return watts_to_dbw(watts) + 30


def plain_characters(text: str) -> str:
    """Undo what word processors do to numbers: typographic minus signs, spaces and digits."""
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def plain_text(text: str) -> str:
    """Return `text` as `plain_characters` does, and without blanks at either end."""
    return plain_characters(text).strip()


def parse_power(text: str, name: str = "power") -> float:
    """Parse text such as ``15 dBW``, ``-90dbm`` or ``100mW`` into watts. Errors cite `name`."""
    match = _QUANTITY.fullmatch(plain_text(text))
    if match is None:
        raise ValueError(f"{name} must be a number and a unit ({_UNIT_LIST}), got {text!r}")
    number, unit = float(match[1] + match[2]), match[3].lower()
    if unit == "db":
        raise ValueError(f"{name}: {text!r} is ambiguous; write {number:g}dBW or {number:g}dBm")
    if match[3] == "MW":
        raise ValueError(f"{name}: {text!r} is ambiguous; write mW for milliwatts, or use kW")
    if unit in _LINEAR_UNITS:
        watts = number * _LINEAR_UNITS[unit]
    elif unit in ("dbw", "dbm"):
        try:
            watts = dbw_to_watts(number) if unit == "dbw" else dbm_to_watts(number)
        except OverflowError:
            watts = math.inf
    else:
        raise ValueError(f"{name} needs one of the units {_UNIT_LIST}, got {text!r}")
    if not 0 < watts < math.inf:
        raise ValueError(f"{name} must be positive and finite in watts, got {text!r}")
    return float(watts)


def parse_levels(text: str, name: str) -> float | tuple[float, ...]:
    """Parse a power into watts, or for a noise also a list such as ``-90dBm,-85dBm``."""
    if "," in text and "noise" in name:
        return tuple(parse_power(each, name) for each in text.split(","))
    return parse_power(text, name)


def parse_frequency(text: str, name: str) -> float:
    """Parse text such as ``3.5 GHz`` or ``3.5e9`` into hertz."""
    match = _QUANTITY.fullmatch(plain_text(text))
    if match is None or match[3].lower() not in _FREQUENCY_UNITS:
        raise ValueError(f"{name} must be a number and Hz, kHz, MHz, GHz or THz, got {text!r}")
    return float(match[1] + match[2]) * _FREQUENCY_UNITS[match[3].lower()]


def split_unit(text: str) -> tuple[str, str]:
    """Split a quantity into its number and its unit, in its usual spelling if it has one."""
    match = _QUANTITY.fullmatch(plain_text(text))
    if match is None:
        return text, ""
    return match[1] + match[2], _SPELLINGS.get(match[3].lower(), match[3])


def in_unit(value: float, unit: str) -> float:
    """Return watts, hertz or a linear ratio in `unit`, without the rounding of the way back."""
    if unit in ("dB", "dBW", "dBm"):
        decibels = 10 * math.log10(value) if value else -math.inf
        return round(decibels + 30 * (unit == "dBm"), 9) + 0.0
    return float(f"{value / (_LINEAR_UNITS | _FREQUENCY_UNITS)[unit.lower()]:.12g}")


def parse_ratio(text: str, name: str) -> float:
    """Parse a plain number, or one in dB, into a linear ratio."""
    plain = plain_text(text).lower()
    try:
        value = dbw_to_watts(float(plain[:-2])) if plain.endswith("db") else float(plain)
    except (ValueError, OverflowError):
        raise ValueError(f"{name} must be a number, got {text!r}") from None
    if value < 0:
        raise ValueError(f"{name} is a linear ratio, got {text!r}; for decibels write {value:g}dB")
    return check_number(name, value)
