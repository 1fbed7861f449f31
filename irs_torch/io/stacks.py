"""Grouping files that hold the same variables into stacks, which give the draws of one batch."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from .file_source import FileSource
from .formats.stored_array import StoredArray
from .links.catalogue import AmbiguousName, Catalogue

# Opens a catalogue as a source. The flag says whether its files are one part of a stacked batch.
Opener = Callable[[Catalogue, bool], FileSource]


def draws_of(catalogue: Catalogue, opened: Opener) -> list[FileSource]:
    """Open the files as the consecutive parts of one batch, and return a source for each.

    A part has one file of each stack, and every file that is in none.
    """
    parts = _stacked(catalogue, opened)
    if twins := _twins(catalogue, parts):
        renamed = {
            path: [_renamed(each, model.stem) for each in catalogue.files[path]]
            for path, model in twins.items()
        }
        parts = _stacked(Catalogue({**catalogue.files, **renamed}), opened)
    return parts


def unread_files(catalogue: Catalogue, parts: Sequence[FileSource]) -> list[Path]:
    """Return the files from which no part reads a variable."""
    read = {path for part in parts for each in part.used for path in (each.path, each.linked)}
    return [path for path in catalogue.paths if path not in read]


def _stacked(catalogue: Catalogue, opened: Opener) -> list[FileSource]:
    """Find the stacks, and return a source for each position in them.

    Files form a stack if a name that is needed lies in each, and they hold the same variables.
    """
    stacks: list[list[Path]] = []

    def part(number: int) -> FileSource:
        stacked = {path for stack in stacks for path in stack}
        chosen = [stack[number] for stack in stacks]
        chosen += [path for path in catalogue.paths if path not in stacked]
        return opened(Catalogue({path: catalogue.files[path] for path in chosen}), bool(stacks))

    while True:
        try:
            first = part(0)
        except AmbiguousName as error:
            names = {frozenset(each.name for each in catalogue.files[path]) for path in error.paths}
            if len(names) > 1 or len(error.paths) == 1:
                raise
            if stacks and len(error.paths) != len(stacks[0]):
                raise ValueError(
                    f"{len(stacks[0])} files are like {stacks[0][0]}, but {len(error.paths)} are "
                    f"like {error.paths[0]}; give each draw one of both"
                ) from None
            stacks.append(error.paths)
        else:
            return [first, *map(part, range(1, len(stacks[0]) if stacks else 1))]


def _twins(catalogue: Catalogue, parts: Sequence[FileSource]) -> dict[Path, Path]:
    """Map each unread file that seems to hold further draws to the read file that it continues.

    Both hold one array, named after the file, and the shapes agree. Their names differ only in
    digits, unless no other file was read.
    """
    unread = unread_files(catalogue, parts)
    lone = {
        path: found[0]
        for path, found in catalogue.files.items()
        if len(found) == 1 and found[0].name == path.stem
    }
    read = [path for path in catalogue.paths if path not in unread]
    twins = {}
    for path in (path for path in unread if path in lone):
        like = [
            other
            for other in read
            if other in lone
            and lone[other].shape == lone[path].shape
            and (len(read) == 1 or re.sub(r"\d+", "", other.stem) == re.sub(r"\d+", "", path.stem))
        ]
        if len(like) == 1:
            twins[path] = like[0]
    # A batch has as many files for each link. Any others hold something else, such as more users.
    heights = {list(twins.values()).count(model) for model in set(twins.values())}
    return twins if len(heights) == 1 and len(parts) in (1, 1 + max(heights)) else {}


def _renamed(variable: StoredArray, name: str) -> StoredArray:
    whole = variable.untrimmed and dataclasses.replace(variable.untrimmed, name=f"{name}.all")
    return dataclasses.replace(variable, name=name, untrimmed=whole)
