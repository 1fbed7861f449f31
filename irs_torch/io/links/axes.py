"""Working out the axes of variables with standard names from their shapes. It never guesses."""

import itertools
from collections.abc import Sequence

from ...model.cascades import antenna_axes
from ...model.receivers import Receivers
from ..formats.stored_array import StoredArray
from .batch_axes import has_several_batch_axes
from .syntax import CASCADES, FILE_AXES, OPTIONAL_LINKS, LinkSpec
from .view import LinkView

_READINGS_SHOWN = 4


def link_fix(name: str) -> str:
    """Return the advice that ends an error about a missing or misshapen link."""
    fix = f"map it with --link {name}=VARIABLE:AXES"
    if name in OPTIONAL_LINKS:
        fix += f", or --link {name}=none if it is blocked"
    if name in ("h_ie", "cascade_eve"):
        fix += ", or --eves 0 if there is no Eve"
    return fix


def only_reading(
    mapped: list[LinkView], standard: dict[str, StoredArray], own_format: bool, receivers: Receivers
) -> list[LinkView]:
    """Return the `mapped` views, then the `standard` variables with the one axis order that fits.

    Raise if no order fits, or if several do. In one of this package's files (`own_format`), the
    order that `Problem` takes wins whenever it fits.
    """
    users = next((view.size("U") for view in mapped if "U" in view.labels), receivers.users)
    rows = users * receivers.bob_antennas
    for view in mapped:
        if "K" in FILE_AXES[view.name] and view.size("K") != rows:
            has = "Bob has one antenna" if rows == 1 else f"bob_antennas is {rows // users}"
            if users > 1:
                has += f" for each of {users} users"
            raise ValueError(
                f"for {view.name}, {view.variable} has {view.size('K')} along K, but {has}; pick "
                "one with an index, or name that axis K and give --bob-antennas, or U for users"
            )
    options = [_options(name, variable, rows) for name, variable in standard.items()]
    if all(name in standard for name in CASCADES):
        if not cascade_axes(standard, receivers)[1]:
            options[1] = [view for view in options[1] if "M" not in view.labels] or options[1]
        # The cascades' shapes fit with the batch at either end, so only a MATLAB file is in doubt.
        own_format = own_format or not standard[CASCADES[0]].matlab
    readings = [[*mapped, *views] for views in itertools.product(*options)]
    fitting = [views for views in readings if _fits(views)]
    if not fitting:
        sizes_of(readings[0])  # raises, and says which sizes disagree
    if fitting[0] == readings[0] and all(map(_is_native, fitting[0][len(mapped) :])):
        # The axes fit in the order that `Problem` takes. That reading stands, unless another fits
        # too that also has the batch at the same end of every link.
        rivals = [views for views in fitting[1:] if _has_batch_at_one_end(views[len(mapped) :])]
        fitting = fitting[:1] if own_format else [fitting[0], *rivals]
    distinct = {tuple(map(_meaning, views)): views for views in fitting}
    if len(distinct) == 1:
        return fitting[0]
    likeliest = sorted(distinct.values(), key=lambda views: not _has_batch_at_one_end(views))
    choices = [
        " ".join(
            f"--link {v.name}={v.variable.name}:{v.labels.replace('.', '')}"
            for v in views[len(mapped) :]
        )
        for views in likeliest[:_READINGS_SHOWN]
    ]
    files = ", ".join(dict.fromkeys(str(each.path) for each in standard.values()))
    raise ValueError(
        f"the shapes in {files} allow {len(distinct)} readings; choose one, such as\n  "
        + "\n  ".join(choices)
    )


def cascade_axes(standard: dict[str, StoredArray], receivers: Receivers) -> tuple[bool, bool]:
    """Return whether Bob's cascade and Eve's have an antenna axis, as `from_cascades` decides."""
    bob, eve = (standard.get(name, standard[CASCADES[0]]).shape for name in CASCADES)
    return antenna_axes(bob, eve, receivers)


def _options(name: str, variable: StoredArray, bob_rows: int) -> list[LinkView]:
    """Return a view for each axis order that a variable with a standard name may have.

    The order that `Problem` takes comes first. Raise if there is none.
    """
    matrix = FILE_AXES[name]
    row_optional = name != "h_ai"
    layouts = [matrix, "B" + matrix, matrix + "B"]
    layouts += [matrix[1:], "B" + matrix[1:], matrix[1:] + "B"] if row_optional else []
    views = []
    for axes in layouts:
        if len(axes) != len(variable.shape) or (variable.stacked and axes[0] != "B"):
            continue
        rows = variable.shape[axes.index("K")] if "K" in axes else 1
        if "K" not in matrix or rows == bob_rows:
            views.append(LinkView.of(LinkSpec(name, variable.name, axes=axes), variable))
    if not views:
        fix = link_fix(name)
        if "K" in matrix:
            options = "--bob-antennas (bob_antennas=) or --users"
            fix = f"if K is not {bob_rows}, give {options}, or {fix}"
        raise ValueError(
            f"{variable} does not fit {name}, which is (B, {', '.join(matrix)}); {fix}"
        )
    return views


def _is_native(view: LinkView) -> bool:
    """Return whether the view's axes are in the order that `Problem` takes."""
    axes, labels = FILE_AXES[view.name], view.labels.removeprefix("B")
    return labels == axes or (view.name in CASCADES and labels == axes[1:])


def _has_batch_at_one_end(views: Sequence[LinkView]) -> bool:
    """Return whether the batch axis is at the same end of every link that has one."""
    batched = [view.labels for view in views if view.size("B") > 1]
    return all(each[0] == "B" for each in batched) or all(each[-1] == "B" for each in batched)


def _meaning(view: LinkView) -> str:
    """Return the letters of the view's axes, without those of size 1, which make no difference."""
    return "".join(label for label in view.labels if view.size(label) != 1 and label != ".")


def _fits(views: Sequence[LinkView]) -> bool:
    """Return whether the views' sizes agree, so that they can be the links of one problem."""
    try:
        sizes_of(views)
    except ValueError:
        return False
    # Eve's rows can be samples only where Bob has as many; otherwise they are her antennas.
    bob = max((view.size("B") for view in views if view.name[-1] != "e"), default=1)
    eves = [
        view for view in views if view.name[-1] == "e" and view.variable.name.lower() == view.name
    ]
    return all({"M", "E"} & set(view.labels) or view.size("B") in (1, bob) for view in eves)


def sizes_of(views: Sequence[LinkView]) -> dict[str, int]:
    """Return the sizes B, L, N and M, and raise if the links disagree on one.

    Where a link has several batch axes, B is left to `common_batch` and `placed_in`.
    """
    setters: dict[str, LinkView] = {}
    for view in views:
        axes = FILE_AXES[view.name].replace("K", "")
        if "S" in view.labels:
            axes += "S"
        if view.size("B") != 1 and not has_several_batch_axes(views):
            axes += "B"
        for axis in axes:
            first = setters.setdefault(axis, view)
            if first.size(axis) != view.size(axis):
                raise ValueError(
                    f"sizes disagree: {axis} is {first.size(axis)} for {first.name} "
                    f"({first.variable}) but {view.size(axis)} for {view.name} ({view.variable}); "
                    "name the axes with --link NAME=VARIABLE:AXES, or give --bob-antennas"
                )
    return {axis: setters[axis].size(axis) if axis in setters else 1 for axis in "BLNM"}
