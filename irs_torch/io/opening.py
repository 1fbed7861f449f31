"""Opening channel files. Files with the same variables stack into a batch."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..common.checks import check_device, warn
from ..common.files import PathLike
from ..model.batches import joined
from ..model.fields import POWERS
from ..model.noise import PerReceiver
from ..model.problem import Problem
from ..model.receivers import RECEIVER_OPTIONS
from .file_source import FileSource
from .links.catalogue import Catalogue
from .links.powers import Watts
from .links.syntax import parse_link
from .sources import Source
from .stacks import draws_of, unread_files
from .user_files import doubt_of_stacking, side_by_side


def load_problem(
    *paths: PathLike | Iterable[PathLike],
    links: Iterable[str] | Mapping[str, str | None] = (),
    power: Watts = None,
    noise_bob: Watts = None,
    noise_eve: Watts = None,
    dtype: torch.dtype | None = None,
    device: str | torch.device | None = None,
    bob_antennas: int | None = None,
    eves: int | None = None,
    leakage: str | None = None,
    users: int | None = None,
    fairness: str | None = None,
    weights: Sequence[float] | None = None,
) -> Problem:
    """Read channels from MATLAB, NumPy, HDF5, torch, safetensors or text files.

    Args:
        paths: one file or several, or a list of them. Those with the same variables stack.
        links: for variables that do not have `Problem`'s names, texts such as
            ``"h_ib=H[:,0]:LB:conj"``, or a mapping from each name to the part after "=".
        power: watts, or text with a unit such as "15dBW"; by default the file's `power`.
        noise_bob: likewise, or a `PerReceiver`. It is Eve's noise too, unless `noise_eve` is given.
        noise_eve: likewise.
        dtype: by default complex64 if every link is in single precision, else complex128.
        device: the CPU by default.
        bob_antennas: as in `Problem`; by default the file's variable of that name, or else 1.
        eves: likewise. 0 leaves Eve out.
        leakage: likewise.
        users: likewise, or the size of an axis U in `links`.
        fairness: likewise.
        weights: likewise.

    Example:
        >>> np.savez("my.npz", G=np.ones((32, 4), complex), h=np.ones((32, 2), complex))
        >>> links = {"h_ai": "G:LN", "h_ib": "h[:,0]:L:conj", "h_ie": "h[:,1]:L:conj"}
        >>> links |= {"h_ab": "none", "h_ae": "none"}
        >>> irs.load_problem("my.npz", links=links, power="1W", noise_bob="-90dBm").h_ib.shape
        torch.Size([1, 32])
    """
    groups = (x if isinstance(x, Iterable) and not isinstance(x, str) else [x] for x in paths)
    files = itertools.chain.from_iterable(groups)
    if isinstance(links, Mapping):
        links = [f"{name}={target}" for name, target in links.items()]
    powers = dict(zip(POWERS, (power, noise_bob, noise_eve), strict=True))
    target = check_device(device or "cpu")
    given = bob_antennas, eves, leakage, users, fairness, weights
    model = dict(zip(RECEIVER_OPTIONS, given, strict=True))
    source = open_files(files, [links] if isinstance(links, str) else links, powers, model, dtype)
    return source.problem().to(target)


def open_files(
    paths: Iterable[PathLike],
    links: Iterable[str],
    powers: Mapping[str, Watts],
    model: Mapping[str, Any],
    dtype: torch.dtype | None = None,
    varied: Mapping[str, float] | None = None,
) -> Source:
    """Open channel files as one source, and warn of each doubt about how they were read.

    `model` holds the options of `Receivers`. `varied` overrides a power as `powers` does, but a
    varied `noise_bob` does not replace a noise that is Eve's own.
    """
    catalogue, links = Catalogue.of(paths), list(links)
    specs = [parse_link(text) for text in links]

    def part(files: Catalogue, one_draw: bool) -> FileSource:
        each = [dataclasses.replace(spec, one_draw=one_draw) for spec in specs]
        return FileSource(files, each, powers, dtype, varied or {}, model)

    if together := side_by_side(catalogue, specs):
        parts = [part(together, False)]
    else:
        parts = draws_of(catalogue, part)
    for ambiguity in _distinct_ambiguities(parts):
        warn(ambiguity)
    for path in unread_files(catalogue, parts):
        warn(
            f"nothing in {path} was read. Files join into a batch only if they hold the same "
            "variables, and --link names those without a file; else leave it out"
        )
    source = parts[0] if len(parts) == 1 else _StackedSource(parts, powers)
    if doubt := doubt_of_stacking(parts):
        warn(doubt)
    source.settings |= {"files": [str(path) for path in catalogue.paths], "links": links}
    return source


def _distinct_ambiguities(parts: Sequence[FileSource]) -> list[str]:
    """Return the parts' warnings, keeping only the first of any that differ in file names alone."""
    ambiguities: dict[str, str] = {}
    for part in parts:
        for ambiguity in part.ambiguities:
            kind = ambiguity
            for name in (each for path in part.inputs for each in (str(path), f"{path.stem}.all")):
                kind = kind.replace(name, "")
            ambiguities.setdefault(kind, ambiguity)
    return list(ambiguities.values())


class _StackedSource(Source):
    """A source that joins the flattened batches of its parts end to end."""

    def __init__(self, parts: Sequence[FileSource], powers: Mapping[str, Watts]) -> None:
        first = parts[0]
        for name, watts in powers.items():
            if isinstance(watts, PerReceiver):
                batch_axes = np.ndim(watts.watts) - 1
            else:
                batch_axes = getattr(watts, "ndim", 0)
            if batch_axes > 0:
                raise ValueError(
                    f"{name} must be one number for files of a draw each, or be in them"
                )
        self.parts, self.sizes, self.drawn = parts, first.sizes, first.drawn
        self.unused, self.receivers = first.unused, first.receivers
        double = any(part.dtype == torch.complex128 for part in parts)
        self.dtype = torch.complex128 if double else torch.complex64
        self.ends = list(itertools.accumulate(part.count for part in parts))
        self.batch_shape, self.settings = (self.ends[-1],), dict(first.settings)
        self.inputs = tuple(dict.fromkeys(path for part in parts for path in part.inputs))
        for part in parts:
            if (part.sizes, part.receivers) != (first.sizes, first.receivers):
                raise ValueError(
                    f"{first.inputs[0]} has the sizes of {first.describe()} but {part.inputs[0]} "
                    f"has {part.describe()}; solve files of each size and model apart"
                )
            part.dtype = self.dtype
            self.settings |= {
                name: "per sample" for name in POWERS if part.settings[name] != self.settings[name]
            }
            self.settings["own_noise_eve"] |= part.settings["own_noise_eve"]

    def read(self, start: int, stop: int) -> Problem:
        pieces = []
        for part, end in zip(self.parts, self.ends, strict=True):
            first = end - part.count
            if first < stop and start < end:
                pieces.append(part.read(max(start - first, 0), min(stop, end) - first))
        return joined(pieces or [self.parts[0].read(0, 0)])
