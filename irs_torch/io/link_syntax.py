"""Parsing ``NAME=VARIABLE[INDEX]:AXES[:conj]``. Nothing is evaluated."""

import re
from dataclasses import dataclass
from types import EllipsisType

from ..checks import check_choice
from ..problem import LINK_AXES
from ..units import plain_text

Index = tuple[int | slice | EllipsisType, ...]

_LINK = re.compile(r"([^\[\]:]+)(?:\[([^\[\]]*)\])?\s*:\s*([A-Za-z]*)\s*(:\s*conj)?", re.IGNORECASE)
_INTEGER = re.compile(r"[+-]?\s*[0-9]{1,18}")


@dataclass(frozen=True)
class LinkSpec:
    name: str
    variable: str | None  # None for a blocked link
    index: Index = ()
    axes: str = ""
    conjugate: bool = False


def parse_link(text: str) -> LinkSpec:
    name, _, target = (part.strip() for part in text.partition("="))
    if target.lower() == "none":
        return LinkSpec(check_choice("a link's name", name.lower(), LINK_AXES), None)
    match = _LINK.fullmatch(target)
    if match is None:
        raise ValueError(
            f"the link {text!r} must read NAME=VARIABLE[INDEX]:AXES[:conj] or NAME=none, "
            "as in 'h_ib=H[:,0]:LB:conj'"
        )
    name, axes = check_choice("a link's name", name.lower(), LINK_AXES), match[3].upper()
    # Bob's links may name their single row M.
    allowed = "B" + LINK_AXES[name].replace("1", "M")
    if len(set(axes)) != len(axes) or not set(axes) <= set(allowed):
        raise ValueError(
            f"the axes of the link {text!r} must be different letters from "
            f"{', '.join('B' + LINK_AXES[name].replace('1', ''))}"
        )
    try:
        index = () if match[2] is None else parse_index(match[2])
    except ValueError as error:
        raise ValueError(f"in the link {text!r}, {error}") from None
    return LinkSpec(name, match[1].strip(), index, axes, bool(match[4]))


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
