"""The user's functions, as functions of one real vector for each sample."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .batching import samples_of
from .variables import Variable, size_of

Function = Callable[..., Tensor]


class Values(NamedTuple):
    """What the user's functions give at a point."""

    objective: Tensor  # (B,)
    slack: Tensor  # what the constraints gave, and then the equalities, (B, k)


def violations(slack: Tensor, multiplier_floor: Tensor) -> Tensor:
    """Return by how much each constraint is missed. A negative floor marks an equality."""
    return slack.where(multiplier_floor < 0, slack.clamp_max(0)).abs()


class Block(NamedTuple):
    """The shape and dtype of one variable's coordinates, for one sample."""

    shape: torch.Size
    dtype: torch.dtype

    @property
    def length(self) -> int:
        """The number of real numbers that the coordinates take."""
        return self.shape.numel() * (2 if self.dtype.is_complex else 1)

    def unpack(self, reals: Tensor) -> Tensor:
        """Return rows of real numbers in this shape and dtype, which undoes `pack`."""
        if self.dtype.is_complex:
            reals = torch.complex(reals[:, 0::2], reals[:, 1::2])
        return reals.to(self.dtype).reshape(len(reals), *self.shape)


def pack(free: Tensor) -> Tensor:
    """Flatten a variable's coordinates into a row of float64 numbers for each sample."""
    # Not `view_as_real`, whose backward pass refuses a slice that begins at an odd place.
    reals = torch.stack([free.real, free.imag], -1) if free.is_complex() else free
    return reals.reshape(len(reals), reals.shape[1:].numel()).double()


@dataclass(frozen=True)
class Task:
    """The user's functions, variables and data. Its `x` is all coordinates, packed, ``(B, n)``."""

    objective: Function
    constraints: Function | None
    equalities: Function | None
    variables: dict[str, Variable]
    data: Any
    blocks: tuple[Block, ...]
    equality_count: int = 0
    # For functions that take the whole batch or nothing: the rows that stand in for the samples
    # that are left out, and the places of the others.
    padding: Tensor | None = None
    places: Tensor | None = None

    def on(self, samples: Tensor) -> "Task":
        """Return the same task for the samples that have these numbers."""
        if self.padding is not None:
            places = samples if self.places is None else self.places[samples]
            return dataclasses.replace(self, places=places)
        variables, data = samples_of((self.variables, self.data), samples)
        return dataclasses.replace(self, variables=variables, data=data)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        """Split `x` into the real coordinates of each variable."""
        if len(self.blocks) == 1:
            return (x,)
        return x.split([block.length for block in self.blocks], 1)

    def decode(self, x: Tensor) -> dict[str, Tensor]:
        """Return each variable's value at `x`, by name."""
        return {name: variable.decode(free) for name, variable, free in self._each(x)}

    def values(self, x: Tensor) -> Values:
        """Return the objective and the constraints at the coordinates `x`."""
        return self.values_of(self.decode(self._padded(x)))

    def values_of(self, decoded: dict[str, Tensor]) -> Values:
        """Return the objective and the constraints for the variables' `decoded` values."""
        count = len(next(iter(decoded.values())))
        objective = _checked("objective", self.objective(self.data, **decoded), count, 1)
        return Values(self._unpadded(objective), self._slack_of(decoded, objective))

    def slack_near(self, x: Tensor, shares: Tensor) -> Tensor:
        """Return the constraints after a small relative change in the variables' values at `x`.

        Each entry of the values changes by one of the `shares`, ``(n,)``.
        """
        decoded, used = self.decode(self._padded(x)), 0
        for name, value in decoded.items():
            block = Block(value.shape[1:], value.dtype)
            places = torch.arange(used, used + block.length, device=x.device) % len(shares)
            decoded[name] = value * (1 + block.unpack(shares[None, places]))
            used += block.length
        return self._slack_of(decoded, self._padded(x))

    def multiplier_floor(self, slack: Tensor) -> Tensor:
        """Return each multiplier's lower limit: 0, or minus infinity for an equality."""
        floor = torch.zeros_like(slack)
        floor[:, slack.shape[1] - self.equality_count :] = -torch.inf
        return floor

    def violations(self, slack: Tensor) -> Tensor:
        return violations(slack, self.multiplier_floor(slack))

    def spreads(self, x: Tensor) -> Tensor:
        """Return the size of a large step in each coordinate."""
        return self._for_each_coordinate(x, lambda variable, free: variable.spread(free))

    def sizes(self, x: Tensor) -> Tensor:
        """Return the scale on which to judge whether each coordinate has settled.

        It equals `spreads`, but is less for real free entries that have come far below their start.
        """
        return self._for_each_coordinate(x, size_of)

    def _for_each_coordinate(
        self, x: Tensor, measure: Callable[[Variable, Tensor], Tensor | float]
    ) -> Tensor:
        x = self._padded(x)
        parts = [
            torch.ones_like(part) * measure(variable, free)
            for part, (_, variable, free) in zip(self.split(x), self._each(x), strict=True)
        ]
        return self._unpadded(torch.cat(parts, 1))

    def _slack_of(self, decoded: dict[str, Tensor], like: Tensor) -> Tensor:
        """Return the constraints and then the equalities, ``(B, k)``, where k may be 0."""
        parts = [
            rows_of(name, function, self.data, decoded)
            for name, function in (
                ("constraints", self.constraints),
                ("equalities", self.equalities),
            )
            if function is not None
        ]
        if len(parts) > 1:
            return self._unpadded(torch.cat(parts, 1))
        return self._unpadded(parts[0] if parts else like.new_empty(len(like), 0))

    def moved(self, x: Tensor, move: Callable[[Variable, Tensor], Tensor]) -> Tensor:
        """Return `x` with ``move(variable, coordinates)`` applied to each variable."""
        parts = [pack(move(variable, free)) for _, variable, free in self._each(self._padded(x))]
        return self._unpadded(torch.cat(parts, 1))

    def held(self, x: Tensor, before: Tensor) -> Tensor:
        """Return `x`, with what each variable holds in the first steps as it is in `before`."""
        pairs = zip(self._each(self._padded(x)), self._each(self._padded(before)), strict=True)
        parts = [pack(variable.held(free, old)) for (_, variable, free), (*_, old) in pairs]
        return self._unpadded(torch.cat(parts, 1))

    def _each(self, x: Tensor) -> Iterator[tuple[str, Variable, Tensor]]:
        """Yield each variable's name, the variable, and its unpacked coordinates in `x`."""
        for name, block, part in zip(self.variables, self.blocks, self.split(x), strict=True):
            yield name, self.variables[name], block.unpack(part)

    def _padded(self, x: Tensor) -> Tensor:
        """Return `x` within the whole batch, if the user's functions cannot take a part of it."""
        if self.padding is None or self.places is None:
            return x
        return self.padding.index_copy(0, self.places, x)

    def _unpadded(self, rows: Tensor) -> Tensor:
        return rows if self.places is None else rows.index_select(0, self.places)


def rows_of(name: str, function: Function, data: Any, decoded: dict[str, Tensor]) -> Tensor:
    """Call the constraints or the equalities, and return their checked result as ``(B, k)``."""
    count = len(next(iter(decoded.values())))
    rows = _checked(name, function(data, **decoded), count, 2)
    return rows[:, None] if rows.ndim == 1 else rows


def _checked(name: str, given: Any, count: int, most_axes: int) -> Tensor:
    """Return what a user's function gave, or raise unless it is real with a row for each sample."""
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
