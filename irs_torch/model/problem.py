"""What is solved: five links, a transmit power and two noise powers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import InitVar, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils import _pytree

from ..common.checks import check_device, check_dtype, check_flag, check_integer
from .cascades import factor_cascades, with_antenna_axes
from .fields import (
    FIELDS,
    LINKS,
    POWERS,
    Array,
    as_links,
    as_power,
    can_read,
    check_batches,
    common_shape,
)
from .noise import (
    NOISES,
    PerReceiver,
    check_eve_can_follow,
    scales_links,
    warn_of_scaled_links,
    with_noise,
)
from .receivers import RECEIVER_OPTIONS, SINGLE_USER, Receivers

_ITSELF = property(lambda self: self)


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
        noise_bob: Bob's noise power in watts: a number, ``(...)``, or a `PerReceiver`.
        noise_eve: likewise at each of Eve's antennas; Bob's by default.
        bob_antennas: the K above. It must be stated, so that a missing axis stays an error.
        eves: Eve's M rows are this many equal, consecutive groups, which do not cooperate.
        leakage: "worst" counts the Eve who learns most. "mean" averages their rates, for Eves that
            are draws of one.
        users: the rows of `h_ib` and `h_ab` are this many consecutive groups of `bob_antennas`.
            Each user has a message of their own, and `leakage` applies to each message.
        fairness: "sum" counts the weighted sum of the users' secrecy rates, and "min" the least.
        weights: a positive number for each user, which multiplies that user's rate. Else all 1.

    Example:
        >>> h_ai, h_ib, h_ie = torch.ones(8, 32, 4), torch.ones(8, 1, 32), torch.ones(8, 2, 32)
        >>> irs.Problem(h_ai, h_ib, h_ie, None, None, power=1.0, noise_bob=1e-3)
        Problem(batch=(8,), N=4, L=32, M=2, dtype=torch.complex64, device=cpu)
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
    users: int = 1
    fairness: str = "sum"
    weights: tuple[float, ...] | None = None
    # `dataclasses.replace` passes this on, and so tells the constructor which problem it changes.
    _replaces: InitVar[Any] = _ITSELF
    _scaled_for: ClassVar[tuple[str, ...]] = ()  # the noise powers that have scaled its links

    def __init__(
        self,
        h_ai: Array,
        h_ib: Array,
        h_ie: Array | None,
        h_ab: Array | None,
        h_ae: Array | None,
        power: float | Array,
        noise_bob: float | Array | PerReceiver,
        noise_eve: float | Array | PerReceiver | None = None,
        *,
        bob_antennas: int = 1,
        eves: int = 1,
        leakage: str = "worst",
        users: int = 1,
        fairness: str = "sum",
        weights: Sequence[float] | Array | None = None,
        _replaces: Problem | None = None,
    ) -> None:
        given: Any = bob_antennas, check_integer("eves", eves, 1), leakage, users, fairness, weights
        receivers = Receivers(*given).checked()
        links = dict(zip(LINKS, (h_ai, h_ib, h_ie, h_ab, h_ae), strict=True))
        fields = as_links(links, receivers)
        fields["power"] = as_power("power", power, fields["h_ai"])
        fields |= with_noise("noise_bob", noise_bob, fields, receivers)
        if noise_eve is None:
            check_eve_can_follow(noise_bob, has_eve=h_ie is not None or h_ae is not None)
            fields["noise_eve"] = fields["noise_bob"]
        else:
            fields |= with_noise("noise_eve", noise_eve, fields, receivers)
        check_batches(fields, eves)
        for name, value in (fields | receivers._asdict()).items():
            object.__setattr__(self, name, value)
        noises = {"noise_bob": noise_bob, "noise_eve": noise_eve}
        scaled = {name for name, noise in noises.items() if scales_links(noise)}
        _mark_scaled(self, scaled | _still_scaled(_replaces, links | noises))

    @classmethod
    def from_cascades(
        cls,
        cascade_bob: Array,
        cascade_eve: Array | None,
        h_ab: Array | None,
        h_ae: Array | None,
        power: float | Array,
        noise_bob: float | Array | PerReceiver,
        noise_eve: float | Array | PerReceiver | None = None,
        *,
        bob_antennas: int = 1,
        eves: int = 1,
        leakage: str = "worst",
        users: int = 1,
        fairness: str = "sum",
        weights: Sequence[float] | Array | None = None,
        estimated: bool = False,
    ) -> Problem:
        """The problem with the cascades ``diag(h_ib) h_ai`` and ``diag(h_ie) h_ai``.

        They are all that an estimator can give.
        Each is ``(..., L, N)``, or ``(..., M, L, N)`` for several antennas or users, and Eve's is
        None if it is blocked. They must share their first hop, and are then factored exactly: the
        rates and phases are the true links', though `h_ai` gets rows of unit norm. Rounded ones are
        taken, with a warning of how far off they are.

        Separate estimates share no first hop. With `estimated`, the problem is that of the nearest
        cascades that do. The other arguments are the constructor's.
        """
        given: Any = bob_antennas, eves, leakage, users, fairness, weights
        receivers = Receivers(*given).checked()
        cascades = with_antenna_axes(cascade_bob, cascade_eve, h_ab, h_ae, receivers)
        h_ai, h_ib, h_ie = factor_cascades(*cascades, check_flag("estimated", estimated))
        links = h_ai, h_ib, None if cascade_eve is None else h_ie, h_ab, h_ae
        return cls(*links, power, noise_bob, noise_eve, **receivers._asdict())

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
        shapes = []
        for link in (self.h_ai, self.h_ib, self.h_ie, self.h_ab, self.h_ae):
            if link.ndim > 2:
                shapes.append(link.shape[:-2])
        for watts in (self.power, self.noise_bob, self.noise_eve):
            if watts.ndim:
                shapes.append(watts.shape)
        return common_shape(shapes)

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
        return with_tensors(self, links + powers)

    def detach(self) -> Problem:
        """The same channels, without gradients."""
        return with_tensors(self, [tensor.detach() for tensor in self.tensors])

    def pin_memory(self) -> Problem:
        """The same channels in pinned memory, for a `DataLoader` with ``pin_memory=True``."""
        return with_tensors(self, [tensor.contiguous().pin_memory() for tensor in self.tensors])

    def without_surface(self) -> Problem:
        """The same batch with the reflected paths blocked. Invalid samples stay invalid."""
        return with_fields(self, h_ai=self.h_ai.detach() * 0)

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("this problem has no batch axis, so it has no length")
        return self.batch_shape[0]

    def __getitem__(self, index: Any) -> Problem:
        """Index the batch axes only."""
        index = index if isinstance(index, tuple) else (index,)
        torch.empty((), device=self.device).expand(self.batch_shape)[index]  # raises if too many
        return map_fields(self, lambda tensor, tail: tensor[(*index, *[slice(None)] * len(tail))])

    def __repr__(self) -> str:
        receivers = "".join(f"{name}={x!r}, " for name, x in Receivers.of(self).changes().items())
        return (
            f"Problem(batch={tuple(self.batch_shape)}, N={self.antennas}, L={self.elements}, "
            f"M={self.eve_antennas}, {receivers}dtype={self.dtype}, device={self.device})"
        )


Problem.__module__ = "irs_torch.problem"  # the name in saved files, which safe loading goes by


def _still_scaled(old: Problem | None, given: dict[str, Any]) -> set[str]:
    """Return the noise powers whose scaled links a replacement keeps. Warn if those change."""
    kept = set()
    for name in old._scaled_for if old is not None else ():
        if given[name] is getattr(old, name):
            kept.add(name)
        elif any(given[x] is getattr(old, x) and _may_be_open(given[x]) for x in NOISES[name][0]):
            warn_of_scaled_links(name, "make a new Problem from your own links, or load it again")
            kept.add(name)
    return kept


def _may_be_open(link: Tensor) -> bool:
    """Return whether a link is not all zeros, or True if its values cannot be read."""
    return not can_read(link) or bool(link.any())


def _mark_scaled(problem: Problem, names: Iterable[str]) -> Problem:
    """Record on `problem` which noise powers have scaled its links, and return it."""
    if names := tuple(sorted(names)):
        object.__setattr__(problem, "_scaled_for", names)
    return problem


def assemble(tensors: Iterable[Tensor], receivers: Receivers = SINGLE_USER) -> Problem:
    """Build a problem from its eight tensors without any checks.

    The checks read values, and so would wait for the device.
    """
    problem = object.__new__(Problem)
    for name, value in zip((*FIELDS, *RECEIVER_OPTIONS), (*tensors, *receivers), strict=True):
        object.__setattr__(problem, name, value)
    return problem


def with_tensors(problem: Problem, tensors: Iterable[Tensor]) -> Problem:
    """Return a problem with the same receivers and these eight tensors, which are not checked."""
    changed = assemble(tensors, Receivers.of(problem))
    return _mark_scaled(changed, problem._scaled_for) if problem._scaled_for else changed


def with_fields(problem: Problem, **changes: Tensor) -> Problem:
    """Return a copy of `problem` with the named tensors replaced, which are not checked."""
    return with_tensors(problem, [changes.get(name, getattr(problem, name)) for name in FIELDS])


def map_fields(problem: Problem, change: Callable[[Tensor, torch.Size], Tensor]) -> Problem:
    """Apply `change(tensor, its matrix shape)` to every field, broadcast to the batch."""
    batch, changed = problem.batch_shape, []
    for name, tensor in zip(FIELDS, problem.tensors, strict=True):
        tail = tensor.shape[-2:] if name in LINKS else torch.Size()
        changed.append(change(tensor.expand(batch + tail), tail))
    return with_tensors(problem, changed)


_pytree.register_pytree_node(
    Problem,
    lambda problem: (list(problem.tensors), list(Receivers.of(problem))),
    lambda tensors, receivers: assemble(tensors, Receivers(*receivers or ())),
    serialized_type_name="irs_torch.Problem",
    flatten_with_keys_fn=lambda problem: (
        [(_pytree.GetAttrKey(name), getattr(problem, name)) for name in FIELDS],
        list(Receivers.of(problem)),
    ),
)


def check_problem(problem: object) -> None:
    """Raise if this is no `Problem`, or if it is on an MPS device, which has no float64."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an irs_torch.Problem, got {type(problem).__name__}")
    if problem.h_ai.is_mps:
        check_device(problem.device)


def check_single_user(
    problem: Problem, feature: str, instead: str = "solve with method 'joint'"
) -> None:
    """Raise unless the problem is of the paper's model. `user` names the feature that needs it."""
    if not (receivers := Receivers.of(problem)).is_single_user:
        found = " and ".join(f"{name}={value!r}" for name, value in receivers.changes().items())
        raise ValueError(
            f"{feature} covers one user of one antenna and one Eve, but the problem has {found}; "
            f"use {instead}"
        )
