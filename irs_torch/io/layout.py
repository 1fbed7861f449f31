"""Which variable is which link, and along which axes. It never guesses."""

import itertools
from collections.abc import Iterable, Sequence

from ..checks import warn
from ..problem import DIRECT_LINKS, LINK_AXES, LINKS
from .catalogue import CHANNELS_FORMAT, Catalogue
from .limits import check_size
from .link_syntax import LinkSpec, parse_link
from .link_view import LinkView
from .variable import NUMBERS, Variable

_READINGS_SHOWN = 4


def link_fix(name: str) -> str:
    blocked = f", or --link {name}=none if it is blocked" if name in DIRECT_LINKS else ""
    return f"map it with --link {name}=VARIABLE:AXES{blocked}"


def resolve_links(
    catalogue: Catalogue, texts: Iterable[str]
) -> tuple[list[LinkView], dict[str, int]]:
    """A view of every link that is not blocked, and the sizes B, L, N and M."""
    specs: dict[str, LinkSpec] = {}
    for spec in map(parse_link, texts):
        if specs.setdefault(spec.name, spec) is not spec:
            raise ValueError(f"the link {spec.name} is given twice; keep one")
    mapped = [
        LinkView.of(spec, catalogue.numbers(spec.variable, f"correct the link {spec.name}"))
        for spec in specs.values()
        if spec.variable is not None
    ]
    rest = [name for name in LINKS if name not in specs]
    absent = [name for name in rest if name in DIRECT_LINKS and catalogue.find(name) is None]
    standard = {
        name: catalogue.numbers(name, link_fix(name)) for name in rest if name not in absent
    }
    views = _only_reading(mapped, standard, set(catalogue.formats) == {CHANNELS_FORMAT})
    sizes = _sizes(views)
    for view in views:
        for axis in LINK_AXES[view.name]:
            check_size(f"{view.variable}, as {view.name},", axis, view.size(axis))
            if view.size(axis) == 0:
                raise ValueError(f"{view.variable} is empty along {axis}; save it again")
    for name in absent:
        _allow_absence(catalogue, name, views, sizes)
    return views, sizes


def _only_reading(
    mapped: list[LinkView], standard: dict[str, Variable], own_format: bool
) -> list[LinkView]:
    options = [_options(name, variable) for name, variable in standard.items()]
    readings = [[*mapped, *views] for views in itertools.product(*options)]
    fitting = [views for views in readings if _fits(views)]
    if not fitting:
        _sizes(readings[0])  # raises, and says which sizes disagree
    if fitting[0] == readings[0] and all(map(_is_native, fitting[0][len(mapped) :])):
        # Problem's own layout fits. Only a rival that is as regular casts doubt on it.
        rivals = [views for views in fitting[1:] if _is_regular(views[len(mapped) :])]
        fitting = fitting[:1] if own_format else [fitting[0], *rivals]
    distinct = {tuple(map(_meaning, views)): views for views in fitting}
    if len(distinct) == 1:
        return fitting[0]
    likeliest = sorted(distinct.values(), key=lambda views: not _is_regular(views))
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


def _options(name: str, variable: Variable) -> list[LinkView]:
    """The ways to read a variable with a standard name, Problem's own first."""
    matrix = LINK_AXES[name].replace("1", "M")
    row_optional = name != "h_ai"
    layouts = [matrix, "B" + matrix, matrix + "B"]
    layouts += [matrix[1], "B" + matrix[1], matrix[1] + "B"] if row_optional else []
    views = [
        LinkView.of(LinkSpec(name, variable.name, axes=axes), variable)
        for axes in layouts
        if len(axes) == len(variable.shape)
        and (name[-1] != "b" or "M" not in axes or variable.shape[axes.index("M")] == 1)
    ]
    if not views:
        raise ValueError(
            f"{variable} does not fit {name}, which is (B, {', '.join(LINK_AXES[name])}); "
            f"{link_fix(name)}"
        )
    return views


def _is_native(view: LinkView) -> bool:
    return view.labels.removeprefix("B") == LINK_AXES[view.name].replace("1", "M")


def _is_regular(views: Sequence[LinkView]) -> bool:
    """Whether the batch is at the same end of every link that has one."""
    batched = [view.labels for view in views if view.size("B") > 1]
    return all(each[0] == "B" for each in batched) or all(each[-1] == "B" for each in batched)


def _meaning(view: LinkView) -> str:
    """Labels of axes of size 1 make no difference."""
    return "".join(label for label in view.labels if view.size(label) != 1 and label != ".")


def _fits(views: Sequence[LinkView]) -> bool:
    try:
        _sizes(views)
    except ValueError:
        return False
    # Eve's rows can be samples only where Bob has as many; otherwise they are her antennas.
    bob = max((view.size("B") for view in views if view.name[-1] != "e"), default=1)
    eves = [
        view for view in views if view.name[-1] == "e" and view.variable.name.lower() == view.name
    ]
    return all("M" in view.labels or view.size("B") in (1, bob) for view in eves)


def _sizes(views: Sequence[LinkView]) -> dict[str, int]:
    setters: dict[str, LinkView] = {}
    for view in views:
        for axis in LINK_AXES[view.name].replace("1", "") + "B" * (view.size("B") != 1):
            first = setters.setdefault(axis, view)
            if first.size(axis) != view.size(axis):
                raise ValueError(
                    f"sizes disagree: {axis} is {first.size(axis)} for {first.name} "
                    f"({first.variable}) but {view.size(axis)} for {view.name} ({view.variable}); "
                    "name the axes with --link NAME=VARIABLE:AXES"
                )
    return {axis: setters[axis].size(axis) if axis in setters else 1 for axis in "BLNM"}


def _allow_absence(
    catalogue: Catalogue, name: str, views: Sequence[LinkView], sizes: dict[str, int]
) -> None:
    """A direct link that is not there is blocked, unless a spare variable could well be it."""
    used = [view.variable for view in views]
    plausible = {1, sizes["B"], sizes["N"], sizes["M"]}
    for each in catalogue.variables:
        spare = each not in used and each.content == NUMBERS and set(each.shape) - {1}
        if spare and sizes["N"] in each.shape and set(each.shape) <= plausible:
            raise ValueError(
                f"there is no variable {name}, but {each} could be it; {link_fix(name)}"
            )
    warn(
        f"there is no variable {name} in {catalogue}, so that link is taken as blocked; "
        f"--link {name}=none confirms it"
    )
