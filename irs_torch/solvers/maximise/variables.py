"""The kinds of variable. Each maps unconstrained coordinates to values within its own limits."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...layers.linalg import nonzero, norm, to_unit_modulus
from ...model.fields import Array, as_tensor, can_read
from ...model.rate import warn_of_real_start

# At a bound a coordinate has no gradient, so a start there moves inside by this much.
_INSIDE = 0.02
_LEAST_SIZE = 1e-3  # the floor on the size of a real tensor, as a share of its start's
_MIXED_UNITS = 1e3  # entries of one tensor whose sizes differ by this may have different units


class Variable(ABC):
    """The base of a kind of variable for `maximise`.

    A subclass says how free coordinates, which may be any real or complex numbers, give a value.
    They should be scaled so that a change of 1 is a large step. Tensors that it keeps as attributes
    have the batch first, or a first axis of 1, since finished samples are dropped from them.

    Args:
        start: the first value, ``(B, ...)``.

    Example:
        >>> class Positive(irs.Variable):
        ...     def encode(self):
        ...         return self.start.log()
        ...     def decode(self, free):
        ...         return free.exp()
        >>> found = irs.maximise(lambda _, x: x.log() - x / 3, {"x": Positive(torch.ones(1))})
        >>> round(found.variables["x"].item(), 2)
        3.0
    """

    def __init__(self, start: Array) -> None:
        self.start = as_tensor("start", start).detach()
        if self.start.ndim == 0:
            raise ValueError(
                "start must have the batch as its first axis; add one with start[None]"
            )
        if not (self.start.is_floating_point() or self.start.is_complex()):
            self.start = self.start.to(torch.get_default_dtype())

    @abstractmethod
    def encode(self) -> Tensor:
        """The coordinates of `start`, batch first."""

    @abstractmethod
    def decode(self, free: Tensor) -> Tensor:
        """The value at the coordinates `free`, by differentiable torch code."""

    def spread(self, free: Tensor) -> Tensor | float:
        """The size of a large step from `free`, as a number or ``(B, 1)``."""
        return 1.0

    def held(self, free: Tensor, before: Tensor) -> Tensor:
        """`free`, but with what the first few steps should leave alone as it is in `before`."""
        return free


class Phasors(Variable):
    """Complex entries of unit modulus, such as a surface's coefficients.

    Args:
        start: phasors, not angles, ``(B, ...)``. Only their phases count.

    Example:
        >>> theta = irs.Phasors(torch.ones(8, 32))  # 8 samples of 32 elements
    """

    def __init__(self, start: Array) -> None:
        super().__init__(start)
        if not self.start.is_complex():  # `maximise` waits for a GPU anyway, so its values are read
            warn_of_real_start("the start of Phasors", self.start.cpu())
        self.start = self.start + 0j

    def encode(self) -> Tensor:
        return to_unit_modulus(self.start).angle()

    def decode(self, free: Tensor) -> Tensor:
        return torch.complex(free.cos(), free.sin())


class PowerLimited(Variable):
    """A complex array whose squared norm is at most `power`, for each sample.

    Args:
        start: ``(B, ...)``, in square-root watts. One that exceeds the power is scaled down.
        power: in watts, a number or ``(B,)``.

    Example:
        >>> w = irs.PowerLimited(torch.ones(8, 4), power=2.0)  # 8 beams for 4 antennas
    """

    def __init__(self, start: Array, power: float | Array) -> None:
        super().__init__(start)
        self.start, self.power = self.start + 0j, _real_like("power", power, self.start)
        if self.power.ndim > 1 or (can_read(self.power) and (self.power <= 0).any()):
            raise ValueError(f"power must be positive, in watts, and a number or (B,); got {power}")

    def encode(self) -> Tensor:
        """Return the direction, and then t, where the norm is ``exp(-t²)`` of the most allowed."""
        entries = _rows(self.start)
        length = torch.linalg.vector_norm(entries.to(torch.complex128), dim=1, keepdim=True)
        share = (length / self.power.reshape(-1, 1).sqrt()).where(length != 0, _INSIDE)
        depth = (-share.log()).clamp_min(_INSIDE**2).sqrt()
        direction = (entries / length).where(length != 0, entries.shape[1] ** -0.5)
        return torch.cat([direction, depth], 1).to(entries.dtype)

    def decode(self, free: Tensor) -> Tensor:
        direction, depth = free[:, :-1], free[:, -1:].real
        length = self.power.reshape(-1, 1).sqrt() * (-depth.square()).exp()
        factor = length / torch.linalg.vector_norm(direction, dim=1, keepdim=True)
        return (direction * factor).reshape(self.start.shape)

    def held(self, free: Tensor, before: Tensor) -> Tensor:
        """Keep the norm, which at a negative rate would fall to 0 and lose its gradient."""
        return torch.cat([free[:, :-1], before[:, -1:]], 1)


class Interval(Variable):
    """Real entries between bounds.

    An angle between bounds cannot wrap around, and may stick at one. Solve with free angles first.

    Args:
        start: ``(B, ...)``. Entries outside the bounds begin at the nearer one.
        low: a number, or a tensor that broadcasts to `start`. It may be minus infinity.
        high: likewise.

    Example:
        >>> amplitudes = irs.Interval(torch.full((8, 32), 0.5), 0, 1)
    """

    def __init__(self, start: Array, low: float | Array, high: float | Array) -> None:
        super().__init__(start)
        if self.start.is_complex():
            raise ValueError("the start of an Interval must be real; give its .real or .angle()")
        bounds = _real_like("low", low, self.start), _real_like("high", high, self.start)
        try:
            self.start, self.low, self.high = torch.broadcast_tensors(self.start, *bounds)
        except RuntimeError:
            raise ValueError(
                f"low {tuple(bounds[0].shape)} and high {tuple(bounds[1].shape)} must broadcast to "
                f"start {tuple(self.start.shape)}; write a bound for each sample as low[:, None]"
            ) from None
        unfit = (self.low > self.high) | (self.low.isinf() & self.high.isinf())
        if can_read(unfit) and unfit.any():
            raise ValueError("low must not exceed high, and one of them must be finite")

    def encode(self) -> Tensor:
        closed, anchor, span = self._span()
        share = ((self.start - anchor) / nonzero(span)).clamp_min(0)
        share = share.masked_fill(share == 0, _INSIDE**2).where(closed, share.clamp_min(_INSIDE**2))
        return share.clamp_max(1 - _INSIDE**2).sqrt().asin().where(closed, share.sqrt())

    def decode(self, free: Tensor) -> Tensor:
        closed, anchor, span = self._span()
        value = anchor + span * free.sin().where(closed, free).square()
        return value + (value.clamp(self.low, self.high) - value).detach()  # undoes rounding

    def spread(self, free: Tensor) -> Tensor:
        return _rows(free.abs().masked_fill(self._span()[0], 0)).amax(1, keepdim=True).clamp_min(1)

    def _span(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return whether both bounds are finite, a finite bound, and a signed length from it.

        The length reaches the other bound, or the start if that bound is infinite.
        """
        upward = self.low != -math.inf
        closed, anchor = upward & (self.high != math.inf), self.low.where(upward, self.high)
        sign = torch.where(upward, 1, -1)
        inward = ((self.start - anchor.detach()) * sign).clamp_min(0)
        return (
            closed,
            anchor,
            (self.high - anchor).where(closed, nonzero(inward) * sign),
        )


