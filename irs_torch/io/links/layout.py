"""Deciding which variable is which link. This is the one place that maps them."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from ...model.fields import DIRECT_LINKS, LINKS
from ...model.receivers import SINGLE_USER, Receivers
from ..formats.stored_array import NOTHING, NUMBERS, StoredArray
from .ambiguities import all_real, ambiguities
from .axes import cascade_axes, link_fix, only_reading, sizes_of
from .catalogue import CHANNELS_FORMAT, AmbiguousName, Catalogue
from .mapping import counting_the_index, is_octave_value, mapped_view
from .syntax import CASCADES, FILE_AXES, OPTIONAL_LINKS, LinkSpec, check_size, link_names
from .view import LinkView


class Layout(NamedTuple):
    """Where each link lies in the files, with the sizes and the warnings that follow from that."""

    views: list[LinkView]  # of every link that is not blocked
    sizes: dict[str, int]  # B, L, N and M
    whole: dict[str, StoredArray]  # instead of views, if standard names have several batch axes
    blocked: list[StoredArray]  # the variables that only mark a link as blocked
    ambiguities: list[str]


def resolve_links(
    catalogue: Catalogue, prefix: str, given: Iterable[LinkSpec], receivers: Receivers
) -> Layout:
    """Find each link's variable and axes, from the `given` specs or else by its standard name.

    `prefix` is that of the struct or group that holds the links.
    """
    specs = specs_by_name(given)
    names = _names_in_use(catalogue, prefix, specs)
    if not receivers.eves:
        specs |= {name: LinkSpec(name, None) for name in names if "M" in FILE_AXES[name]}
    zeros = _saved_as_blocked(catalogue, prefix, names, specs)
    specs |= {name: LinkSpec(name, None) for name in zeros}
    unmapped = [name for name in names if name not in specs]
    standard, absent = _by_standard_names(catalogue, prefix, unmapped)

    only_optional_links_given = all(
        spec.variable is None and name in OPTIONAL_LINKS for name, spec in specs.items()
    )
    if only_optional_links_given and _has_many_batch_axes(standard, receivers):
        layout = _taken_whole(catalogue, standard, absent)
    else:
        mapped = [spec for spec in specs.values() if spec.variable is not None]
        layout = _with_named_axes(catalogue, mapped, standard, absent, receivers)
    return layout._replace(blocked=list(zeros.values()))


def holds_an_eve(catalogue: Catalogue, prefix: str, given: Iterable[LinkSpec]) -> bool:
    """Return whether an unblocked link to an Eve is mapped, or stored under its standard name."""
    specs = specs_by_name(given)
    names = [x for x in _names_in_use(catalogue, prefix, specs) if "M" in FILE_AXES[x]]
    blocked = _saved_as_blocked(catalogue, prefix, names, specs)
    return any(
        specs[name].variable if name in specs else _find(catalogue, prefix, name)
        for name in names
        if name not in blocked
    )


def specs_by_name(given: Iterable[LinkSpec]) -> dict[str, LinkSpec]:
    """Return the specs keyed by their link's name, and raise if a link is given twice."""
    specs: dict[str, LinkSpec] = {}
    for spec in given:
        if spec.name in specs:
            raise ValueError(f"the link {spec.name} is given twice; keep one")
        specs[spec.name] = spec
    return specs


def _find(catalogue: Catalogue, prefix: str, name: str) -> StoredArray | None:
    """Look for a link by its standard name, at the top of a file and then under `prefix`."""
    return catalogue.find_paired(name) or catalogue.find_paired(prefix + name)


def _names_in_use(catalogue: Catalogue, prefix: str, specs: dict[str, LinkSpec]) -> tuple[str, ...]:
    """Return the names of the links to read: the usual five, or the cascades and direct links."""
    cascaded = any(name in specs for name in CASCADES)
    if not cascaded and not any(x in specs or _find(catalogue, prefix, x) for x in LINKS[:3]):
        cascaded = any(_find(catalogue, prefix, name) for name in CASCADES)
    names = link_names(cascaded)
    if surplus := sorted(specs.keys() - names):
        raise ValueError(
            f"{surplus[0]} is part of the cascades, which are given too; map one or the other"
        )
    return names


