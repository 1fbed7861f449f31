"""Which variable is which link. This is the one place that maps them."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from ...model.fields import DIRECT_LINKS, LINKS
from ...model.receivers import PAPERS_RECEIVERS, Receivers
from ..formats.containers import CELLS
from ..formats.variable import NOTHING, NUMBERS, Variable
from .ambiguities import all_real, ambiguities
from .axes import cascade_axes, link_fix, only_reading, sizes_of
from .catalogue import CHANNELS_FORMAT, AmbiguousName, Catalogue, paired
from .syntax import CASCADES, FILE_AXES, LinkSpec, check_size, link_names
from .view import LinkView, select


class Layout(NamedTuple):
    views: list[LinkView]  # of every link that is not blocked
    sizes: dict[str, int]  # B, L, N and M
    whole: dict[str, Variable]  # in their place, variables with several batch axes
    blocked: list[Variable]  # that stand for a blocked link
    ambiguities: list[str]


def resolve_links(
    catalogue: Catalogue, prefix: str, given: Iterable[LinkSpec], receivers: Receivers
) -> Layout:
    specs: dict[str, LinkSpec] = {}
    for spec in given:
        if specs.setdefault(spec.name, spec) is not spec:
            raise ValueError(f"the link {spec.name} is given twice; keep one")

    def find(name: str) -> Variable | None:
        return catalogue.find_paired(name) or catalogue.find_paired(prefix + name)

    cascaded = any(name in specs for name in CASCADES) or (
        not any(name in specs or find(name) for name in LINKS[:3])
        and any(find(name) for name in CASCADES)
    )
    names = link_names(cascaded)
    for name in specs.keys() - names:
        raise ValueError(
            f"{name} is part of the cascades, which are given too; map one or the other"
        )
    if not receivers.eves:
        specs |= {name: LinkSpec(name, None) for name in names if "M" in FILE_AXES[name]}
    zeros = []
    for name in (each for each in names if each in (*DIRECT_LINKS, "h_ie")):
        named = specs.get(name)
        variable = (
            find(name) if named is None else named.variable and catalogue.find(named.variable)
        )
        if variable and not (named and named.imag) and _stands_for_blocked(variable):
            specs[name] = LinkSpec(name, None)
            zeros.append(variable)
    found = {name: find(name) for name in names if name not in specs}
    absent = [name for name in DIRECT_LINKS if name in found and found[name] is None]
    standard = {
        name: catalogue.numbers(prefix + name, link_fix(name), variable)
        for name, variable in found.items()
        if name not in absent
    }
    blocked = all(
        spec.variable is None and name not in (*LINKS[:2], *CASCADES)
        for name, spec in specs.items()
    )
    if blocked and _has_many_batch_axes(standard, receivers):
        return _taken_whole(catalogue, standard, absent)._replace(blocked=zeros)

    mapped = [spec for spec in specs.values() if spec.variable is not None]
    mapped, recounted = _counting_the_index(catalogue, mapped)
    notes = [
        f"{spec.variable} is read with its axes in the order that Octave shows, the reverse of "
        f"what is stored; name it {spec.variable.replace('.value', '')} to confirm that"
        for spec in mapped
        if spec.variable and _is_octave_value(catalogue, spec)
    ]
    own_format = set(catalogue.formats) == {CHANNELS_FORMAT}
    try:
        views = only_reading(
            [_view(catalogue, spec) for spec in mapped], standard, own_format, receivers
        )
    except AmbiguousName:
        raise
    except ValueError as error:
        views, notes = _second_reading(catalogue, mapped, standard, error, bool(notes))
    return _checked(catalogue, views, views[len(mapped) :], absent, notes + recounted)._replace(
        blocked=zeros
    )


def _stands_for_blocked(variable: Variable) -> bool:
    """``0``, ``[]`` or None, once or for each draw of a cell or a struct array."""
    shape = variable.shape[1:] if variable.stacked else variable.shape
    if variable.content != NUMBERS or len(shape) > 2 or max(shape, default=1) > 1:
        return variable.content == NOTHING
    return 0 in shape or not variable.read().any()


def _counting_the_index(
    catalogue: Catalogue, specs: list[LinkSpec]
) -> tuple[list[LinkSpec], list[str]]:
    """Links that all pass over a text's first column have counted its index among the columns."""
    tables = [catalogue.find(spec.variable or "") for spec in specs]
    specs, notes = list(specs), []
    for table in dict.fromkeys(filter(None, tables)):
        whole = table.untrimmed
        if whole is None or whole.shape != (table.shape[0], table.shape[1] + 1):
            continue
        users = [k for k, each in enumerate(tables) if each is table]
        if all(0 not in select(specs[k].index, whole)[0][1] for k in users):
            notes.append(
                f"the first column of {table.path} looks like labels, and each index was taken to "
                f"count it as column 0; name the variable {whole.name} to confirm that"
            )
            for k in users:
                specs[k] = dataclasses.replace(specs[k], variable=f"{specs[k].variable}.all")
    return specs, notes


