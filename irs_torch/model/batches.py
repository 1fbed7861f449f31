"""Taking a batch apart, putting one together, and keeping its invalid samples harmless."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from ..common.memory import check_batch_fits
from .fields import LINKS, all_true, can_read
from .problem import Problem, map_fields, with_tensors


def flat_slice(problem: Problem, start: int, stop: int) -> Problem:
    """Return samples `start` to `stop` of the flattened batch, without copying the rest."""
    batch = problem.batch_shape
    if len(batch) <= 1:
        return map_fields(
            problem, lambda tensor, tail: tensor.reshape(batch.numel(), *tail)[start:stop]
        )
    positions = torch.arange(start, min(stop, batch.numel()), device=problem.device)
    if batch.numel() == 0:
        return map_fields(problem, lambda tensor, tail: tensor.reshape(0, *tail))
    return problem[torch.unravel_index(positions, batch)]


def flattened(tensor: Tensor, batch: torch.Size, axes: int) -> Tensor:
    """Return a tensor with one batch axis before its last `axes`, or none if it is shared."""
    own, tail = tensor.shape[:-axes], tensor.shape[-axes:]
    if not own or (own == batch and len(batch) == 1):
        return tensor
    if math.prod(own) == 1:
        return tensor.reshape(tail)
    return tensor.expand(*batch, *tail).reshape(math.prod(batch), *tail)


def flat_view(problem: Problem, batch: torch.Size) -> Problem:
    """Return the problem widened to `batch`, along one axis. Shared links are not repeated."""
    if len(batch) == 1 and problem.batch_shape == batch:
        return problem
    if can_read(problem.power):
        own = [link for link in problem.tensors[: len(LINKS)] if link.shape[:-2].numel() > 1]
        check_batch_fits(batch, 3 * problem.power.itemsize + _sample_bytes(own), problem.device)
    links = [flattened(link, batch, 2) for link in problem.tensors[: len(LINKS)]]
    powers = [x.expand(batch).reshape(math.prod(batch)) for x in problem.tensors[len(LINKS) :]]
    return with_tensors(problem, links + powers)


def taken(flat: Problem, samples: Tensor) -> Problem:
    """Return those samples of a problem whose fields all have one batch axis, at little cost."""
    return with_tensors(flat, [tensor.index_select(0, samples) for tensor in flat.tensors])


def flat_chunks(problem: Problem, size: int) -> Iterator[tuple[int, Problem]]:
    """Yield the offset and the samples of each chunk of the flattened batch.

    An empty batch is one empty chunk.
    """
    for start in range(0, max(problem.batch_shape.numel(), 1), size):
        yield start, flat_slice(problem, start, start + size)


def check_copies_fit(problem: Problem) -> None:
    """Raise unless a copy of every link for every sample fits in memory, shared links included."""
    links = problem.tensors[: len(LINKS)]
    check_batch_fits(problem.batch_shape, _sample_bytes(links), problem.device)


def _sample_bytes(links: Sequence[Tensor]) -> int:
    return sum(link.shape[-2] * link.shape[-1] * link.itemsize for link in links)


def mask_invalid(problem: Problem, usable: Tensor | None = None) -> tuple[Problem, Tensor]:
    """Blank the samples that hold NaN or infinity or are not `usable`, and say which are valid.

    Blanking comes before any arithmetic, since a NaN masked later still reaches the gradients
    of tensors that the batch shares.
    """
    links, powers = problem.tensors[: len(LINKS)], problem.tensors[len(LINKS) :]
    if can_read(problem.power):
        check_copies_fit(problem)
    # x * 0 is 0 for finite x and NaN otherwise; the log does the same for "positive".
    marks = [(link.detach() * 0).sum((-2, -1)).real for link in links]
    marks += [watts.detach().log() * 0 for watts in powers]
    valid = sum(marks[1:], marks[0]) == 0
    if usable is not None:
        valid = valid & usable
    blanked = [link.where(valid[..., None, None], 0) for link in links]
    return with_tensors(problem, blanked + [watts.where(valid, 1) for watts in powers]), valid


def with_stand_ins(flat: Problem) -> tuple[Problem, Tensor]:
    """Return a flat batch with a valid sample in place of each invalid one, and which were valid.

    Every field is expanded to the batch. On a sample of zeros, a researcher's module might divide
    by a norm, and so spoil the gradient of its weights.
    """
    masked, valid = mask_invalid(flat)
    if all_true(valid) or valid.shape[0] == 0:
        return masked, valid
    first = valid.int().argmax(0, keepdim=True)
    tensors = [
        each.where(valid.view(-1, *[1] * (each.ndim - 1)), each.detach().index_select(0, first))
        for each in masked.tensors
    ]
    return with_tensors(flat, tensors), valid


def joined(problems: Sequence[Problem], join: Callable[[Any], Tensor] = torch.cat) -> Problem:
    """Join problems into one, field by field: by default end to end along the first batch axis."""
    fields = zip(*(problem[...].tensors for problem in problems), strict=True)
    return with_tensors(problems[0], map(join, fields))


def _collate(problems: Sequence[Problem], **_: Any) -> Problem:
    """Stack problems along a new first axis, for a `DataLoader`."""
    kinds = {repr(problem) for problem in problems}
    if len(kinds) > 1:
        raise ValueError(
            f"a batch needs problems of one size and dtype, got {' and '.join(sorted(kinds))}; "
            "group them with a batch_sampler"
        )
    return joined(problems, torch.stack)


# The table that torch documents for extending `default_collate`.
default_collate_fn_map[Problem] = _collate
