"""Orthogonal streams, by Jacobi rotations, since a GPU's `eigh` fails on large batches."""

import torch
from torch import Tensor

from ....layers.linalg import inner, to_unit_modulus
from ....model.rate import energy


def orthogonal_streams(precoder: Tensor) -> Tensor:
    """Return a precoder of the same covariance whose columns are orthogonal, strongest first."""
    streams, count = precoder.mT, precoder.shape[-1]
    # Neighbours are rotated and swapped in turn, so each pair meets once in `count` rounds.
    sweeps = 1 if count <= 2 else 4 + count.bit_length()
    for turn in range(sweeps * count):
        first = turn % 2
        end = first + (count - first) // 2 * 2
        if end > first:
            pairs = _rotated(streams[:, first:end:2], streams[:, first + 1 : end : 2])
            streams = torch.cat([streams[:, :first], pairs, streams[:, end:]], 1)
    order = energy(streams).argsort(descending=True, stable=True)
    return streams.take_along_dim(order[..., None], 1).mT


def _rotated(left: Tensor, right: Tensor) -> Tensor:
    """Make each pair of streams orthogonal, and return the pairs swapped and interleaved.

    Of the two rotations that would do, it takes the smaller.
    """
    overlap, excess = inner(left, right), (energy(left) - energy(right))[..., None]
    angle = torch.atan2(2 * overlap.abs(), excess.abs()).copysign(excess) / 2
    right = right * to_unit_modulus(overlap).conj()
    cosine, sine = angle.cos(), angle.sin()
    pair = [cosine * right - sine * left, cosine * left + sine * right]
    return torch.stack(pair, 2).flatten(1, 2)