class Free(Variable):
    """The variable that a plain tensor stands for: any entries, in units of the start's size."""

    def __init__(self, start: Array) -> None:
        super().__init__(start)
        self.size = nonzero(_root_mean_square(self.start)).view(-1, *[1] * (self.start.ndim - 1))

    def suit_units_to(self, gradient: Tensor) -> None:
        """Give real entries of very different sizes a unit each, if that evens out their effect."""
        if self.start.is_complex():
            return
        own = nonzero(self.start.abs())
        differ = _rows(own).amax(1) > _MIXED_UNITS * _rows(own).amin(1)
        effects = [_rows(gradient.abs().double() * size).log() for size in (own, self.size)]
        effects = [each.where(each.isfinite(), math.nan) for each in effects]
        uneven = [(each - each.nanmean(1, keepdim=True)).abs().nanmean(1) for each in effects]
        mixed = differ & (uneven[0] < uneven[1])
        self.size = own.where(mixed.view(-1, *[1] * (own.ndim - 1)), self.size)

    def encode(self) -> Tensor:
        return self.start / self.size

    def decode(self, free: Tensor) -> Tensor:
        return free * self.size

    def spread(self, free: Tensor) -> Tensor:
        """Return the size of a large step: the entries' root mean square, at least 1 if real.

        A complex array is a gain, with no other scale than its own. A real one may cross 0.
        """
        size = _root_mean_square(free)
        return nonzero(size) if free.is_complex() else size.clamp_min(1)

    def held(self, free: Tensor, before: Tensor) -> Tensor:
        """Return a complex `free` with the norm of `before`, since it may be a beam.

        `PowerLimited.held` gives the reason. Real entries are not held.
        """
        if not free.is_complex():
            return free
        now, wanted = norm(_rows(free)), norm(_rows(before))
        return (_rows(free) * (wanted / nonzero(now)).where(wanted > 0, 1)).reshape(free.shape)


