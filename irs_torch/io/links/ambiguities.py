"""Warnings about files that can be read in more than one way.

Each says how the file was read, and how to read it otherwise.
"""

import re
from collections.abc import Collection, Iterator, Sequence

from ...model.fields import POWERS
from ...model.receivers import RECEIVER_OPTIONS
from ..formats.stored_array import NUMBERS, StoredArray
from .amplitudes import Amplitudes
from .catalogue import Catalogue
from .syntax import FILE_AXES
from .view import LinkView

# Prefixes and suffixes that mark a variable as one of the two parts of a complex array.
_HALF = r"real|imaginary|imag|re|im|r|i|q|abs|mag|magnitude|phase|angle"
_AFFIX = re.compile(rf"^(?:{_HALF})_?|_?(?:{_HALF})$")
_SOLVER_OPTIONS = ("streams", "artificial_noise", "phase_bits")
_PATH_LOSS = re.compile(r"amp|loss|gain|^pl|beta")


def ambiguities(
    catalogue: Catalogue, views: Sequence[LinkView], guessed: Sequence[LinkView]
) -> Iterator[str]:
    """Yield a warning for each way in which the links may have been misread.

    `guessed` are the views that no `--link` describes.
    """
    for view in views:
        if isinstance(view.times, Amplitudes) and view.times.ambiguity:
            yield view.times.ambiguity
    columns = [view for view in guessed if _is_column(view)]
    if columns:
        names = ", ".join(f"{view.variable.name} {view.variable.shape}" for view in columns)
        yield (
            f"{names}: a receiver's link is stored as a column, and was read as it is. A column h "
            "usually stands for the link hᴴ, as in the paper; for that, add "
            f"{' '.join(view.option(conjugate=True) for view in columns)}. The same without :conj "
            "confirms this reading"
        )
    used = {part for view in views for part in view.sources}
    spare = [each for each in catalogue.variables if each not in used and each.content == NUMBERS]
    real = [view for view in views if view.is_real and not view.confirmed_real]
    halves = [
        (view, each) for view in real for each in spare if _is_other_half(view.variable, each)
    ]
    if halves:
        yield (
            f"{', '.join(view.variable.name for view, _ in halves)} read as real, but "
            f"{', '.join(each.name for _, each in halves)} may be the other half. For imaginary "
            f"parts, add {' '.join(view.option(imag=each.name) for view, each in halves)}; "
            ":imag=none confirms this reading"
        )
    elif real and all(view.is_real for view in views):
        yield all_real(real[0].option(imag="VARIABLE"), [_with_parts_axis(view) for view in views])
    losses = [
        view.option(times=each.name)
        for view in guessed
        for each in spare
        if _PATH_LOSS.search(each.name.lower()) and each.name.lower().endswith(view.name[1:])
    ]
    if losses:
        yield (
            "the links were read as they are, but other variables look like their path loss. If "
            f"those are amplitudes still to be applied, add {' '.join(losses)}"
        )


def all_real(example: str, with_parts_axis: Sequence[str | None]) -> str:
    """Return the warning that every link is real, with a way to give the imaginary parts.

    That is `with_parts_axis` if it has a `--link` for every link, and else `example`.
    """
    if with_parts_axis and all(with_parts_axis):
        other = (
            f"If the axis of size 2 holds the two parts, add {' '.join(map(str, with_parts_axis))}"
        )
    else:
        other = f"Name an axis that holds the two parts C, or join two variables as in {example}"
    return (
        f"every link is real, and was read so, though channels are mostly complex. {other}. "
        ":imag=none on each link confirms this reading"
    )


def _is_column(view: LinkView) -> bool:
    """Return whether a link is stored as column vectors, with the batch as its second axis."""
    return view.name[:2] == "h_" and view.labels in ("LB", "NB") and view.variable.shape[0] > 1


def _is_other_half(variable: StoredArray, other: StoredArray) -> bool:
    """Return whether two variables' shapes and names suggest two parts of a complex array."""

    def stems(name: str) -> set[str]:
        """Return the name in lower case, with and without each affix such as ``_re``."""
        name = name.lower()
        marks = (match for start in range(len(name)) if (match := _AFFIX.match(name, start)))
        return {name, *(name[: each.start()] + name[each.end() :] for each in marks)} - {""}

    return other.shape == variable.shape and bool(stems(variable.name) & stems(other.name))


def _with_parts_axis(view: LinkView) -> str | None:
    """Return the `--link` that reads a batch of two as real and imaginary parts, or None."""
    return view.option(labels=view.labels.replace("B", "C")) if view.size("B") == 2 else None


def unused_ambiguities(
    unused: Sequence[StoredArray], given: Collection[str], used: Sequence[StoredArray]
) -> Iterator[str]:
    """Yield a warning for each unread variable that is named like a link or an option.

    Links and options that the user has `given` are skipped.
    """
    for each in unused:
        name = each.base_name
        link = next((link for link in FILE_AXES if name.startswith(link)), None)
        if link and link not in given and each.content == NUMBERS:
            source = next((other for other in used if other.base_name.startswith(link)), None)
            yield (
                f"{each} was not read{f', but {source.name} was' if source else ''}; choose with "
                f"--link {link}=VARIABLE:AXES"
            )
        elif name in (*POWERS, *RECEIVER_OPTIONS, *_SOLVER_OPTIONS) and name not in given:
            flag = "--noise" if name == "noise_bob" else "--" + name.replace("_", "-")
            where = (
                "not an option of the channels"
                if name in _SOLVER_OPTIONS
                else "not beside the links"
            )
            yield f"{each} was not read, since it is {where}; give {flag} to set it"
