"""Noticing that a run never left a saddle of symmetry, as real phases are on real links."""

import torch
from torch import Tensor

from ...layers.linalg import irregular_angles
from .task import Task, pack

_UNMOVED = 0.01  # a coordinate that moves by at most this share of a large step has not moved
_MANY = 0.4  # the share of unmoved coordinates that suggests a saddle; imaginary parts are half


def off_the_saddle(task: Task, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Return which samples had a variable that the run hardly moved, and a new start for them.

    In that variable, a complex entry is turned by a small angle, and a real one moves by as much.
    """
    spreads = task.spreads(start)
    unmoved = (end - start).abs() <= _UNMOVED * spreads
    stuck, parts = [], []
    for block, *each in zip(task.blocks, *map(task.split, (start, spreads, unmoved)), strict=True):
        part, spread, still = each
        angles = irregular_angles(block.shape.numel(), start.device)
        if block.dtype.is_complex:
            aside = pack(
                block.unpack(part).reshape(len(part), len(angles)) * torch.exp(1j * angles)
            )
        else:
            aside = part + angles * spread
        stuck.append(still.double().mean(1, keepdim=True) >= _MANY)
        parts.append(aside.where(stuck[-1], part))
    return torch.cat(stuck, 1).any(1), torch.cat(parts, 1)
