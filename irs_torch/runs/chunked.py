"""Long runs: a chunk at a time, shared among ranks, and resumable."""

import math
import tempfile
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..common.checks import check_integer
from ..common.files import check_output, locked_folder
from ..common.memory import in_shrinking_chunks
from ..io.outputs import check_sidecar
from ..io.sources import Source
from ..io.spool import Spool
from ..solvers.shared.chunking import samples_that_fit
from .pacing import Pace
from .ranks import Ranks

Progress = Callable[[int, int], None]  # called with the work done and the total
Arrays = dict[str, np.ndarray]  # each with a row for each sample
Work = Callable[[int, int], Arrays]  # on a range of samples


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

    def chunk_for(self, source: Source) -> int:
        """Return the chunk size that the user gave, or else the most samples that fit in memory."""
        if self.chunk_size is not None:
            size = check_integer("--chunk-size", self.chunk_size, 1)
        else:
            size = samples_that_fit(*source.sizes, source.dtype, self.device)
        source.check_fits(min(size, source.count), "lower --chunk-size, or the sizes")
        return size


class Statistics(NamedTuple):
    """Each column's count, mean and standard error, over the samples that are not NaN."""

    valid: np.ndarray
    mean: np.ndarray
    standard_error: np.ndarray

    @staticmethod
    def of(blocks: Callable[[], Iterator[np.ndarray]]) -> "Statistics":
        """Compute the statistics of the rows that `blocks()` yields. It is called several times."""
        count = np.asarray(sum(np.isfinite(block).sum(0) for block in blocks()))
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = sum(np.nansum(block, 0, float) for block in blocks()) / count
            spread = sum(np.nansum((block - mean) ** 2, 0, float) for block in blocks())
            return Statistics(count, mean, np.sqrt(spread / (count * (count - 1.0))))


@contextmanager
def spooled(
    works: Sequence[Work],
    count: int,
    chunk_size: int,
    output: Path | None,
    identity: dict[str, Any],
    execution: Execution,
) -> Iterator[Spool | None]:
    """Run each of `works` on every sample. The first rank gets the spool, and the others None.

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
            spool = Spool(folder, identity, count, execution.resume, len(works))
            execution.progress(spool.done, spool.total)
            return spool.done, spool.passes

        def keep(results: list[Arrays | None]) -> None:
            assert spool is not None
            for arrays in filter(None, results):
                spool.append(arrays)
            execution.progress(spool.done, spool.total)

        done, passes = ranks.on_the_first(begin)
        if passes < len(works):  # an earlier release did all the works on each chunk
            works = [partial(_side_by_side, works)]
        for number, work in enumerate(works):
            start = max(0, done - number * count)
            for results in _chunks(work, start, count, chunk_size, execution):
                ranks.on_the_first(partial(keep, results))
        yield spool
        if spool is not None:
            spool.remove()


def _chunks(
    work: Work, start: int, count: int, chunk_size: int, execution: Execution
) -> Iterator[list[Arrays | None]]:
    """Run `work` from sample `start` on, a chunk per rank, and yield each round's results."""
    ranks = execution.ranks
    most = max(1, min(chunk_size, math.ceil(count / ranks.size)))
    pace = Pace(most)
    # An empty run still has one chunk, which gives the fields their shapes.
    while start < max(count, 1):
        size = ranks.on_the_first(lambda: pace.size if execution.chunk_size is None else most)
        share = partial(_share, work, start + ranks.rank * size, size, count)
        began = time.monotonic()
        results = ranks.each(share)
        pace.record(time.monotonic() - began)
        start += size * ranks.size
        yield results


def _share(work: Work, start: int, size: int, count: int) -> Arrays | None:
    """Run `work` on one rank's chunk, in parts if memory runs out.

    Return None if the other ranks take all that is left.
    """
    if start >= max(count, 1):
        return None
    length = min(size, count - start)
    parts = list(in_shrinking_chunks(length, size, lambda a, b: work(start + a, start + b)))
    return parts[0] if len(parts) == 1 else _joined(parts, axis=0)


def _side_by_side(works: Sequence[Work], start: int, stop: int) -> Arrays:
    """Run all `works` on one range of samples, and join their results along axis 1."""
    return _joined([work(start, stop) for work in works], axis=1)


def _joined(parts: Sequence[Arrays], axis: int) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


def check_result_file(output: Path, suffixes: Collection[str], source: Source) -> None:
    """Raise if `output` cannot be written, or would replace an input.

    For a CSV file, also raise if its settings would replace a file that no command wrote.
    """
    check_output(output, suffixes, source.inputs)
    if output.suffix.lower() == ".csv":
        check_sidecar(output)


def file_stamps(source: Source) -> dict[str, list[int]]:
    """Return the input files' sizes and times, which must not change under a resumed run."""
    stats = {path: path.stat() for path in source.inputs}
    return {f"the size and time of {name}": [s.st_size, s.st_mtime_ns] for name, s in stats.items()}
