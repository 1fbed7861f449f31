"""Wall time that waits for the device."""

import time
from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def timed(work: Callable[[], T], device: torch.device, repeats: int = 1) -> tuple[T, float]:
    """The result of `work`, and the least seconds that it took in `repeats` runs."""

    def once() -> tuple[T, float]:
        _synchronise(device)
        start = time.perf_counter()
        result = work()
        _synchronise(device)
        return result, time.perf_counter() - start

    return min((once() for _ in range(repeats)), key=lambda run: run[1])


def _synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
