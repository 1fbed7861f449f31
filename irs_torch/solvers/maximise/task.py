"""The user's functions, as functions of one real vector for each sample."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .batching import samples_of
from .variables import Variable

Function = Callable[..., Tensor]


class Values(NamedTuple):
    objective: Tensor  # (B,)
    slack: Tensor  # what the constraints gave, (B, k)

    @property
    def violation(self) -> Tensor:
        return torch.nn.functional.pad(-self.slack, (1, 0)).amax(1)


class Block(NamedTuple):
    """One variable's coordinates, for one sample."""

    shape: torch.Size
    dtype: torch.dtype

    @property
    def length(self) -> int:
        return self.shape.numel() * (2 if self.dtype.is_complex else 1)

    def unpack(self, reals: Tensor) -> Tensor:
        if self.dtype.is_complex:
            reals = torch.complex(reals[:, 0::2], reals[:, 1::2])
        return reals.to(self.dtype).reshape(len(reals), *self.shape)


def pack(free: Tensor) -> Tensor:
    # Not `view_as_real`, whose backward pass refuses a slice that begins at an odd place.
    reals = torch.stack([free.real, free.imag], -1) if free.is_complex() else free
    return reals.reshape(len(reals), reals.shape[1:].numel()).double()


@dataclass(frozen=True)
class Task:
    objective: Function
    constraints: Function | None
    variables: dict[str, Variable]
    data: Any
    blocks: tuple[Block, ...]
    # For functions that take the whole batch or nothing: the rows that stand in for the samples
    # that are left out, and the places of the others.
    padding: Tensor | None = None
    places: Tensor | None = None

    def on(self, samples: Tensor) -> "Task":
        """The same for some samples of the whole batch."""
        if self.padding is not None:
            return dataclasses.replace(self, places=samples)
        variables, data = samples_of((self.variables, self.data), samples)
        return dataclasses.replace(self, variables=variables, data=data)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split([block.length for block in self.blocks], 1)

    def decode(self, x: Tensor) -> dict[str, Tensor]:
        return {name: variable.decode(free) for name, variable, free in self._each(x)}

    def values(self, x: Tensor) -> Values:
        return self.values_of(self.decode(self._padded(x)))

    def values_of(self, decoded: dict[str, Tensor]) -> Values:
        count = len(next(iter(decoded.values())))
        objective = _checked("objective", self.objective(self.data, **decoded), count, 1)
        slack = objective.new_zeros(count, 0)
        if self.constraints is not None:
            slack = _checked("constraints", self.constraints(self.data, **decoded), count, 2)
            slack = slack[:, None] if slack.ndim == 1 else slack
        return Values(self._unpadded(objective), self._unpadded(slack))

    def spreads(self, x: Tensor) -> Tensor:
        """The size of a large step in each coordinate."""
        x = self._padded(x)
        parts = [
            torch.ones_like(part) * variable.spread(free)
            for part, (_, variable, free) in zip(self.split(x), self._each(x), strict=True)
        ]
        return self._unpadded(torch.cat(parts, 1))

    def held(self, x: Tensor, before: Tensor) -> Tensor:
        pairs = zip(self._each(self._padded(x)), self._each(self._padded(before)), strict=True)
        parts = [pack(variable.held(free, old)) for (_, variable, free), (*_, old) in pairs]
        return self._unpadded(torch.cat(parts, 1))

    def _each(self, x: Tensor) -> Iterator[tuple[str, Variable, Tensor]]:
        for name, block, part in zip(self.variables, self.blocks, self.split(x), strict=True):
            yield name, self.variables[name], block.unpack(part)

    def _padded(self, x: Tensor) -> Tensor:
        if self.padding is None or self.places is None:
            return x
        return self.padding.index_copy(0, self.places, x)

    def _unpadded(self, rows: Tensor) -> Tensor:
        return rows if self.places is None else rows.index_select(0, self.places)


def _checked(name: str, given: Any, count: int, most_axes: int) -> Tensor:
    wanted = f"a real tensor of shape ({count},)"
    if most_axes > 1:
        wanted += f" or ({count}, k)"
    if not isinstance(given, Tensor) or not given.is_floating_point():
        kind = given.dtype if isinstance(given, Tensor) else type(given).__name__
        raise ValueError(f"{name} must give {wanted}, but gave a {kind}")
    if given.shape[:1] != (count,) or given.ndim > most_axes:
        raise ValueError(
            f"{name} must give {wanted}, a row for each sample, but gave {tuple(given.shape)}. Do "
            "not sum over the batch, and give every variable the batch as its first axis"
        )
    return given
