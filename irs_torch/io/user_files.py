"""Files that each hold one user, Eve or surface, rather than further draws of a batch.

`side_by_side` lets one `--link` join such files. `doubt_of_stacking` notices when they seem to have
been stacked as draws by mistake.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..model.fields import LINKS
from .file_source import FileSource
from .formats.stored_array import NUMBERS, TEXT, StoredArray
from .links.catalogue import AmbiguousName, Catalogue
from .links.indexing import written
from .links.syntax import FILE_AXES, LinkSpec, link_option, members_of, split_index
from .links.view import LinkView, written_options

_MOST_COMPARED = 2**24  # entries of a variable that is read to see if it is a copy
_GROUPS = {"U": "user", "E": "Eve", "S": "surface"}
_FILES_SHOWN = 8


def side_by_side(catalogue: Catalogue, specs: Sequence[LinkSpec]) -> Catalogue | None:
    """Return a catalogue in which files of one user, Eve or surface each are read together.

    That applies if a `--link` lists the same variable of several files, as in
    ``h_ib=u1.h,u2.h:UL``. Otherwise return None. Copies of the first file's variables, such as
    `h_ai` or the power, are left out unless a `--link` lists them, so that those names are not
    ambiguous.
    """
    listed = [_listed(catalogue, spec) for spec in specs]
    across = [each for each in listed if len(each) > 1 and len({x.name for x in each}) == 1]
    paths = list(dict.fromkeys(variable.path for each in across for variable in each))
    if len(paths) < 2:
        return None
    named = {variable for each in listed for variable in each}
    originals = {each.name: each for each in catalogue.files[paths[0]]}
    files = dict(catalogue.files)
    for path in paths[1:]:
        files[path] = [
            each
            for each in files[path]
            if each in named or not _is_copy(each, originals.get(each.name))
        ]
    return Catalogue(files)


def _listed(catalogue: Catalogue, spec: LinkSpec) -> list[StoredArray]:
    """Return the variables that `spec` lists, without any that are missing or ambiguous."""
    found = []
    for member in members_of(spec.variable or ""):
        with suppress(AmbiguousName):
            found.append(catalogue.find(split_index(member)[0]))
    return [each for each in found if each is not None]


def _is_copy(variable: StoredArray, original: StoredArray | None) -> bool:
    """Return whether two variables hold the same numbers or text. Very large ones never count."""
    if original is None or (variable.shape, variable.content) != (original.shape, original.content):
        return False
    if variable.content not in (NUMBERS, TEXT) or math.prod(variable.shape) > _MOST_COMPARED:
        return False
    return np.array_equal(variable.read(), original.read())


def doubt_of_stacking(parts: Sequence[FileSource]) -> str | None:
    """Return a warning if files stacked as draws seem to be one user, Eve or surface each.

    They seem so if a `--link` names an axis U, E or S that has size 1, if the first two files share
    their draws of `h_ai` but not of `h_ib`, or if those two differ in Eve's links alone.
    """
    if len(parts) < 2:
        return None
    for letter, noun in _GROUPS.items():
        views = [view for view in parts[0].views if letter in view.spec.axes]
        if views and all(view.size(letter) == 1 for view in views):
            reason = f"each has only one along {letter}"
            return _doubt(parts, views, letter, noun, reason) + f"; to confirm, leave {letter} out"
    if _repeat_their_first_hop(*parts[:2]):
        views = [view for view in parts[0].views if "K" in FILE_AXES[view.name]]
        return _doubt(parts, views, "U", "user", "they hold the same draws of h_ai")
    if _differ_in_eve_alone(*parts[:2]):
        views = [view for view in parts[0].views if "M" in FILE_AXES[view.name]]
        return _doubt(parts, views, "E", "Eve", "they differ in Eve's links alone")
    return None


def _repeat_their_first_hop(first: FileSource, second: FileSource) -> bool:
    """Return whether two files have the same varying draws of `h_ai`, but differ in `h_ib`.

    Only the first two draws are compared. Files that this package wrote never count.
    """
    if min(first.count, second.count) < 2 or first.drawn:
        return False
    one, other = first.read(0, 2), second.read(0, 2)
    changes = not one.h_ai[0].equal(one.h_ai[1])
    return changes and one.h_ai.equal(other.h_ai) and not one.h_ib.equal(other.h_ib)


def _differ_in_eve_alone(first: FileSource, second: FileSource) -> bool:
    """Return whether two files give Bob the same draws, and Eve different ones.

    At most two draws are compared. Files that this package wrote never count.
    """
    if min(first.count, second.count) < 1 or first.drawn:
        return False
    one, other = (part.read(0, min(first.count, second.count, 2)) for part in (first, second))
    same = {name: getattr(one, name).equal(getattr(other, name)) for name in LINKS}
    return same["h_ai"] and same["h_ib"] and same["h_ab"] and not all(same.values())


def _doubt(
    parts: Sequence[FileSource], views: Sequence[LinkView], letter: str, noun: str, reason: str
) -> str:
    """Word the stacking warning, with a `--link` for each view that joins the files on `letter`."""
    options = []
    for view in views:
        alike = [x for part in parts[:_FILES_SHOWN] for x in part.views if x.name == view.name]
        members = [_full_name(each.variable) + written(each.spec.index) for each in alike]
        if len(parts) > _FILES_SHOWN:
            members.append("...")
        axes = letter + view.labels.replace(letter, "").replace(".", "")
        text = f"{view.name}={','.join(members)}:{axes}{written_options(view.spec)}"
        options.append(link_option(text))
    return (
        f"{len(parts)} files were read as further draws, but {reason}. If each is one {noun}'s, "
        f"give {' '.join(options)}"
    )


def _full_name(variable: StoredArray) -> str:
    """Return the name that picks out a variable among several files in a `--link`.

    That is ``file.name``, or just ``file`` for the one array of a `.npy` or a text file.
    """
    stem = variable.path.stem
    is_named_after_its_file = variable.path.suffix.lower() == ".npy" or variable.untrimmed
    return stem if is_named_after_its_file else f"{stem}.{variable.name}"
