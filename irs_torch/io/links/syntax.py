"""Parsing ``NAME=VARIABLE[INDEX]:AXES`` and its options, with no eval."""

import cmath
import math
import re
import shlex
from dataclasses import dataclass
from types import EllipsisType

from ...common.checks import check_choice
from ...model.fields import DIRECT_LINKS, LINK_AXES, LINKS
from ...model.units import plain_text

Index = tuple[int | slice | EllipsisType | None, ...]

CASCADES = ("cascade_bob", "cascade_eve")
FILE_AXES = LINK_AXES | dict(zip(CASCADES, ("KLN", "MLN"), strict=True))
OPTIONAL_LINKS = (*DIRECT_LINKS, "h_ie", "cascade_eve")  # these may be blocked
POWER_AXES = {"power": "", "noise_bob": "U", "noise_eve": "E"}
GROUP_AXES = {"K": "U", "M": "E", "L": "S"}  # K divides into users, M into Eves, L into surfaces
MAX_SIZES = {"L": 65_536, "N": 1024, "M": 256, "K": 1024, "U": 64}
_MEANINGS = {"M": " over all the Eves", "K": " antennas at Bob", "U": " users"}
_MEMBER = r"[^\[\]:]+(?:\[[^\[\]]*\])?"
_LINK = re.compile(rf"({_MEMBER}(?:(?<=\])\s*,{_MEMBER})*)\s*:\s*([A-Za-z]*)\s*((?::.*)?)")
_INDEXED = re.compile(r"([^\[\]]+)\[([^\[\]]*)\]")
_INTEGER = re.compile(r"[+-]?\s*[0-9]{1,18}")


@dataclass(frozen=True)
class LinkSpec:
    """One parsed `--link`: which variable holds a link or a power, and how to read it."""

    name: str
    variable: str | None  # None for a blocked link. Commas separate several, which stack
    index: Index = ()
    axes: str = ""
    conjugate: bool = False
    imag: str | None = None  # a variable, or "none"
    times: complex | str | None = None  # an amplitude, or a variable
    times_index: Index = ()
    times_axes: str | None = None
    estimated: bool = False  # if so, the cascades need not share their first hop exactly
    one_draw: bool = False  # the file is one of a stack, so B may name an axis that it lacks


def link_names(cascaded: bool) -> tuple[str, ...]:
    return (*CASCADES, *DIRECT_LINKS) if cascaded else LINKS


def axes_of(name: str) -> str:
    """Return the letters of a link's or a power's axes, without the batch axes."""
    return (FILE_AXES | POWER_AXES)[name]


def parse_link(text: str) -> LinkSpec:
    """Parse ``NAME=VARIABLE[INDEX]:AXES`` with any options such as ``:conj``, or ``NAME=none``."""
    name, _, target = (part.strip() for part in text.partition("="))
    if target.lower() == "none":
        return LinkSpec(check_choice("a link's name", name.lower(), FILE_AXES), None)
    match = _LINK.fullmatch(target)
    if match is None:
        raise ValueError(
            f"the link {text!r} must read NAME=VARIABLE[INDEX]:AXES[:conj] or NAME=none, "
            "as in 'h_ib=H[:,0]:LB:conj'"
        )
    name = check_choice("a link's name", name.lower(), FILE_AXES | POWER_AXES)
    axes = _checked_axes(name, match[2], text)
    try:
        variable, index = split_index(match[1])
        options = _parse_options(match[3], name, axes)
        amplitude, times_index = split_index(options.get("times", ""))
    except ValueError as error:
        raise ValueError(f"in the link {text!r}, {error}") from None
    times_axes = options.get("times_axes")
    return LinkSpec(
        name,
        variable,
        index,
        axes,
        conjugate="conj" in options,
        imag=options.get("imag"),
        times=_amplitude(amplitude, text) if amplitude else None,
        times_index=times_index,
        times_axes=None if times_axes is None else _checked_axes(name, times_axes, text),
        estimated="estimated" in options,
    )


def split_index(text: str) -> tuple[str, Index]:
    """Split ``NAME[INDEX]`` into the name and the parsed index.

    A list of variables that each have an index is returned whole, with an empty index.
    """
    if indexed := _INDEXED.fullmatch(text.strip()):
        return indexed[1].strip(), parse_index(indexed[2])
    return text.strip(), ()


def members_of(variable: str) -> list[str]:
    """Split a list of variables at each comma that is not inside an index."""
    return re.split(r",(?![^\[]*\])", variable)


def _checked_axes(name: str, letters: str, link: str) -> str:
    """Return the axis letters in upper case, and raise unless they are valid for `name`."""
    axes, own = letters.upper(), axes_of(name)
    if "K" in own and "K" not in axes:  # Bob's links may also name their rows M
        axes = axes.replace("M", "K")
    allowed = ["B", *own, *(GROUP_AXES[axis] for axis in own if axis in GROUP_AXES)]
    once = axes.replace("B", "")
    if len(set(once)) != len(once) or not set(axes) <= {*allowed, "C"}:
        raise ValueError(
            f"the axes of the link {link!r} must be different letters from "
            f"{', '.join(sorted(allowed, key='SUK'.__contains__))}, or C for the two parts; only B "
            "may repeat"
        )
    return axes


def _parse_options(text: str, name: str, axes: str) -> dict[str, str]:
    """Parse the options after a link's axes, such as ``:conj:times=2``. A flag's value is ""."""
    options: dict[str, str] = {}
    last = ""
    for option in re.split(r":(?![^\[]*\])", text)[1:]:  # but not at a slice's colon
        key, equals, value = (part.strip() for part in option.partition("="))
        key = key.lower()
        is_flag = not equals and (key == "conj" or (key == "estimated" and name in CASCADES))
        if last == "times" and not equals and re.fullmatch("[bsuelnkm]+", key):
            key, value = "times_axes", key
        elif not (is_flag or (key in ("imag", "times") and value)):
            raise ValueError(
                f":{option} must be :conj, :imag=VARIABLE or :times=AMPLITUDE, or on a cascade "
                ":estimated"
            )
        if key in options:
            raise ValueError(f":{key} is given twice; keep one")
        options[key], last = value, key
    if "C" in axes and "imag" in options:
        raise ValueError("the axis C and :imag both give the imaginary part; keep one")
    return options


def _amplitude(text: str, link: str) -> complex | str:
    """Parse the value of ``:times`` as a linear amplitude, or return it as a variable's name."""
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
    """Parse an index of whole numbers, slices, None and one ``...``, as Python writes them."""
    complaint = f"the index [{text}] must hold whole numbers, slices such as 1: or ::2, or one ..."
    entries: list[int | slice | EllipsisType | None] = []
    for entry in plain_text(text).removesuffix(",").split(","):
        if entry.strip() == "..." and ... not in entries:
            entries.append(...)
            continue
        if entry.strip() == "None":
            entries.append(None)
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
    """Raise if a declared `size` is past the limit for `axis`, before any data is read."""
    if size > MAX_SIZES.get(axis, math.inf):
        raise ValueError(
            f"{what} gives {axis} = {size:,}{_MEANINGS.get(axis, '')}, past the limit of "
            f"{MAX_SIZES[axis]:,}; check the sizes and the order of the axes"
        )


def link_option(text: str) -> str:
    """Return `--link` with its value, in double quotes where needed, which cmd.exe takes too."""
    if shlex.quote(text) == text:
        return f"--link {text}"
    is_literal = not any(mark in text for mark in '"$`\\!')
    return f'--link "{text}"' if is_literal else f"--link {shlex.quote(text)}"