def off_the_bounds(variable: Variable, free: Tensor) -> Tensor:
    """Return the coordinates `free`, moved a little inside wherever they are at a bound."""
    if isinstance(variable, PowerLimited):
        depth = free[:, -1:]
        return torch.cat([free[:, :-1], depth.where(depth.real.abs() > _INSIDE, _INSIDE)], 1)
    if not isinstance(variable, Interval):
        return free
    closed = variable.low.isfinite() & variable.high.isfinite()
    bound = ((free / (math.pi / 2)).round() * (math.pi / 2)).where(closed, 0)
    return free.where((free - bound).abs() > _INSIDE, bound + _INSIDE)


def size_of(variable: Variable, free: Tensor) -> Tensor | float:
    """Return the scale on which to judge whether the coordinates `free` have settled."""
    if isinstance(variable, Free) and not free.is_complex():
        return nonzero(_root_mean_square(free)).clamp_min(_LEAST_SIZE)
    return variable.spread(free)


for _kind in (Variable, Phasors, PowerLimited, Interval):
    _kind.__module__ = "irs_torch.solvers.general.variables"  # the name in saved files


def _rows(tensor: Tensor) -> Tensor:
    """Flatten all axes but the batch."""
    return tensor.reshape(len(tensor), tensor.shape[1:].numel())


def _root_mean_square(tensor: Tensor) -> Tensor:
    sizes = _rows(tensor).abs()
    return sizes.double().square().mean(1, keepdim=True).sqrt().to(sizes.dtype)


def _real_like(name: str, value: float | Array, start: Tensor) -> Tensor:
    """Return `value` as a real tensor of the precision and device of `start`, or raise."""
    tensor = as_tensor(name, value)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, got {tensor.dtype}")
    return tensor.to(start.device, start.real.dtype)


def through_zero(variable: Variable, free: Tensor) -> Tensor:
    """Return `free`, with a `PowerLimited` that has all but vanished flipped through 0.

    No step can reach that far side, since the norm only tends to 0.
    """
    if type(variable) is not PowerLimited:
        return free
    depth = math.sqrt(-math.log(_INSIDE))
    beyond = torch.cat([-free[:, :-1], torch.full_like(free[:, -1:], depth)], 1)
    return beyond.where(free[:, -1:].real.abs() > depth, free)
