"""Wall time that waits for the device."""

import math
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

T = TypeVar("T")
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 30


def timed(work: Callable[[], T], device: torch.device, repeats: int = 1) -> tuple[T, float]:
    """Run `work` `repeats` times, and return the result and the seconds of the fastest run."""

    def once() -> tuple[T, float]:
        _synchronise(device)
        start = time.perf_counter()
        result = work()
        _synchronise(device)
        return result, time.perf_counter() - start

    return min((once() for _ in range(repeats)), key=lambda run: run[1])


def timed_in_turn(
    jobs: Sequence[Callable[[], T]],
    device: torch.device,
    progress: Callable[[int, int], None] | None = None,
    seconds: float = 2.0,
) -> tuple[list[T], list[float]]:
    """Return each job's result and least time. Jobs take turns, so a busy spell hits all alike.

    The first round pays for compiling. Two more follow, and more still until `seconds` are used.
    """
    results, least, spent = [], [math.inf] * len(jobs), 0.0
    for round_number in range(_MOST_ROUNDS):
        for index, job in enumerate(jobs):
            result, taken = timed(job, device)
            least[index] = min(least[index], taken)
            if round_number:
                spent += taken
            else:
                results.append(result)
            if progress and round_number < _LEAST_ROUNDS:
                progress(round_number * len(jobs) + index + 1, _LEAST_ROUNDS * len(jobs))
        if round_number + 1 >= _LEAST_ROUNDS and spent >= seconds:
            break
    return results, least


def _synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
