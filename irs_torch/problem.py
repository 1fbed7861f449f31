"""What is solved: five links, a transmit power and two noise powers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from .cascades import factor_cascades, with_antenna_axes
from .checks import check_choice, check_device, check_dtype, check_integer, warn
from .memory import check_batch_fits

LINK_AXES = {"h_ai": "LN", "h_ib": "KL", "h_ie": "ML", "h_ab": "KN", "h_ae": "MN"}
LINKS = tuple(LINK_AXES)
DIRECT_LINKS = ("h_ab", "h_ae")
POWERS = ("power", "noise_bob", "noise_eve")
FIELDS = LINKS + POWERS
OPTIONS = ("bob_antennas", "eves", "leakage")
LEAKAGES = ("worst", "mean")
_LONG_DOUBLES = {"g": np.dtype(float), "G": np.dtype(complex)}

Array = Tensor | np.ndarray


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """A batch of wiretap channels. Bob hears ``(h_ib @ diag(theta) @ h_ai + h_ab) @ w``.

    Every link is the matrix of ``y = H x``, and nothing is conjugated. Batch axes broadcast.

    Args:
        h_ai: Alice to the surface, ``(..., L, N)``.
        h_ib: the surface to Bob, ``(..., K, L)``.
        h_ie: the surface to Eve, ``(..., M, L)``, or None if blocked.
        h_ab: Alice to Bob, ``(..., K, N)``, or None if blocked.
        h_ae: Alice to Eve, ``(..., M, N)``, or None if blocked. With both None there is no Eve.
        power: Alice's transmit power in watts, a number or ``(...)``.
        noise_bob: Bob's noise power in watts, a number or ``(...)``.
        noise_eve: the noise power at each of Eve's antennas; Bob's by default.
        bob_antennas: the K above. It must be stated, so that a missing axis stays an error.
        eves: Eve's M rows are this many equal, consecutive groups, which do not cooperate.
        leakage: "worst" counts the Eve who learns most. "mean" averages their rates, for Eves that
            are draws of one.
    """

    h_ai: Tensor
    h_ib: Tensor
    h_ie: Tensor
    h_ab: Tensor
    h_ae: Tensor
    power: Tensor
    noise_bob: Tensor
    noise_eve: Tensor
    bob_antennas: int = 1
    eves: int = 1
    leakage: str = "worst"

    def __init__(
        self,
        h_ai: Array,
        h_ib: Array,
        h_ie: Array | None,
        h_ab: Array | None,
        h_ae: Array | None,
        power: float | Array,
        noise_bob: float | Array,
        noise_eve: float | Array | None = None,
        *,
        bob_antennas: int = 1,
        eves: int = 1,
        leakage: str = "worst",
    ) -> None:
        object.__setattr__(self, "bob_antennas", check_integer("bob_antennas", bob_antennas, 1))
        object.__setattr__(self, "eves", check_integer("eves", eves, 1))
        object.__setattr__(self, "leakage", check_choice("leakage", leakage, LEAKAGES))
        given = dict(zip(LINKS, (h_ai, h_ib, h_ie, h_ab, h_ae), strict=True))
        links = _as_links(given, self.bob_antennas, self.eves)
        powers = (power, noise_bob, noise_bob if noise_eve is None else noise_eve)
        for name, link in links.items():
            object.__setattr__(self, name, link)
        for name, watts in zip(POWERS, powers, strict=True):
            object.__setattr__(self, name, _as_power(name, watts, self.h_ai))
        _check_batches(self)

    @classmethod
    def from_cascades(
        cls,
        cascade_bob: Array,
        cascade_eve: Array,
        h_ab: Array | None,
        h_ae: Array | None,
        power: float | Array,
        noise_bob: float | Array,
        noise_eve: float | Array | None = None,
        *,
        bob_antennas: int = 1,
        eves: int = 1,
        leakage: str = "worst",
    ) -> Problem:
        """From ``diag(h_ib) h_ai`` and ``diag(h_ie) h_ai``, all that an estimator can give.

        Each is ``(..., L, N)``, or ``(..., M, L, N)`` for several antennas. They must share their
        first hop, and are then factored exactly: the rates and phases are the true links', though
        `h_ai` gets rows of unit norm. Rounded ones are taken, with a warning of how far off they
        are. The other arguments are the constructor's.
        """
        given = {"cascade_bob": cascade_bob, "cascade_eve": cascade_eve, "h_ab": h_ab, "h_ae": h_ae}
        bob, eve = (as_tensor(name, given[name]) for name in ("cascade_bob", "cascade_eve"))
        h_ab, h_ae = (
            None if given[name] is None else as_tensor(name, given[name]) for name in DIRECT_LINKS
        )
        hops = factor_cascades(*with_antenna_axes(bob, eve, h_ab, h_ae, bob_antennas, eves))
        return cls(
            *hops,
            h_ab,
            h_ae,
            power,
            noise_bob,
            noise_eve,
            bob_antennas=bob_antennas,
            eves=eves,
            leakage=leakage,
        )

    @classmethod
    def _assemble(cls, tensors: Iterable[Tensor], options: Iterable[Any] = ()) -> Problem:
        """Skip the checks, which read values and so would wait for the device."""
        problem = object.__new__(cls)
        for name, tensor in zip(FIELDS, tensors, strict=True):
            object.__setattr__(problem, name, tensor)
        for name, option in zip(OPTIONS, options, strict=False):
            object.__setattr__(problem, name, option)
        return problem

    def _with(self, tensors: Iterable[Tensor]) -> Problem:
        return self._assemble(tensors, self._options)

    @property
    def _options(self) -> tuple[int, int, str]:
        return self.bob_antennas, self.eves, self.leakage

    @property
    def _is_papers(self) -> bool:
        return self.bob_antennas == self.eves == 1

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """The eight fields, in the constructor's order."""
        links = self.h_ai, self.h_ib, self.h_ie, self.h_ab, self.h_ae
        return (*links, self.power, self.noise_bob, self.noise_eve)

    @property
    def antennas(self) -> int:
        """N, the number of Alice's antennas."""
        return self.h_ai.shape[-1]

    @property
    def elements(self) -> int:
        """L, the number of the surface's elements."""
        return self.h_ai.shape[-2]

    @property
    def eve_antennas(self) -> int:
        """M, the number of each Eve's antennas."""
        return self.h_ie.shape[-2] // self.eves

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of all the fields, broadcast. Indexing and `len` follow them."""
        links, powers = self.tensors[: len(LINKS)], (self.power, self.noise_bob, self.noise_eve)
        shapes = [link.shape[:-2] for link in links if link.ndim > 2]
        shapes += [watts.shape for watts in powers if watts.ndim]
        # The general rule takes longer than solving a channel does.
        if not shapes:
            return torch.Size()
        return shapes[0] if all(s == shapes[0] for s in shapes) else torch.broadcast_shapes(*shapes)

    @property
    def dtype(self) -> torch.dtype:
        return self.h_ai.dtype

    @property
    def device(self) -> torch.device:
        return self.h_ai.device

    def to(self, *args: Any, **kwargs: Any) -> Problem:
        """Move to a device, change to complex64 or complex128, or both, like `Tensor.to`."""
        for argument in (*args, kwargs.get("dtype"), kwargs.get("device")):
            if isinstance(argument, torch.dtype):
                check_dtype(argument)
            elif isinstance(argument, (str, torch.device)):
                check_device(argument)
        links = [getattr(self, name).to(*args, **kwargs) for name in LINKS]
        check_dtype(links[0].dtype)
        powers = [getattr(self, name).to(links[0].real) for name in POWERS]
        return self._with(links + powers)

    def detach(self) -> Problem:
        """The same channels, without gradients."""
        return self._with(tensor.detach() for tensor in self.tensors)

    def pin_memory(self) -> Problem:
        """For a `DataLoader` with ``pin_memory=True``."""
        return self._with(tensor.contiguous().pin_memory() for tensor in self.tensors)

    def without_surface(self) -> Problem:
        """The same batch with the reflected paths blocked. Invalid samples stay invalid."""
        return self._with((self.h_ai.detach() * 0, *self.tensors[1:]))

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("this problem has no batch axis, so it has no length")
        return self.batch_shape[0]

    def __getitem__(self, index: Any) -> Problem:
        """Index the batch axes only."""
        index = index if isinstance(index, tuple) else (index,)
        torch.empty((), device=self.device).expand(self.batch_shape)[index]  # raises if too many
        return self._map(lambda tensor, tail: tensor[(*index, *[slice(None)] * len(tail))])

    def _map(self, change: Callable[[Tensor, torch.Size], Tensor]) -> Problem:
        """Apply `change(tensor, its matrix shape)` to every field, broadcast to the batch."""
        batch, changed = self.batch_shape, []
        for name, tensor in zip(FIELDS, self.tensors, strict=True):
            tail = tensor.shape[-2:] if name in LINKS else torch.Size()
            changed.append(change(tensor.expand(batch + tail), tail))
        return self._with(changed)

    def __repr__(self) -> str:
        wider = "".join(
            f"{name}={value!r}, "
            for name, value in zip(OPTIONS, self._options, strict=True)
            if value != getattr(Problem, name)
        )
        return (
            f"Problem(batch={tuple(self.batch_shape)}, N={self.antennas}, L={self.elements}, "
            f"M={self.eve_antennas}, {wider}dtype={self.dtype}, device={self.device})"
        )


_pytree.register_pytree_node(
    Problem,
    lambda problem: (list(problem.tensors), list(problem._options)),
    lambda tensors, options: Problem._assemble(tensors, options or ()),
    serialized_type_name="irs_torch.Problem",
    flatten_with_keys_fn=lambda problem: (
        [(_pytree.GetAttrKey(name), getattr(problem, name)) for name in FIELDS],
        list(problem._options),
    ),
)


def _collate(problems: Sequence[Problem], **_: Any) -> Problem:
    """Stack problems along a new first axis, for a `DataLoader`."""
    kinds = {repr(problem) for problem in problems}
    if len(kinds) > 1:
        raise ValueError(
            f"a batch needs problems of one size and dtype, got {' and '.join(sorted(kinds))}; "
            "group them with a batch_sampler"
        )
    fields = zip(*(problem[...].tensors for problem in problems), strict=True)
    return problems[0]._with(map(torch.stack, fields))


# The table that torch documents for extending `default_collate`.
default_collate_fn_map[Problem] = _collate


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an irs_torch.Problem, got {type(problem).__name__}")
    if problem.device.type == "mps":
        check_device(problem.device)


def check_papers_model(problem: Problem, user: str) -> None:
    if not problem._is_papers:
        raise ValueError(
            f"{user} covers one antenna at Bob and one Eve, but the problem has bob_antennas="
            f"{problem.bob_antennas} and eves={problem.eves}; use solve with method 'joint'"
        )


def as_tensor(name: str, value: object) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name} must be a tensor or an array of numbers, got {value!r:.60}")
    # Torch takes neither read-only memory, a foreign byte order nor long doubles.
    dtype = _LONG_DOUBLES.get(array.dtype.char, array.dtype.newbyteorder("="))
    array = np.require(array, dtype, ["C", "W"])
    # Nor negative or broken strides, which NumPy overlooks along an axis of size 1.
    odd = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    return torch.from_numpy(array.copy() if odd else array)


def flat_slice(problem: Problem, start: int, stop: int) -> Problem:
    """Samples `start` to `stop` of the flattened batch, without copying the rest."""
    batch = problem.batch_shape
    if len(batch) <= 1:
        return problem._map(lambda tensor, tail: tensor.reshape(batch.numel(), *tail)[start:stop])
    positions = torch.arange(start, min(stop, batch.numel()), device=problem.device)
    if batch.numel() == 0:
        return problem._map(lambda tensor, tail: tensor.reshape(0, *tail))
    return problem[torch.unravel_index(positions, batch)]


def flat_chunks(problem: Problem, size: int) -> Iterator[tuple[int, Problem]]:
    """Each chunk of the flattened batch with its offset. An empty batch is one empty chunk."""
    for start in range(0, max(problem.batch_shape.numel(), 1), size):
        yield start, flat_slice(problem, start, start + size)


def mask_invalid(problem: Problem, usable: Tensor | None = None) -> tuple[Problem, Tensor]:
    """Blank the samples that hold NaN or infinity or are not `usable`, and say which are valid.

    Blanking comes before any arithmetic, since a NaN masked later still reaches the gradients
    of tensors that the batch shares.
    """
    links, powers = problem.tensors[: len(LINKS)], problem.tensors[len(LINKS) :]
    if can_read(problem.power):
        sample_bytes = sum(link.shape[-2] * link.shape[-1] * link.itemsize for link in links)
        check_batch_fits(problem.batch_shape, sample_bytes, problem.device)
    # x * 0 is 0 for finite x and NaN otherwise; the log does the same for "positive".
    marks = [(link.detach() * 0).sum((-2, -1)).real for link in links]
    marks += [watts.detach().log() * 0 for watts in powers]
    valid = sum(marks[1:], marks[0]) == 0
    if usable is not None:
        valid = valid & usable
    blanked = [link.where(valid[..., None, None], 0) for link in links]
    return problem._with(blanked + [watts.where(valid, 1) for watts in powers]), valid


def _as_links(given: dict[str, Array | None], bob_antennas: int, eves: int) -> dict[str, Tensor]:
    links = {
        name: as_tensor(name, link)
        for name, link in given.items()
        if link is not None or name in ("h_ai", "h_ib")
    }
    devices = {name: link.device for name, link in given.items() if isinstance(link, Tensor)}
    if len(set(devices.values())) > 1:
        found = ", ".join(f"{name} on {device}" for name, device in devices.items())
        raise ValueError(f"all links must be on one device, got {found}; move them with .to()")
    device = next(iter(devices.values()), torch.device("cpu"))
    double = any(link.dtype in (torch.float64, torch.complex128) for link in links.values())
    dtype = torch.complex128 if double else torch.complex64

    sizes = {"K": bob_antennas}
    if "h_ie" not in links:
        sizes["M"] = links["h_ae"].shape[-2] if "h_ae" in links and links["h_ae"].ndim > 1 else eves
    for name, (rows, columns) in ((name, tuple(axes)) for name, axes in LINK_AXES.items()):
        if name not in links:
            links[name] = torch.zeros(sizes[rows], sizes[columns], dtype=dtype, device=device)
        shape = tuple(links[name].shape)
        expected = f"(..., {sizes.get(rows, rows)}, {sizes.get(columns, columns)})"
        if len(shape) < 2 or any(
            size == 0 or size != sizes.setdefault(axis, size)
            for axis, size in ((rows, shape[-2]), (columns, shape[-1]))
        ):
            lacks_axis = rows == "K" and shape[-1:] == (sizes[columns],)
            fix = (
                f"; Bob has one antenna, so pass {name}[..., None, :], or "
                if bob_antennas == 1
                else "; "
            )
            raise ValueError(
                f"{name} has shape {shape}, but (..., {rows}, {columns}) = {expected} fits"
                + (f"{fix}set bob_antennas to its rows" if lacks_axis else "")
                + ("; L, N and M are at least 1" if 0 in shape[-2:] else "")
            )
    if sizes["M"] % eves:
        raise ValueError(
            f"h_ie has {sizes['M']} rows, which do not divide into eves={eves}; give each "
            "Eve as many antennas, with zero rows for any that she lacks"
        )
    return {name: links[name].to(device, dtype) for name in LINKS}


def _as_power(name: str, value: object, link: Tensor) -> Tensor:
    real = link.real.dtype
    complaint = f"{name} must be positive and finite in {real}, in watts (see dbw_to_watts)"
    if isinstance(value, (int, float)) and not isinstance(value, bool):
        if not torch.finfo(real).tiny <= value <= torch.finfo(real).max:
            raise ValueError(f"{complaint}, got {value!r}")
        return torch.full((), value, dtype=real, device=link.device)
    watts = as_tensor(name, value)
    if watts.is_complex() or watts.dtype == torch.bool:
        raise ValueError(f"{name} must be real, in watts, got {watts.dtype}")
    if isinstance(value, Tensor) and value.ndim and value.device != link.device:
        raise ValueError(
            f"{name} is on the device {value.device} but the links are on {link.device}; "
            "move it with .to()"
        )
    rounded = watts.to(real)
    if can_read(rounded):
        unfit = ~((rounded > 0) & (rounded < math.inf))
        if unfit.any():
            raise ValueError(f"{complaint}, got {watts[unfit][0].item()!r}")
    return rounded.to(link.device)


def can_read(tensor: Tensor) -> bool:
    """Whether Python may look at a tensor's values without tracing or waiting for a device."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def batch_shapes(problem: Problem) -> dict[str, torch.Size]:
    return {
        name: tensor.shape[:-2] if name in LINKS else tensor.shape
        for name, tensor in zip(FIELDS, problem.tensors, strict=True)
    }