def _checked(
    catalogue: Catalogue,
    views: list[LinkView],
    guessed: list[LinkView],
    absent: list[str],
    notes: list[str],
) -> Layout:
    sizes = sizes_of(views)
    for view in views:
        for axis in FILE_AXES[view.name]:
            check_size(f"{view.variable}, as {view.name},", axis, view.size(axis))
            if view.size(axis) == 0:
                raise ValueError(f"{view.variable} is empty along {axis}; save it again")
    notes = [*notes, *(_absence(catalogue, name, views, sizes) for name in absent)]
    return Layout(views, sizes, {}, [], notes + list(ambiguities(catalogue, views, guessed)))


def links_home(catalogue: Catalogue, specs: Iterable[LinkSpec]) -> str:
    """The prefix of the struct or group that holds the links, if one does."""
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


def _view(catalogue: Catalogue, spec: LinkSpec, stored_order: bool = False) -> LinkView:
    assert spec.variable is not None
    name, fix = spec.variable, f"correct the link {spec.name}"
    if (cells := catalogue.find(name)) and cells.content == CELLS and spec.index:
        name, spec = _entry_of(cells, spec)
    found = catalogue.find(name) if spec.imag or "C" in spec.axes else catalogue.find_paired(name)
    variable = catalogue.numbers(name, fix, found)
    if spec.imag and spec.imag.lower() != "none":
        variable = paired(variable, catalogue.numbers(spec.imag, fix))
    if stored_order and _is_octave_value(catalogue, spec):
        fetch, shape = variable.fetch, variable.shape[::-1]
        variable = dataclasses.replace(
            variable, shape=shape, fetch=lambda index: fetch(index[::-1]).T, matlab=False
        )
    times = catalogue.numbers(spec.times, fix) if isinstance(spec.times, str) else spec.times
    return LinkView.of(spec, variable, times)


def _entry_of(cells: Variable, spec: LinkSpec) -> tuple[str, LinkSpec]:
    """The entry that an index picks among unlike ones, as ``[0, 2]`` or as ``[2]``."""
    for shape in (cells.shape, tuple(size for size in cells.shape if size != 1)):
        pairs = list(zip(spec.index, shape, strict=False))
        if len(pairs) == len(shape) and all(isinstance(k, int) and -n <= k < n for k, n in pairs):
            numbers = "".join(f".{k % n}" for k, n in pairs if n != 1 and isinstance(k, int))
            return f"{spec.variable}{numbers}", dataclasses.replace(
                spec, index=spec.index[len(shape) :]
            )
    raise ValueError(f"for {spec.name}, the index must pick one entry of {cells}, counting from 0")


def _is_octave_value(catalogue: Catalogue, spec: LinkSpec) -> bool:
    name = spec.variable or ""
    return name.endswith(".value") and any(
        each.octave for each in filter(None, [catalogue.find(name)])
    )


def _second_reading(
    catalogue: Catalogue,
    mapped: list[LinkSpec],
    standard: dict[str, Variable],
    error: ValueError,
    octave: bool,
) -> tuple[list[LinkView], list[str]]:
    """Where the plain reading does not fit, one that does; or else `error`."""
    with suppress(ValueError):
        if octave:
            views = only_reading(
                [_view(catalogue, spec, True) for spec in mapped], standard, False, PAPERS_RECEIVERS
            )
            return views, [
                "the axes of Octave's .value fit only in their stored order, and are read so"
            ]
        if not mapped:
            return _parts_last(standard)
    raise error from None


def _parts_last(standard: dict[str, Variable]) -> tuple[list[LinkView], list[str]]:
    views = _with_parts_axis(standard, -1)
    options = " ".join(view.option() for view in views)
    return views, [
        f"the last axis is read as the real and the imaginary part; {options} confirms it"
    ]


def _with_parts_axis(standard: dict[str, Variable], axis: int) -> list[LinkView]:
    """The one reading in which `axis` of every variable is C. Raises if there is none."""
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
        for view in only_reading([], halves, False, PAPERS_RECEIVERS)
    ]


def _has_many_batch_axes(standard: dict[str, Variable], receivers: Receivers) -> bool:
    axes = {name: len(FILE_AXES[name]) for name in standard}
    if CASCADES[0] in standard:
        axes[CASCADES[0]] -= not cascade_axes(standard, receivers)[0]
    return any(len(each.shape) > axes[name] + 1 for name, each in standard.items())


def _taken_whole(catalogue: Catalogue, standard: dict[str, Variable], absent: list[str]) -> Layout:
    """Several batch axes must come first, as `Problem` takes them."""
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


def _parts_options(standard: dict[str, Variable]) -> Iterator[list[str]]:
    for axis in (1, 0, -1):
        with suppress(ValueError):
            yield [view.option() for view in _with_parts_axis(standard, axis)]


def _absence(
    catalogue: Catalogue, name: str, views: Sequence[LinkView], sizes: dict[str, int]
) -> str:
    """A direct link that is not there is blocked, unless a spare variable could well be it."""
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
