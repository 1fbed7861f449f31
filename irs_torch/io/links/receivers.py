"""The options of `Receivers`: as given, along the links' axes, or else from the files."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...common.checks import warn
from ...common.options import checked
from ...model.receivers import RECEIVER_OPTIONS, SINGLE_USER, Receivers
from ..formats.stored_array import NOTHING, NUMBERS, TEXT, StoredArray
from .catalogue import CHANNELS_FORMAT, Catalogue
from .layout import Layout, holds_an_eve, resolve_links
from .mapping import mapped_view
from .syntax import FILE_AXES, LinkSpec, check_size
from .view import LinkView

_MOST_ENTRIES = 2**24
_OF_SEVERAL_USERS = ("fairness", "weights")
# For each count of receivers: the letter of their rows, their own letter, and what one is called.
_GROUPS = {"users": ("K", "U", "user"), "eves": ("M", "E", "Eve")}


def links_and_receivers(
    catalogue: Catalogue, prefix: str, specs: Sequence[LinkSpec], given: Mapping[str, Any]
) -> tuple[Layout, dict[str, Any]]:
    """Return the links' layout, and the options of `Receivers` that were given or found.

    `prefix` is that of the struct or group that holds the links.
    """
    given = checked(RECEIVER_OPTIONS, {k: x for k, x in given.items() if x is not None})
    beside = {k: catalogue.find_beside(prefix, k) for k in RECEIVER_OPTIONS if k not in given}
    stored = {name: each for name, each in beside.items() if each and each.content != NOTHING}
    stated = given | _values({k: x for k, x in stored.items() if k not in _OF_SEVERAL_USERS})
    if "eves" in stored and stated.get("eves") == 0 and holds_an_eve(catalogue, prefix, specs):
        del stated["eves"]
        warn(f"{stored['eves']} is 0, but an Eve has links, which count; --eves 0 drops them")
    named = _named_views(catalogue, specs)
    for name in _GROUPS:
        if name in stored and name in stated:
            stated |= _as_the_axes_say(name, catalogue, stored[name], stated, named)
    try:
        layout = _layout(catalogue, prefix, specs, stated)
    except ValueError as error:
        if "users" in given or stated.pop("users", 1) == 1:
            raise
        try:  # A data set may count all its users, of whom --link picks one.
            layout = _layout(catalogue, prefix, specs, stated)
        except ValueError:
            raise error from None
        warn(f"{stored['users']} does not fit Bob's rows, and is left out; --users 1 confirms that")
    if given.get("eves") != 1:  # a given eves=1 merges an axis E into one Eve's rows
        stated |= _along_an_axis(layout.views, "E", "eves", stated.get("eves"))
    stated |= _along_an_axis(layout.views, "U", "users", stated.get("users"))
    users = stated.get("users", 1)
    if "fairness" in stored and users > 1:  # with one user it makes no difference
        stated |= _values({"fairness": stored["fairness"]})
    if "weights" in stored:
        # In a file that is not ours, one user's `weights` could be anything.
        if users > 1 or "fairness" in stored or set(catalogue.formats) == {CHANNELS_FORMAT}:
            stated["weights"] = _weights(stored["weights"], users)
        else:
            warn(f"{stored['weights']} is left out, since there is one user; --weights sets that")
    check_receivers(Receivers(**stated).checked())
    return layout, stated


def _named_views(catalogue: Catalogue, specs: Sequence[LinkSpec]) -> list[LinkView]:
    """Return the views of the links that a `--link` maps.

    One that cannot be read as it stands is skipped, and left to `resolve_links`.
    """
    views = []
    for spec in specs:
        if spec.variable is not None:
            with suppress(ValueError):
                views.append(mapped_view(catalogue, spec))
    return views


def _as_the_axes_say(
    name: str,
    catalogue: Catalogue,
    variable: StoredArray,
    stated: Mapping[str, Any],
    named: Sequence[LinkView],
) -> dict[str, int]:
    """Return corrections to the files' count of users or Eves, from the axes of the mapped links.

    A stored count describes the whole file, of which a link may take a part. Each doubt is warned
    of.
    """
    rows, group, noun = _GROUPS[name]
    count, views = stated[name], [view for view in named if rows in FILE_AXES[view.name]]
    for view in views:
        if group in view.labels:
            if view.size(group) != count:
                warn(
                    f"{variable} is {count}, but {view.name} has {view.size(group)} along {group}, "
                    f"which counts; --{name} {view.size(group)} confirms that"
                )
            return {name: view.size(group)}
    for view in views if count > 1 else ():
        if name == "users" and rows not in view.labels:  # `_layout` will refuse the count
            continue
        if view.picks_one_of(count):
            warn(
                f"{variable} is left out, since the index of {view.name} picks one {noun} of "
                f"{count}; --{name} 1 confirms that, and --{name} {count} divides the rows instead"
            )
            if name == "users" and "bob_antennas" not in stated:
                return {name: 1, "bob_antennas": view.size(rows)}
            return {name: 1}
        settled = name == "users" and "bob_antennas" in stated
        if rows in view.labels and not settled and _may_be_a_part(view, named, catalogue):
            warn(
                f"the axis {rows} of {view.name} is divided among {count} {noun}s, as {variable} "
                f"says; --{name} {count} confirms that, and --{name} 1 makes them one {noun}'s"
            )
            break
    return {}


def _may_be_a_part(view: LinkView, named: Sequence[LinkView], catalogue: Catalogue) -> bool:
    """Return whether the link may hold only some of the receivers in the files.

    It may if it takes only part of its variable, or if no link reads another of the same shape.
    """
    taken = {part for each in named for part in each.sources}
    alike = (each for each in catalogue.variables if each.shape == view.variable.shape)
    return view.entries < math.prod(view.variable.shape) or any(x not in taken for x in alike)


def check_receivers(receivers: Receivers) -> None:
    """Raise if the users, or their antennas in all, are past the size limits."""
    check_size("users", "U", receivers.users)
    check_size("bob_antennas", "K", receivers.bob_rows)


def _layout(
    catalogue: Catalogue, prefix: str, specs: Sequence[LinkSpec], stated: Mapping[str, Any]
) -> Layout:
    """Resolve the links for the `stated` options, and raise unless Bob's rows fit the users."""
    check_receivers(receivers := Receivers(**stated))
    layout = resolve_links(catalogue, prefix, specs, receivers)
    rows = {view.size("K") for view in layout.views if "K" in FILE_AXES[view.name]}
    rows |= {layout.whole[name].shape[-2] for name in layout.whole.keys() & {"h_ib"}}
    if receivers.users > 1 and rows - {receivers.bob_rows}:
        raise ValueError(
            f"in {catalogue}, Bob's links have {max(rows)} rows, which do not divide into users="
            f"{receivers.users} groups of bob_antennas={receivers.bob_antennas}; change either"
        )
    return layout


