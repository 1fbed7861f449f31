"""What it takes for a fused operation to stand in for a module."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..common.memory import check_batch_fits
from ..common.torch_internals import has_global_hooks, has_hooks
from ..model.batches import flattened
from ..model.fields import LINKS, can_read
from ..model.problem import Problem


def is_plain(module: nn.Module, *kinds: type) -> bool:
    """Return whether a kernel, which passes over subclasses, adapters and hooks, may stand in."""
    return are_plain([module], *kinds)


def are_plain(modules: Iterable[nn.Module], *kinds: type) -> bool:
    return not has_global_hooks() and not any(is_changed(each, *kinds) for each in modules)


def is_changed(module: nn.Module, *kinds: type) -> bool:
    """Return whether any part of a module is of another class than `kinds`, patched or hooked."""
    return any(_is_foreign(part, kinds) or has_hooks(part) for part in module.modules())


def has_only_parts_of(module: nn.Module, *kinds: type) -> bool:
    return not any(_is_foreign(part, kinds) for part in module.modules())


def _is_foreign(part: nn.Module, kinds: tuple[type, ...]) -> bool:
    return type(part) not in kinds or "forward" in part.__dict__  # torch 2.8 cannot trace `vars`


def flat_fields(problem: Problem, batch: torch.Size) -> list[Tensor]:
    """Return the five links and a table of the three powers, as the operations take them."""
    links, powers = problem.tensors[: len(LINKS)], problem.tensors[len(LINKS) :]
    table = torch.stack(torch.broadcast_tensors(*powers), -1).expand(*batch, 3)
    return [*(flattened(link, batch, 2) for link in links), table.reshape(math.prod(batch), 3)]


def check_outputs_fit(problem: Problem, batch: torch.Size, rows_of_phases: int) -> None:
    """Raise if so many rows of L numbers for each sample cannot be held, with any copied links."""
    if can_read(problem.power):
        copied = problem.antennas + 1 + problem.eve_antennas if len(batch) > 1 else 0
        sample_bytes = (rows_of_phases + copied) * problem.elements * problem.dtype.itemsize
        check_batch_fits(batch, sample_bytes, problem.device)
