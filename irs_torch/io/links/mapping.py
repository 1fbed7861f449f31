"""Finding the part of the files that one ``--link`` names."""

import dataclasses

from ..formats.containers import CELLS
from ..formats.stored_array import StoredArray
from .catalogue import Catalogue, paired
from .indexing import concatenated, indexed, select, stacked
from .syntax import LinkSpec, members_of, split_index
from .view import LinkView


def mapped_view(catalogue: Catalogue, spec: LinkSpec, stored_order: bool = False) -> LinkView:
    """Return the view that `spec` describes, with its variables looked up and joined.

    With `stored_order`, the axes of Octave's ``.value`` are read as they lie in the file.
    """
    assert spec.variable is not None
    name, fix = spec.variable, f"correct the link {spec.name}"
    if (cells := catalogue.find(name)) and cells.content == CELLS and spec.index:
        name, spec = _entry_of(cells, spec)
    with_imag = not (spec.imag or "C" in spec.axes)  # look for one by a suffix such as _im
    members = _members(catalogue, name, fix, with_imag)
    unlike_axis = _axis_of_unlike_surfaces(members, spec)
    if unlike_axis is not None:
        spec = dataclasses.replace(spec, axes=spec.axes[1:])
    variable = _as_one(members, name, unlike_axis)
    if spec.imag and spec.imag.lower() != "none":
        halves = _members(catalogue, spec.imag, fix)
        variable = paired(variable, _as_one(halves, spec.imag, unlike_axis))
    if stored_order and is_octave_value(catalogue, spec):
        fetch, shape = variable.fetch, variable.shape[::-1]
        variable = dataclasses.replace(
            variable, shape=shape, fetch=lambda index: fetch(index[::-1]).T, matlab=False
        )
    if None in spec.index:
        variable, spec = indexed(variable, spec.index), dataclasses.replace(spec, index=())
    if isinstance(spec.times, str):
        times = _as_one(_members(catalogue, spec.times, fix), spec.times)
        return LinkView.of(spec, variable, times)
    return LinkView.of(spec, variable, spec.times)


def _members(
    catalogue: Catalogue, text: str, fix: str, with_imag: bool = False
) -> list[StoredArray]:
    """Return the numeric variables that `text` lists between commas, each with its index applied.

    If a variable is called `text`, commas and all, it is the only one.
    """
    find = catalogue.find_paired if with_imag else catalogue.find
    found = find(text)
    if found or len(members_of(text)) == 1:
        return [catalogue.numbers(text, fix, found)]
    members = []
    for name, index in map(split_index, members_of(text)):
        member = catalogue.numbers(name, fix, find(name))
        members.append(indexed(member, index) if index else member)
    return members


def _as_one(members: list[StoredArray], name: str, unlike_axis: int | None = None) -> StoredArray:
    """Join `members` into one variable: along `unlike_axis` if given, and else by stacking."""
    if len(members) == 1:
        return members[0]
    if unlike_axis is None:
        return stacked(members, name)
    return concatenated(members, name, unlike_axis)


def _axis_of_unlike_surfaces(members: list[StoredArray], spec: LinkSpec) -> int | None:
    """Return the one axis in which the variables of several surfaces differ in size, or None.

    Surfaces of different sizes cannot be stacked, but they can be joined along L.
    """
    if spec.index or not spec.axes.startswith("S") or len({len(x.shape) for x in members}) > 1:
        return None
    sizes = zip(*(each.shape for each in members), strict=True)
    unlike = [axis for axis, each in enumerate(sizes) if len(set(each)) > 1]
    return unlike[0] if len(unlike) == 1 else None


def _entry_of(cells: StoredArray, spec: LinkSpec) -> tuple[str, LinkSpec]:
    """Return the name of the cell entry that the spec's index picks, and the spec with the rest.

    The index may leave out the cell array's axes of size 1: ``[2]`` for ``[0, 2]``.
    """
    for shape in (cells.shape, tuple(size for size in cells.shape if size != 1)):
        pairs = list(zip(spec.index, shape, strict=False))
        if len(pairs) == len(shape) and all(isinstance(k, int) and -n <= k < n for k, n in pairs):
            numbers = "".join(f".{k % n}" for k, n in pairs if n != 1 and isinstance(k, int))
            return f"{spec.variable}{numbers}", dataclasses.replace(
                spec, index=spec.index[len(shape) :]
            )
    raise ValueError(f"for {spec.name}, the index must pick one entry of {cells}, counting from 0")


def is_octave_value(catalogue: Catalogue, spec: LinkSpec) -> bool:
    """Return whether `spec` names a variable of an Octave HDF5 file as ``NAME.value``."""
    if not (spec.variable or "").endswith(".value"):
        return False
    found = catalogue.find(spec.variable or "")
    return found is not None and found.octave


def counting_the_index(
    catalogue: Catalogue, specs: list[LinkSpec]
) -> tuple[list[LinkSpec], list[str]]:
    """Point specs at a text table with its row labels if their indices seem to count that column.

    They seem to if none of them takes column 0. Return all the specs, and a warning for each such
    table.
    """
    tables = [catalogue.find(spec.variable or "") for spec in specs]
    specs, notes = list(specs), []
    for table in dict.fromkeys(filter(None, tables)):
        whole = table.untrimmed
        if whole is None or whole.shape != (table.shape[0], table.shape[1] + 1):
            continue
        readers = [k for k, each in enumerate(tables) if each is table]
        if all(0 not in select(specs[k].index, whole)[0][1] for k in readers):
            notes.append(
                f"the first column of {table.path} looks like labels, and each index was taken to "
                f"count it as column 0; name the variable {whole.name} to confirm that"
            )
            for k in readers:
                specs[k] = dataclasses.replace(specs[k], variable=f"{specs[k].variable}.all")
    return specs, notes
