"""Seeded random numbers that depend on a sample's position, never on how a run is chunked."""

import math
import secrets

import numpy as np
import torch
from torch import Tensor

from .checks import check_integer

_BLOCK_ENTRIES = 2**15


def resolve_seed(seed: int | None) -> int:
    """The seed given, or a fresh one. Torch's global generator is left alone."""
    return secrets.randbits(32) if seed is None else check_integer("seed", seed, 0, 2**63 - 1)


def normal_draws(seed: int, stream: int, first: int, count: int, shape: tuple[int, ...]) -> Tensor:
    """Samples `first` to `first + count` of a stream of CN(0, 1) arrays, in complex128."""
    entries = math.prod(shape)
    block = max(1, _BLOCK_ENTRIES // entries)
    draws = np.empty((count, 2 * entries))
    for number in range(first // block, -(-(first + count) // block)):
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, number)))
        start = number * block - first
        generator.standard_normal((max(-start, 0), 2 * entries))  # skip what precedes `first`
        generator.standard_normal(out=draws[max(start, 0) : start + block])
    draws *= math.sqrt(0.5)
    return torch.from_numpy(draws.view(np.complex128).reshape(count, *shape))