def _check_batches(problem: Problem) -> None:
    try:
        batch = problem.batch_shape
    except RuntimeError:
        shapes = batch_shapes(problem).items()
        found = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes if shape)
        raise ValueError(
            f"the batch shapes do not broadcast: {found}; each axis must agree or be 1"
        ) from None
    rows = problem.h_ie.shape[-2]
    if (
        problem.h_ie.ndim == 2
        and rows > problem.eves == 1
        and problem.h_ib.shape[:-2] == batch == (rows,)
    ):
        warn(
            f"h_ie {tuple(problem.h_ie.shape)} is read as one Eve with {rows} antennas. Pass "
            "h_ie[None] to confirm, or h_ie[:, None] and h_ae[:, None] for one antenna per sample"
        )
    warn_of_crossed_batches(batch_shapes(problem))


def warn_of_crossed_batches(shapes: dict[str, torch.Size]) -> None:
    """Batches such as (B, 1) and (B,) broadcast to B² samples, where B were probably meant."""
    if torch.compiler.is_compiling():
        return
    distinct = {tuple(shape): name for name, shape in reversed(shapes.items())}
    for short, long in itertools.combinations(sorted(distinct, key=len), 2):
        sizes = [[size for size in shape if size != 1] for shape in (short, long)]
        if sizes[0] and sizes[0] == sizes[1] and len(short) < len(long):
            crossed = torch.broadcast_shapes(short, long)
            if crossed.numel() > math.prod(short):
                warn(
                    f"{distinct[long]} has the batch shape {long} and {distinct[short]} has "
                    f"{short}, so each is paired with all of the other: {tuple(crossed)}. To pair "
                    "them one to one, drop the axes of size 1; to confirm, give all as many "
                    f"batch axes, as in {distinct[short]}[None]"
                )
                return
