"""Long runs: a chunk at a time, shared among ranks, and resumable."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..common.checks import check_integer
from ..common.files import locked_folder
from ..common.memory import in_shrinking_chunks
from ..io.sources import Source
from ..io.spool import Spool
from ..solvers.chunking import samples_that_fit
from .ranks import Ranks

Progress = Callable[[int, int], None]  # called with the work done and the total
Work = Callable[[int, int], dict[str, np.ndarray]]  # per-sample arrays for a range of samples


def no_progress(done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class Execution:
    """How a run is carried out. Its results do not depend on any of this, beyond rounding."""

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    chunk_size: int | None = None
    resume: bool = False
    ranks: Ranks = field(default_factory=Ranks)
    progress: Progress = no_progress

    def chunk_for(self, source: Source, slow: bool = False) -> int:
        """`slow` methods get small chunks, so that they report and save often."""
        if self.chunk_size is not None:
            size = check_integer("--chunk-size", self.chunk_size, 1)
        else:
            size = 4 if slow else samples_that_fit(*source.sizes, source.dtype, self.device)
        source.check_fits(min(size, source.count), "lower --chunk-size, or the sizes")
        return size


class Statistics(NamedTuple):
    """Over the samples that are not NaN."""

    valid: np.ndarray
    mean: np.ndarray
    standard_error: np.ndarray

    @staticmethod
    def of(blocks: Callable[[], Iterator[np.ndarray]]) -> "Statistics":
        count = np.asarray(sum(np.isfinite(block).sum(0) for block in blocks()))
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = sum(np.nansum(block, 0, float) for block in blocks()) / count
            spread = sum(np.nansum((block - mean) ** 2, 0, float) for block in blocks())
            return Statistics(count, mean, np.sqrt(spread / (count * (count - 1.0))))


@contextmanager
def spooled(
    work: Work,
    count: int,
    chunk_size: int,
    output: Path | None,
    identity: dict[str, Any],
    execution: Execution,
) -> Iterator[Spool | None]:
    """Run `work` on every sample. The first rank gets the spool, and the others None.

    The spool lies beside `output`, is locked, and is removed only once the block has ended well.
    """
    ranks = execution.ranks
    if execution.resume and output is None:
        raise ValueError("--resume needs the --output of the interrupted run")
    spool = None
    with ExitStack() as stack:

        def begin() -> tuple[int, int]:
            nonlocal spool
            target = output or Path(stack.enter_context(tempfile.TemporaryDirectory())) / "run"
            folder = target.with_name(target.name + ".partial")
            stack.enter_context(locked_folder(folder))
            spool = Spool(folder, identity, count, execution.resume)
            return spool.done, max(1, min(chunk_size, -(-count // ranks.size)))

        def share(start: int) -> dict[str, np.ndarray] | None:
            # An empty run still has one chunk, which gives the fields their shapes.
            if start >= max(count, 1):
                return None
            length = min(size, count - start)
            parts = list(in_shrinking_chunks(length, size, lambda a, b: work(start + a, start + b)))
            if len(parts) == 1:
                return parts[0]
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

        def keep(results: list[dict[str, np.ndarray] | None]) -> None:
            assert spool is not None
            for arrays in filter(None, results):
                spool.append(arrays)
            execution.progress(spool.done, count)

        done, size = ranks.on_the_first(begin)
        for start in range(done, max(count, 1), size * ranks.size):
            ranks.on_the_first(partial(keep, ranks.each(partial(share, start + ranks.rank * size))))
        yield spool
        if spool is not None:
            spool.remove()


def file_stamps(source: Source) -> dict[str, list[int]]:
    """Sizes and times of the input files, which must not change under a resumed run."""
    stats = {path: path.stat() for path in source.inputs}
    return {f"the size and time of {name}": [s.st_size, s.st_mtime_ns] for name, s in stats.items()}