def _saved_as_blocked(
    catalogue: Catalogue, prefix: str, names: Sequence[str], specs: dict[str, LinkSpec]
) -> dict[str, StoredArray]:
    """Return the optional links whose variable only marks them as blocked, with that variable."""
    zeros = {}
    for name in (each for each in names if each in OPTIONAL_LINKS):
        spec = specs.get(name)
        if spec is None:
            variable = _find(catalogue, prefix, name)
        elif spec.variable and not spec.imag:
            variable = catalogue.find(spec.variable)
        else:
            continue
        if variable and _stands_for_blocked(variable):
            zeros[name] = variable
    return zeros


def _by_standard_names(
    catalogue: Catalogue, prefix: str, names: Sequence[str]
) -> tuple[dict[str, StoredArray], list[str]]:
    """Return the variables that are named like these links, and the direct links that have none.

    Raise if any other link has none.
    """
    standard, absent = {}, []
    for name in names:
        variable = _find(catalogue, prefix, name)
        if variable is None and name in DIRECT_LINKS:
            absent.append(name)
        else:
            standard[name] = catalogue.numbers(prefix + name, link_fix(name), variable)
    return standard, absent


def _with_named_axes(
    catalogue: Catalogue,
    mapped: list[LinkSpec],
    standard: dict[str, StoredArray],
    absent: list[str],
    receivers: Receivers,
) -> Layout:
    """Return the layout with a view of each link, in which every axis has a letter.

    The axes of `mapped` links are as given, and those of `standard` ones follow from their shapes.
    """
    mapped, recounted = counting_the_index(catalogue, mapped)
    notes = [
        f"{spec.variable} is read with its axes in the order that Octave shows, the reverse of "
        f"what is stored; name it {spec.variable.replace('.value', '')} to confirm that"
        for spec in mapped
        if spec.variable and is_octave_value(catalogue, spec)
    ]
    own_format = set(catalogue.formats) == {CHANNELS_FORMAT}
    try:
        named = [mapped_view(catalogue, spec) for spec in mapped]
        views = only_reading(named, standard, own_format, receivers)
    except AmbiguousName:
        raise
    except ValueError as error:
        views, notes = _second_reading(catalogue, mapped, standard, error, octave=bool(notes))
    return _checked(catalogue, views, views[len(mapped) :], absent, notes + recounted)


def _stands_for_blocked(variable: StoredArray) -> bool:
    """Return whether a variable is ``0``, ``[]`` or None, which marks a link as blocked.

    A cell or a struct array may hold such a value for each draw.
    """
    shape = variable.shape[1:] if variable.stacked else variable.shape
    if variable.content != NUMBERS or len(shape) > 2 or max(shape, default=1) > 1:
        return variable.content == NOTHING
    return 0 in shape or not variable.read().any()


def _checked(
    catalogue: Catalogue,
    views: list[LinkView],
    guessed: list[LinkView],
    absent: list[str],
    notes: list[str],
) -> Layout:
    """Check the views' sizes, and return their layout, with further warnings added to `notes`."""
    sizes = sizes_of(views)
    for view in views:
        for axis in FILE_AXES[view.name]:
            check_size(f"{view.variable}, as {view.name},", axis, view.size(axis))
            if view.size(axis) == 0:
                raise ValueError(f"{view.variable} is empty along {axis}; save it again")
    notes = [*notes, *(_absence(catalogue, name, views, sizes) for name in absent)]
    return Layout(views, sizes, {}, [], notes + list(ambiguities(catalogue, views, guessed)))


def links_home(catalogue: Catalogue, specs: Iterable[LinkSpec]) -> str:
    """Return the prefix of the struct or group that holds the links, such as "data.", or ""."""
    first_hops = ("h_ai", "h_ai_re", "h_ai_real", CASCADES[0])
    homes = {
        each.name[: each.name.rfind(".") + 1]
        for each in catalogue.variables
        if each.base_name in first_hops
    }
    if len(homes) != 1:
        mapped = (catalogue.find(each.variable or "") for each in specs if each.name in first_hops)
        homes = {each.name[: each.name.rfind(".") + 1] for each in mapped if each}
    return homes.pop() if len(homes) == 1 else ""


