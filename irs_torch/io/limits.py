"""What is refused from its declared size, before any data is read."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

MAX_SIZES = {"L": 65_536, "N": 1024, "M": 256}
# Reading, reordering and converting an array each make a copy.
_COPIES = 3


def check_size(what: str, axis: str, size: int) -> None:
    if size > MAX_SIZES.get(axis, math.inf):
        raise ValueError(
            f"{what} gives {axis} = {size:,}, past the limit of {MAX_SIZES[axis]:,}; "
            "check the sizes and the order of the axes"
        )


def check_memory(what: str, size: int, fix: str) -> None:
    if _COPIES * size > (free := available_memory()):
        raise ValueError(
            f"{what} needs about {_COPIES * size / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB "
            f"is free; {fix}"
        )


def available_memory() -> float:
    """Bytes: the least of what the system, and a container around this process, will give."""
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
