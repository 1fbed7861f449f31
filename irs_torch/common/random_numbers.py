"""Seeded random numbers that depend on a sample's position, never on how a run is chunked."""

import math
import secrets
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .checks import check_integer
from .threads import share

_BLOCK_ENTRIES = 2**15
Job = Callable[[], None]


check_seed = partial(check_integer, high=2**63 - 1)


def resolve_seed(seed: int | None) -> int:
    """Return the seed given, or a fresh one for None. Torch's global generator is left alone."""
    return secrets.randbits(32) if seed is None else check_seed("seed", seed)


def normal_draws(seed: int, stream: int, first: int, count: int, shape: tuple[int, ...]) -> Tensor:
    """Return samples `first` to `first + count` of a stream of CN(0, 1) arrays, in complex128."""
    draws = np.empty((count, *shape), complex)
    run_jobs(list(filling(draws, seed, stream, first)), draws.size)
    return torch.from_numpy(draws)


def normal_block(seed: int, stream: int, number: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return block `number` of a stream of real normal numbers of variance 1/2.

    Each block has a generator of its own, so blocks can be drawn in any order.
    """
    entropy = np.random.SeedSequence(seed, spawn_key=(stream, number))
    draws = np.random.default_rng(entropy).standard_normal(shape)
    draws *= math.sqrt(0.5)
    return draws


def filling(
    target: np.ndarray,
    seed: int,
    stream: int,
    first: int,
    gain: float = 1.0,
    mean: np.ndarray | None = None,
) -> Iterator[Job]:
    """Return jobs that fill a complex `target` with ``gain * (normal_draws + mean)``, a block each.

    A block is drawn, scaled and rounded while it is in cache.
    """
    count, entries = len(target), math.prod(target.shape[1:])
    block = max(1, _BLOCK_ENTRIES // entries)
    reals = target.reshape(count, entries).view(target.real.dtype)

    def fill(number: int) -> None:
        start = number * block - first
        shape = min(block, count - start), 2 * entries
        draws = normal_block(seed, stream, number, shape)[max(-start, 0) :]
        if mean is not None:
            draws += mean.ravel().view(float)
        np.multiply(draws, gain, out=reals[max(start, 0) : start + block], casting="same_kind")

    return (partial(fill, number) for number in range(first // block, -(-(first + count) // block)))


def run_jobs(jobs: Sequence[Job], entries: int) -> None:
    """Run the jobs on up to torch's number of threads, or on fewer if `entries` is small."""
    threads, waiting = min(torch.get_num_threads(), entries // _BLOCK_ENTRIES), list(jobs)
    shared = iter(waiting)

    def work(_: int) -> None:
        for job in shared:
            job()

    share(work, range(max(threads, 1)), abandon=waiting.clear)
