"""Per-sample arrays that grow on disk, so that a run needs constant memory and can resume."""

import json
import math
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..common.checks import warn
from ..common.files import atomic_path
from ..common.version import VERSION

SPOOL_VERSION = 2  # version 1 has no `passes`
_STATE = "state.json"
_PLAIN_NAMES = {"weights_sha256": "the checksum of the --init weights"}
_BLOCK_BYTES = 2**23
_COMMIT_SECONDS = 1.0  # waiting for the disk after every chunk would slow the fastest solvers


class Spool:
    """A run's results on disk: a raw file per field, and a state that counts the finished rows.

    A run may make several `passes` over its `count` samples, whose rows follow one another. It
    resumes only if its settings, `identity`, are unchanged. The caller locks the folder.
    """

    def __init__(
        self, folder: Path, identity: dict[str, Any], count: int, resume: bool, passes: int = 1
    ) -> None:
        self.folder, self.count, self.passes, self.done = folder, count, passes, 0
        self.identity = json.loads(json.dumps({**identity, "count": count}))
        self.fields: dict[str, tuple[str, list[int]]] = {}  # the dtype and shape of one sample
        self._next_commit = -math.inf
        if (folder / _STATE).exists():
            if not resume:
                raise ValueError(
                    f"{folder} holds an interrupted run; add --resume to go on, or delete it"
                )
            self._restore()

    @property
    def total(self) -> int:
        """The number of rows in a finished run, over all its passes."""
        return self.count * self.passes

    def append(self, arrays: dict[str, np.ndarray]) -> None:
        """Add a chunk's rows to each field's file, and record the progress now and then."""
        fields = {name: (each.dtype.str, list(each.shape[1:])) for name, each in arrays.items()}
        if self.fields and fields != {name: tuple(each) for name, each in self.fields.items()}:
            raise ValueError(
                f"method {self.identity.get('method')!r} gave results of another form from sample "
                f"{self.done:,} on; always give the same parts, with as many columns"
            )
        if not self.fields:
            self.fields = fields
            # Room for the spool, and for the result that is made from it.
            needed = 2 * self.total * sum(map(self.row_bytes, self.fields))
            if needed > (free := shutil.disk_usage(self.folder.parent).free):
                raise ValueError(
                    f"{self.count:,} samples need {needed / 1e9:,.1f} GB in {self.folder.parent}, "
                    f"which has {free / 1e9:.1f} GB; lower --count or write elsewhere"
                )
        for name, array in arrays.items():
            with self._path(name).open("ab") as file:
                if file.tell() < (kept := self.done * self.row_bytes(name)):
                    raise ValueError(
                        f"{self._path(name)} was cut short during the run; start again"
                    )
                file.truncate(kept)  # a killed run's half-written chunk
                file.write(array.tobytes())
        self.done += len(next(iter(arrays.values())))
        if self.done == self.total or time.monotonic() > self._next_commit:
            self._commit()

    def _commit(self) -> None:
        """Record the progress, once the data is surely on disk."""
        self._next_commit = time.monotonic() + _COMMIT_SECONDS
        for name in self.fields:
            with self._path(name).open("rb+") as file:
                os.fsync(file.fileno())
        state = {
            "version": SPOOL_VERSION,
            "irs_torch": VERSION,
            "identity": self.identity,
            "fields": self.fields,
            "done": self.done,
            "passes": self.passes,
        }
        with atomic_path(self.folder / _STATE) as path:
            path.write_text(json.dumps(state))

    def row_bytes(self, name: str) -> int:
        dtype, shape = self.fields[name]
        return np.dtype(dtype).itemsize * math.prod(shape)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return rows `start` to `stop` of a field, as far as they are finished."""
        dtype, shape = self.fields[name]
        rows = min(self.done, self.done if stop is None else stop) - start
        flat = np.fromfile(
            self._path(name), dtype, rows * math.prod(shape), offset=start * self.row_bytes(name)
        )
        return flat.reshape(rows, *shape)

    def blocks(self, *names: str) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Yield a finished run in blocks: the number of the first sample, and the named fields.

        The passes lie side by side, along axis 1. The blocks do not depend on the run's chunk
        sizes.
        """
        rows = max(1, _BLOCK_BYTES // (self.passes * sum(map(self.row_bytes, names))))
        for start in range(0, self.count, rows):
            stop = min(start + rows, self.count)
            yield start, [self._across_passes(name, start, stop) for name in names]

    def _across_passes(self, name: str, start: int, stop: int) -> np.ndarray:
        """Return a field's samples `start` to `stop` from every pass, joined along axis 1."""
        offsets = range(0, self.total, self.count)
        parts = [self.read(name, offset + start, offset + stop) for offset in offsets]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)

    def remove(self) -> None:
        """Delete the spool's files, the state first, so that what a kill leaves is not resumed."""
        for path in (
            self.folder / _STATE,
            *map(self._path, self.fields),
            *self.folder.glob(".state.*.tmp"),
        ):
            path.unlink(missing_ok=True)

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.bin"

    def _restore(self) -> None:
        """Load an interrupted run's state. Raise if it is damaged, or its settings differ."""
        try:
            state = json.loads((self.folder / _STATE).read_text())
            version, saved, self.fields, self.done = (
                state[key] for key in ("version", "identity", "fields", "done")
            )
            self.passes = state.get("passes", 1)
            whole = all(
                self._path(name).stat().st_size >= self.done * self.row_bytes(name)
                for name in self.fields
            )
        except (OSError, ValueError, KeyError, TypeError):
            whole = False
        if not whole or version not in range(1, SPOOL_VERSION + 1):
            raise ValueError(
                f"{self.folder} is damaged or from a newer release; delete it and start again"
            )
        if state.get("irs_torch") != VERSION:
            warn(
                f"{self.folder} was begun by another release, whose results may differ and which "
                "may not have recorded every setting; to be sure, delete it and start again"
            )
            saved.pop("backend", None)  # "auto" may now find a faster one
            saved = self.identity | {
                key: self.identity.get(key, {}) | each if isinstance(each, dict) else each
                for key, each in saved.items()
            }
        for key in self.identity | saved:
            value, before = self.identity.get(key), saved.get(key)
            if isinstance(value, dict) and isinstance(before, dict) and value != before:
                key = next(name for name in value | before if value.get(name) != before.get(name))
                value, before = value.get(key), before.get(key)
            if value != before:
                raise ValueError(
                    f"cannot resume: {_PLAIN_NAMES.get(key, key)} was {before} and is now {value}; "
                    f"repeat the first command, or delete {self.folder}"
                )
