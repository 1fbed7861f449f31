"""Sharing work among the processes that torchrun starts."""

import datetime
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import distributed

T = TypeVar("T")
# A rank may wait for another's slow chunk, or for the result file to be written.
_PATIENCE = datetime.timedelta(days=7)


class Ranks(NamedTuple):
    """This process's rank, and the number of processes that share the run."""

    rank: int = 0
    size: int = 1

    def device(self, device: torch.device) -> torch.device:
        """Return the device for this rank. Among several ranks, plain "cuda" is its own GPU."""
        if self.size > 1 and device.type == "cuda" and device.index is None:
            return torch.device(
                "cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
            )
        return device

    def each(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank, and give every rank all the results.

        A `ValueError` or `OSError` on one rank is raised on all, so that none hangs.
        """
        if self.size == 1:
            return [work()]
        outcome: Any
        try:
            outcome = work()
        except (ValueError, OSError) as error:
            outcome = ValueError(str(error))
        outcomes: list[Any] = [None] * self.size
        try:
            distributed.all_gather_object(outcomes, outcome)
        except RuntimeError:
            raise ConnectionError("another rank has stopped; run again with --resume") from None
        for outcome in outcomes:
            if isinstance(outcome, ValueError):
                raise outcome
        return outcomes

    def on_the_first(self, work: Callable[[], T]) -> T:
        """Run `work` on the first rank alone, and give every rank its result."""
        return self.each(work if self.rank == 0 else lambda: None)[0]  # type: ignore[return-value]


@contextmanager
def torchrun_ranks() -> Iterator[Ranks]:
    """Join torchrun's process group for the block, and yield the `Ranks`; elsewhere a lone rank."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    # Only results travel, from host memory, so gloo serves GPUs too.
    distributed.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield Ranks(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