def _along_an_axis(
    views: Sequence[LinkView], axis: str, name: str, count: int | None
) -> dict[str, int]:
    """Return ``{name: size}`` for the links' axis U or E, and raise if `count` disagrees.

    If no link has that axis, the size is `count`. If that is None too, the result is empty.
    """
    for view in (view for view in views if axis in view.labels):
        if count not in (None, view.size(axis)):
            raise ValueError(
                f"for {view.name}, {view.variable} has {view.size(axis)} along {axis}, but there "
                f"are {count} {name.replace('eves', 'Eves')}; check the axes, and --{name}"
            )
        count = view.size(axis)
    return {} if count is None else {name: count}


def _values(variables: Mapping[str, StoredArray]) -> dict[str, Any]:
    """Read the option that each variable holds, and leave out those that hold none."""
    found = {name: _stored(name, variable) for name, variable in variables.items()}
    return {name: value for name, value in found.items() if value is not None}


def _weights(variable: StoredArray, users: int) -> Any:
    """Read a weight for each user. They may be repeated for each draw, but must not vary."""
    size = math.prod(variable.shape)
    fits = size == users or variable.shape[-1:] == (users,) or variable.stacked
    if variable.content == NUMBERS and fits and 0 < size <= _MOST_ENTRIES and size % users == 0:
        rows = variable.read().reshape(-1, users)
        if not variable.is_complex and (rows == rows[0]).all():
            return RECEIVER_OPTIONS["weights"].check(str(variable), rows[0])
    raise ValueError(
        f"{variable} must hold one weight for each of the {users} users, the same for every draw; "
        "give --weights to set others"
    )


def _stored(name: str, variable: StoredArray) -> Any:
    """Read the option `name` from a variable, or warn and return None if it cannot be that.

    It must hold one word or whole number, or in a cell or struct array the same one for each draw.
    """
    is_word, least = isinstance(getattr(SINGLE_USER, name), str), 0 if name == "eves" else 1
    if (
        variable.content == (TEXT if is_word else NUMBERS)
        and math.prod(variable.shape) <= _MOST_ENTRIES
    ):
        entries = variable.read().ravel()
        if is_word and not variable.stacked:
            entries = np.array(["".join(entries)])
        if len(values := set(entries.tolist())) == 1 and (variable.stacked or len(entries) == 1):
            value = values.pop()
            if is_word:
                return RECEIVER_OPTIONS[name].check(str(variable), value)
            if value.real >= least and value.real % 1 == 0 and not value.imag:
                return int(value.real)
    wanted = "word" if is_word else f"whole number of at least {least}"
    flag = name.replace("_", "-")
    warn(f"{variable} is not one {wanted}, so it is not taken as {name}; give --{flag} to set that")
    return None
