"""Refusing work that cannot fit in memory, before it is begun."""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import torch

T = TypeVar("T")
# Reading, reordering and converting an array each make a copy.
_COPIES = 3
_SURELY_FITS = 2**26  # bytes; asking the system would slow a small solve


def check_memory(
    what: str, size: int, fix: str, copies: int = _COPIES, device: torch.device | None = None
) -> None:
    """Raise unless `copies` arrays of `size` bytes fit in free memory. `fix` ends the message."""
    if copies * size > (free := available_memory(device)):
        raise ValueError(
            f"{what} needs about {copies * size / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB "
            f"is free; {fix}"
        )


def check_batch_fits(batch: torch.Size, sample_bytes: int, device: torch.device) -> None:
    """Raise if a result of `sample_bytes` for each sample of `batch` does not fit in memory."""
    if (size := math.prod(batch) * sample_bytes) > _SURELY_FITS:
        fix = "check that the batch axes broadcast as you meant, or work on a part at a time"
        check_memory(f"the result for a batch of shape {tuple(batch)}", size, fix, 1, device)


def check_work_fits(what: str, size: int, fix: str, device: torch.device | None = None) -> None:
    """Refuse work of `size` bytes that cannot fit. For small work it costs nothing."""
    if size > _SURELY_FITS:
        check_memory(what, size, fix, 1, device)


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an error means that memory ran out, on any device.

    The CPU's allocator raises a plain `RuntimeError`, so its message is checked.
    """
    failed = isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    return failed or isinstance(error, MemoryError | torch.OutOfMemoryError)


def in_shrinking_chunks(count: int, size: int, work: Callable[[int, int], T]) -> Iterator[T]:
    """Yield ``work(start, stop)`` over `count` samples, halving `size` whenever memory runs out.

    An empty batch is one empty chunk.
    """
    start = 0
    while start < max(count, 1):
        size = min(size, max(count - start, 1))
        try:
            result = work(start, min(start + size, count))
        except (MemoryError, RuntimeError) as error:
            if size == 1 or not is_out_of_memory(error):
                raise
            size //= 2
        else:
            yield result
            start += size


def available_memory(device: torch.device | None = None) -> float:
    """Return the free bytes of a GPU, or the least of what the system and any container allow.

    Where that is unknown, it is infinity.
    """
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device is not None and device.type != "cpu":
        return math.inf
    found = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path, pattern, unit in (
        ("/proc/meminfo", r"MemAvailable:\s*(\d+)", 1024),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
    ):
        with suppress(OSError):
            found += [int(number) * unit for number in re.findall(pattern, Path(path).read_text())]
    return min(found)
