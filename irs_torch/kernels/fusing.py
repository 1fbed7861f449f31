"""What it takes for a fused operation to stand in for a module."""

import math

import torch
from torch import Tensor, nn

from ..common.memory import check_batch_fits
from ..common.torch_internals import may_be_hooked
from ..model.fields import LINKS, can_read
from ..model.problem import Problem


def is_plain(module: nn.Module, *kinds: type) -> bool:
    """Whether a kernel, which passes over subclasses, adapters and hooks, may stand in."""
    return not may_be_hooked(module) and all(
        type(part) in kinds and "forward" not in part.__dict__  # torch 2.8 cannot trace `vars`
        for part in module.modules()
    )


def flat_fields(problem: Problem, batch: torch.Size) -> list[Tensor]:
    links, powers = problem.tensors[: len(LINKS)], problem.tensors[len(LINKS) :]
    table = torch.stack(torch.broadcast_tensors(*powers), -1).expand(*batch, 3)
    return [*(flattened(link, batch, 2) for link in links), table.reshape(math.prod(batch), 3)]


def flattened(tensor: Tensor, batch: torch.Size, axes: int) -> Tensor:
    """With one batch axis, or with none if the batch shares it."""
    own, tail = tensor.shape[:-axes], tensor.shape[-axes:]
    if not own or (own == batch and len(batch) == 1):
        return tensor
    if math.prod(own) == 1:
        return tensor.reshape(tail)
    return tensor.expand(*batch, *tail).reshape(math.prod(batch), *tail)


def check_outputs_fit(problem: Problem, batch: torch.Size, rows_of_phases: int) -> None:
    if can_read(problem.power):
        copied = problem.antennas + 1 + problem.eve_antennas if len(batch) > 1 else 0
        sample_bytes = (rows_of_phases + copied) * problem.elements * problem.dtype.itemsize
        check_batch_fits(batch, sample_bytes, problem.device)
