"""Uniform random phases from a hash of (seed, sample, element).

A hash needs no generator, so the phases are the same on every device, in any chunking, and
under `torch.compile`.
"""

import math

import torch
from torch import Tensor

from ..common.memory import check_batch_fits
from ..model.fields import can_read
from ..model.problem import Problem

_WORD = 2**32 - 1


def random_phases(problem: Problem, seed: int, first: int = 0, draw: int = 0) -> Tensor:
    """Return uniform random unit phasors, ``(..., L)``.

    `first` is the first sample's position in a longer run, and each `draw` gives another set.
    """
    batch = problem.batch_shape
    if can_read(problem.power):
        check_batch_fits(batch, 32 * problem.elements, problem.device)
    samples = torch.arange(first, first + math.prod(batch), device=problem.device)
    state = _scramble(samples.reshape(*batch, 1) & _WORD)
    for key in (seed & _WORD, seed >> 32, draw):
        state = _scramble(state ^ key)
    elements = _scramble(torch.arange(1, problem.elements + 1, device=problem.device))
    turns = _scramble(state ^ elements).double() / 2**32
    return torch.exp(1j * math.tau * turns).to(problem.dtype)


def _scramble(word: Tensor) -> Tensor:
    """Hash 32-bit words, one to one. The multipliers are below 2^31, so int64 never overflows."""
    word = ((word ^ (word >> 16)) * 0x21F0AAAD) & _WORD
    word = ((word ^ (word >> 15)) * 0x735A2D97) & _WORD
    return word ^ (word >> 15)
