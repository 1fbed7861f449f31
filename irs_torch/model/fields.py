"""A problem's eight tensors: their names, and the checks on what a user gives for them."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..common.checks import warn
from .receivers import Receivers

LINK_AXES = {"h_ai": "LN", "h_ib": "KL", "h_ie": "ML", "h_ab": "KN", "h_ae": "MN"}
LINKS = tuple(LINK_AXES)
DIRECT_LINKS = ("h_ab", "h_ae")
POWERS = ("power", "noise_bob", "noise_eve")
FIELDS = LINKS + POWERS
_LONG_DOUBLES = {"g": np.dtype(float), "G": np.dtype(complex)}

Array = Tensor | np.ndarray


def as_tensor(name: str, value: object) -> Tensor:
    """Return a tensor as it is, or convert an array of numbers, copying only where needed."""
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


def as_links(given: dict[str, Array | None], receivers: Receivers) -> dict[str, Tensor]:
    """Check the links' shapes, and return all five as complex tensors of one dtype and device.

    A link that is None becomes zeros.
    """
    eves = receivers.eves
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

    sizes = {"K": receivers.bob_rows}
    if "h_ie" not in links:
        sizes["M"] = links["h_ae"].shape[-2] if "h_ae" in links and links["h_ae"].ndim > 1 else eves
    for name, axes in LINK_AXES.items():
        rows, columns = axes[0], axes[1]
        if name not in links:
            links[name] = torch.zeros(sizes[rows], sizes[columns], dtype=dtype, device=device)
        shape = tuple(links[name].shape)
        expected = f"(..., {sizes.get(rows, rows)}, {sizes.get(columns, columns)})"
        if len(shape) < 2 or any(
            size == 0 or size != sizes.setdefault(axis, size)
            for axis, size in ((rows, shape[-2]), (columns, shape[-1]))
        ):
            wrong_rows = rows == "K" and shape[-1:] == (sizes[columns],)
            raise ValueError(
                f"{name} has shape {shape}, but (..., {rows}, {columns}) = {expected} fits"
                + (_fix_for_rows(name, receivers) if wrong_rows else "")
                + ("; L, N and M are at least 1" if 0 in shape[-2:] else "")
            )
    if sizes["M"] % eves:
        raise ValueError(
            f"h_ie has {sizes['M']} rows, which do not divide into eves={eves}; give each "
            "Eve as many antennas, with zero rows for any that she lacks"
        )
    return {name: links[name].to(device, dtype) for name in LINKS}


def _fix_for_rows(name: str, receivers: Receivers) -> str:
    """Return the advice that ends the error for a link to Bob with the wrong number of rows."""
    if receivers.users > 1:
        return (
            f"; its rows must divide into users={receivers.users} groups of bob_antennas="
            f"{receivers.bob_antennas}, so change one of those"
        )
    fix = "set bob_antennas to its rows, or users if each has a message of their own"
    if receivers.bob_rows == 1:
        fix = f"Bob has one antenna, so pass {name}[..., None, :], or {fix}"
    return f"; {fix}"


def as_power(name: str, value: object, link: Tensor) -> Tensor:
    """Return a power as a real tensor with the precision and device of `link`.

    Raise unless it is positive and finite. An array's values are checked only if `can_read` allows.
    """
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
    """Return whether a tensor's values can be read: it is on the CPU, and not being compiled.

    Reading them elsewhere would break the graph, or wait for a device.
    """
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()


def all_true(flags: Tensor) -> bool:
    """Return whether every flag is set, or False where Python may not look at the values."""
    return can_read(flags) and not torch.jit.is_tracing() and bool(flags.all())


def check_batches(fields: dict[str, Tensor], eves: int) -> None:
    """Raise unless the fields' batch shapes broadcast, and warn if they look like a mistake."""
    shapes = {
        name: each.shape[:-2] if name in LINKS else each.shape for name, each in fields.items()
    }
    batched = {name: shape for name, shape in shapes.items() if shape}
    try:
        batch = common_shape(list(batched.values()))
    except RuntimeError:
        found = ", ".join(f"{name} {tuple(shape)}" for name, shape in batched.items())
        fix = "each axis must agree or be 1"
        if batched.keys() & {"noise_bob", "noise_eve"}:
            fix += ". Wrap a noise power for each user or Eve in irs.PerReceiver"
        raise ValueError(f"the batch shapes do not broadcast: {found}; {fix}") from None
    rows = fields["h_ie"].shape[-2]
    if not shapes["h_ie"] and rows > eves == 1 and shapes["h_ib"] == batch == (rows,):
        warn(
            f"h_ie {tuple(fields['h_ie'].shape)} is read as one Eve with {rows} antennas. Pass "
            "h_ie[None] to confirm, or h_ie[:, None] and h_ae[:, None] for one antenna per sample"
        )
    warn_of_crossed_batches(shapes)


def common_shape(shapes: list[torch.Size]) -> torch.Size:
    """Return the shape that `shapes` broadcast to.

    Equal shapes skip `torch.broadcast_shapes`, which alone takes longer than solving a channel.
    """
    if not shapes:
        return torch.Size()
    return shapes[0] if all(s == shapes[0] for s in shapes) else torch.broadcast_shapes(*shapes)


def warn_of_crossed_batches(shapes: dict[str, torch.Size]) -> None:
    """Warn if batches like (B, 1) and (B,) broadcast to B² samples, where B were likely meant."""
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
