"""Batch operations on nests of problems, variables and tensors that have the batch first."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_map

from ...model.fields import FIELDS, LINKS, as_tensor
from ...model.problem import Problem, with_tensors
from .variables import Variable

T = TypeVar("T")


def batch_size(**nests: Any) -> int:
    """Return the batch size of the nests, or raise if they disagree.

    Tensors with no axes, or with a first axis of 1, are shared by the batch.
    """
    sizes = {size: name for key, nest in nests.items() for name, size in _sizes(key, nest)}
    sizes.pop(1, None)
    if len(sizes) > 1:
        found = " but ".join(f"{name} has {size}" for size, name in sizes.items())
        raise ValueError(
            f"the batches disagree: {found} along its first axis. Put the batch first, and give "
            "what all samples share a first axis of 1, as in tensor[None]"
        )
    return next(iter(sizes), 1)


def _sizes(name: str, nest: Any) -> Iterator[tuple[str, int]]:
    """Yield the name and the first axis's length of each tensor or problem in a nest."""
    for path, leaf in tree_flatten_with_path(nest, is_leaf=_is_problem)[0]:
        place = name + keystr(path)
        if isinstance(leaf, Variable):
            for attribute, value in vars(leaf).items():
                yield from _sizes(f"{place}.{attribute}", value)
        elif isinstance(leaf, Problem):
            yield from ((place, size) for size in leaf.batch_shape[:1])
        elif isinstance(leaf, Tensor | np.ndarray):
            yield from ((place, size) for size in leaf.shape[:1])


def common_device(nest: Any) -> torch.device:
    """Return the device of the nest's first tensor that is off the CPU, or else the CPU."""
    devices = []

    def note(tensor: Tensor, _: bool) -> Tensor:
        devices.append(tensor.device)
        return tensor

    map_tensors(note, nest)
    return next((each for each in devices if each.type != "cpu"), torch.device("cpu"))


def samples_of(nest: T, samples: Tensor) -> T:
    """Return the nest restricted to the samples with the given indices.

    What the batch shares stays shared, though a first axis of 1 is expanded, as a view.
    """

    def take(tensor: Tensor, batched: bool) -> Tensor:
        if batched and len(tensor) != 1:
            return tensor.index_select(0, samples.to(tensor.device))
        return tensor.expand(len(samples), *tensor.shape[1:]) if batched else tensor

    return map_tensors(take, nest)


def map_tensors(change: Callable[[Tensor, bool], Tensor], nest: T) -> T:
    """Return the nest with ``change(tensor, batched)`` applied to each of its tensors.

    `batched` says whether the first axis is the batch. NumPy arrays become tensors.
    """

    def on_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Variable):
            changed = copy.copy(leaf)
            vars(changed).update(map_tensors(change, vars(leaf)))
            return changed
        if isinstance(leaf, Problem):
            axes, tensors = len(leaf.batch_shape), []
            for name, tensor in zip(FIELDS, leaf.tensors, strict=True):
                own_axes = tensor.ndim - 2 if name in LINKS else tensor.ndim
                tensors.append(change(tensor, axes > 0 and own_axes == axes))
            return with_tensors(leaf, tensors)
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iufc":
            leaf = as_tensor("data", leaf)
        return change(leaf, leaf.ndim > 0) if isinstance(leaf, Tensor) else leaf

    return tree_map(on_leaf, nest, is_leaf=_is_problem)


def _is_problem(node: Any) -> bool:
    return isinstance(node, Problem)