def _second_reading(
    catalogue: Catalogue,
    mapped: list[LinkSpec],
    standard: dict[str, StoredArray],
    error: ValueError,
    octave: bool,
) -> tuple[list[LinkView], list[str]]:
    """Return views and a warning for a fallback reading, after the usual one raised `error`.

    It tries Octave's stored axis order or, if no link is mapped, a last axis of real and imaginary
    parts. If that fails too, `error` is raised.
    """
    with suppress(ValueError):
        if octave:
            stored = [mapped_view(catalogue, spec, stored_order=True) for spec in mapped]
            views = only_reading(stored, standard, False, SINGLE_USER)
            return views, [
                "the axes of Octave's .value fit only in their stored order, and are read so"
            ]
        if not mapped:
            return _parts_last(standard)
    raise error from None


def _parts_last(standard: dict[str, StoredArray]) -> tuple[list[LinkView], list[str]]:
    """Return views that read the last axis as real and imaginary parts, and a warning of that."""
    views = _with_parts_axis(standard, -1)
    options = " ".join(view.option() for view in views)
    return views, [
        f"the last axis is read as the real and the imaginary part; {options} confirms it"
    ]


def _with_parts_axis(standard: dict[str, StoredArray], axis: int) -> list[LinkView]:
    """Return views that read `axis` of every variable as real and imaginary parts (C).

    Raise unless exactly one such reading fits.
    """
    halves, places = {}, {}
    for name, each in standard.items():
        if (
            not -len(each.shape) <= axis < len(each.shape)
            or each.shape[axis] != 2
            or each.is_complex
        ):
            raise ValueError(name)
        places[name] = place = axis % len(each.shape)
        halves[name] = dataclasses.replace(each, shape=each.shape[:place] + each.shape[place + 1 :])
    return [
        LinkView.of(
            dataclasses.replace(
                view.spec,
                axes=f"{view.labels[: places[view.name]]}C{view.labels[places[view.name] :]}",
            ),
            standard[view.name],
        )
        for view in only_reading([], halves, False, SINGLE_USER)
    ]


def _has_many_batch_axes(standard: dict[str, StoredArray], receivers: Receivers) -> bool:
    """Return whether any variable has at least two more axes than one draw of its link."""
    axes = {name: len(FILE_AXES[name]) for name in standard}
    if CASCADES[0] in standard:
        axes[CASCADES[0]] -= not cascade_axes(standard, receivers)[0]
    return any(len(each.shape) > axes[name] + 1 for name, each in standard.items())


def _taken_whole(
    catalogue: Catalogue, standard: dict[str, StoredArray], absent: list[str]
) -> Layout:
    """Return the layout for variables with several batch axes, which go to `Problem` as they are.

    So their batch axes must come first. If the extra axis fits as a last one of real and imaginary
    parts, it is read as that instead.
    """
    rows = {name: each.shape[-2:-1] for name, each in standard.items() if FILE_AXES[name] == "KL"}
    if any(each != (1,) for each in rows.values()):
        with suppress(ValueError):
            views, notes = _parts_last(standard)
            return _checked(catalogue, views, [], absent, notes)
    for name in absent:
        catalogue.numbers(name, link_fix(name))
    for name, each in standard.items():
        for axis, size in zip(FILE_AXES[name][::-1], each.shape[:-3:-1], strict=False):
            check_size(str(each), axis, size)
    notes = []
    if not any(each.is_complex for each in standard.values()):
        notes = [all_real("--link h_ai=h_ai:BLN:imag=VARIABLE", next(_parts_options(standard), []))]
    return Layout([], {}, standard, [], notes)


def _parts_options(standard: dict[str, StoredArray]) -> Iterator[list[str]]:
    """Yield the `--link` options that read axis 1, 0 or -1 as the two parts, where that fits."""
    for axis in (1, 0, -1):
        with suppress(ValueError):
            yield [view.option() for view in _with_parts_axis(standard, axis)]


def _absence(
    catalogue: Catalogue, name: str, views: Sequence[LinkView], sizes: dict[str, int]
) -> str:
    """Return the warning that a missing direct link is taken as blocked.

    Raise instead if an unused variable has a shape that could well be that link's.
    """
    used = [part for view in views for part in view.sources]
    plausible = {1, sizes["B"], sizes["N"], sizes["M"]}
    for each in catalogue.variables:
        spare = each not in used and each.content == NUMBERS and set(each.shape) - {1}
        if spare and sizes["N"] in each.shape and set(each.shape) <= plausible:
            raise ValueError(
                f"there is no variable {name}, but {each} could be it; {link_fix(name)}"
            )
    return (
        f"there is no variable {name} in {catalogue}, so that link is taken as blocked; "
        f"--link {name}=none confirms it"
    )
