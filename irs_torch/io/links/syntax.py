"""Parsing ``NAME=VARIABLE[INDEX]:AXES[:conj][:imag=VARIABLE][:times=AMPLITUDE]``, with no eval."""

import cmath
import math
import re
from dataclasses import dataclass
from types import EllipsisType

from ...common.checks import check_choice
from ...model.fields import DIRECT_LINKS, LINK_AXES, LINKS
from ...model.units import plain_text

Index = tuple[int | slice | EllipsisType, ...]

CASCADES = ("cascade_bob", "cascade_eve")
FILE_AXES = LINK_AXES | dict(zip(CASCADES, ("KLN", "MLN"), strict=True))
GROUP_AXES = {"K": "U", "M": "E"}  # the users and the Eves, into whom those rows divide
MAX_SIZES = {"L": 65_536, "N": 1024, "M": 256, "K": 1024, "U": 64}
_MEANINGS = {"M": " over all the Eves", "K": " antennas at Bob", "U": " users"}
_LINK = re.compile(r"([^\[\]:]+)(?:\[([^\[\]]*)\])?\s*:\s*([A-Za-z]*)\s*((?::.*)?)")
_INDEXED = re.compile(r"([^\[\]]+)\[([^\[\]]*)\]")
_INTEGER = re.compile(r"[+-]?\s*[0-9]{1,18}")


@dataclass(frozen=True)
class LinkSpec:
    name: str
    variable: str | None  # None for a blocked link
    index: Index = ()
    axes: str = ""
    conjugate: bool = False
    imag: str | None = None  # a variable, or "none"
    times: complex | str | None = None  # an amplitude, or a variable
    times_index: Index = ()
    one_draw: bool = False  # whether B may stand for the stack of files that this one is in


def link_names(cascaded: bool) -> tuple[str, ...]:
    return (*CASCADES, *DIRECT_LINKS) if cascaded else LINKS


def parse_link(text: str) -> LinkSpec:
    name, _, target = (part.strip() for part in text.partition("="))
    if target.lower() == "none":
        return LinkSpec(check_choice("a link's name", name.lower(), FILE_AXES), None)
    match = _LINK.fullmatch(target)
    if match is None:
        raise ValueError(
            f"the link {text!r} must read NAME=VARIABLE[INDEX]:AXES[:conj] or NAME=none, "
            "as in 'h_ib=H[:,0]:LB:conj'"
        )
    name, axes = check_choice("a link's name", name.lower(), FILE_AXES), match[3].upper()
    if "K" in FILE_AXES[name] and "K" not in axes:  # Bob's links may also name their rows M
        axes = axes.replace("M", "K")
    allowed = "B" + FILE_AXES[name] + GROUP_AXES.get(FILE_AXES[name][0], "")
    if len(set(axes)) != len(axes) or not set(axes) <= {*allowed, "C"}:
        raise ValueError(
            f"the axes of the link {text!r} must be different letters from "
            f"{', '.join(sorted(allowed, key='UK'.__contains__))}, or C for the two parts"
        )
    try:
        index = () if match[2] is None else parse_index(match[2])
        options, times_index = _parse_options(match[4], axes), Index()
        if indexed := _INDEXED.fullmatch(options.get("times", "")):
            options["times"], times_index = indexed[1].strip(), parse_index(indexed[2])
    except ValueError as error:
        raise ValueError(f"in the link {text!r}, {error}") from None
    times = _amplitude(options["times"], text) if "times" in options else None
    return LinkSpec(
        name,
        match[1].strip(),
        index,
        axes,
        "conj" in options,
        options.get("imag"),
        times,
        times_index,
    )


def _parse_options(text: str, axes: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for option in re.split(r":(?![^\[]*\])", text)[1:]:  # but not at a slice's colon
        key, equals, value = (part.strip() for part in option.partition("="))
        if not (
            value if key.lower() in ("imag", "times") else key.lower() == "conj" and not equals
        ):
            raise ValueError(f":{option} must be :conj, :imag=VARIABLE or :times=AMPLITUDE")
        if key.lower() in options:
            raise ValueError(f":{key} is given twice; keep one")
        options[key.lower()] = value
    if "C" in axes and "imag" in options:
        raise ValueError("the axis C and :imag both give the imaginary part; keep one")
    return options


def _amplitude(text: str, link: str) -> complex | str:
    """A number, or else the name of a variable."""
    plain = plain_text(text)
    if not re.match(r"[+-]?\.?[0-9]", plain):
        return text
    try:
        number = complex(plain)
    except ValueError:
        number = cmath.nan
    if not cmath.isfinite(number) or (number.real < 0 and number != -1 and not number.imag):
        raise ValueError(
            f"in the link {link!r}, :times must be a linear amplitude such as 1e-3, not dB or a "
            "power: 10 ** (gain in dB / 20)"
        )
    return number if number.imag else number.real


def parse_index(text: str) -> Index:
    """Whole numbers, slices and one ``...``, as Python writes them."""
    complaint = f"the index [{text}] must hold whole numbers, slices such as 1: or ::2, or one ..."
    entries: list[int | slice | EllipsisType] = []
    for entry in plain_text(text).removesuffix(",").split(","):
        if entry.strip() == "..." and ... not in entries:
            entries.append(...)
            continue
        parts = [part.strip() for part in entry.split(":")]
        if len(parts) > 3 or parts == [""] or any(p and not _INTEGER.fullmatch(p) for p in parts):
            raise ValueError(complaint)
        numbers = [int("".join(part.split())) if part else None for part in parts]
        if numbers[2:] == [0]:
            raise ValueError(f"the index [{text}] has a step of zero")
        entries.append(slice(*numbers) if len(numbers) > 1 else numbers[0] or 0)
    return tuple(entries)


def check_size(what: str, axis: str, size: int) -> None:
    """Refuse it from its declared size, before any data is read."""
    if size > MAX_SIZES.get(axis, math.inf):
        raise ValueError(
            f"{what} gives {axis} = {size:,}{_MEANINGS.get(axis, '')}, past the limit of "
            f"{MAX_SIZES[axis]:,}; check the sizes and the order of the axes"
        )
