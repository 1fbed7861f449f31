"""Users or Eves whose noise powers differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..common.checks import check_number, warn
from .fields import Array, as_power, as_tensor, can_read, check_batches
from .receivers import Receivers

# Each noise power's links, and the option that counts its receivers.
NOISES = {"noise_bob": (("h_ib", "h_ab"), "users"), "noise_eve": (("h_ie", "h_ae"), "eves")}
SCALED_FOR = "links_scaled_for"  # in a saved problem, names the noise powers that scaled its links
Levels = float | tuple[float, ...]  # one for all, or one for each receiver


@dataclass(frozen=True)
class PerReceiver:
    """A noise power for each user as `noise_bob`, or for each Eve as `noise_eve`.

    A plain array of powers runs along the batch. A problem keeps the first receiver's noise, and
    scales the others' links to the same SNR, so its rates and solutions are the true ones. So to
    change the noise, make a new problem from your own links, and not by `dataclasses.replace`.

    Args:
        watts: ``(..., users)`` or ``(..., eves)``. A last axis of 1 stands for all of them.

    Example:
        >>> h_ai, h_ib = torch.ones(32, 4), torch.ones(3, 32)
        >>> noise = irs.PerReceiver([1e-9, 1e-9, 4e-9])
        >>> irs.Problem(h_ai, h_ib, None, None, None, 1.0, noise, users=3).h_ib[:, 0].real
        tensor([1.0000, 1.0000, 0.5000])
    """

    watts: Sequence[float] | Array


def with_noise(
    name: str, given: Any, links: dict[str, Tensor], receivers: Receivers
) -> dict[str, Tensor]:
    """Return the fields that the noise power `name` decides: itself, and any links that it scales.

    For a `PerReceiver`, the first receiver's noise is kept, and the others' links are scaled to
    keep their SNR.
    """
    link_names, option = NOISES[name]
    count = getattr(receivers, option)
    if not isinstance(given, PerReceiver):
        watts = as_power(name, given, links["h_ai"])
        warn_if_per_receiver(name, watts, receivers)
        return {name: watts}

    watts = as_power(name, given.watts, links["h_ai"])
    if watts.shape[-1:] not in ((1,), (count,)):
        raise ValueError(
            f"{name} has shape {tuple(watts.shape)}, but with {option}={count} it must be "
            f"(..., {count}); give each a noise power, or one number for all"
        )
    fields = {name: watts[..., 0]}
    if watts.shape[-1] > 1:
        check_batches(links | fields, receivers.eves)
        factors = (watts[..., :1] / watts).sqrt()[..., None, None]
        for link in link_names:
            fields[link] = (links[link].unflatten(-2, (count, -1)) * factors).flatten(-3, -2)
    return fields


def scales_links(given: Any) -> bool:
    """Return whether a noise power differs among its receivers, so that their links are scaled."""
    if not isinstance(given, PerReceiver):
        return False
    watts = as_tensor("watts", given.watts)
    return watts.ndim > 0 and _varies_among(watts.shape[-1], watts)


def warn_of_scaled_links(name: str, way: str) -> None:
    """Warn that a new noise power applies to links scaled for the old one. `way` is the fix."""
    warn(
        f"{name} differed among the {NOISES[name][1]}, so their links were scaled to the first "
        f"one's noise. The new {name} applies to those scaled links, on top of the old "
        f"differences. To replace the noise, {way}"
    )


def warn_if_per_receiver(name: str, watts: Tensor, receivers: Receivers) -> None:
    """Warn if a noise array, which is read along the batch, looks like one value per receiver."""
    option = NOISES[name][1]
    count = getattr(receivers, option)
    if _varies_among(count, watts):
        warn(
            f"{name} has {count} values along its last axis, as many as there are {option}, but "
            f"it is read along the batch. For one each, pass irs.PerReceiver({name}); "
            f"irs.PerReceiver({name}[..., None]) confirms this reading"
        )


def _varies_among(count: int, watts: Tensor) -> bool:
    """Return whether the last axis has `count` values that differ, or that cannot be read."""
    if count <= 1 or watts.shape[-1:] != (count,) or watts.stride(-1) == 0:
        return False
    return not can_read(watts) or bool((watts != watts[..., :1]).any())


def check_eve_can_follow(noise_bob: Any, has_eve: bool) -> None:
    """Raise if Eve's noise cannot default to Bob's, because the users' noise powers differ."""
    if has_eve and isinstance(noise_bob, PerReceiver):
        watts = as_tensor("noise_bob", noise_bob.watts)
        if _varies_among(watts.shape[-1], watts):
            raise ValueError(
                "the users' noise powers differ, so Eve's cannot follow theirs; give noise_eve "
                "(--noise-eve)"
            )


def checked_levels(owner: Any, receivers: Receivers) -> dict[str, Levels | None]:
    """Check and return the two noise powers of a scenario or a site. A list becomes a tuple."""
    found: dict[str, Levels | None] = {}
    for name, (_, option) in NOISES.items():
        given, count = getattr(owner, name), getattr(receivers, option)
        given = given.watts if isinstance(given, PerReceiver) else given
        given = given.tolist() if hasattr(given, "tolist") else given
        label = f"{name}, in watts,"
        if isinstance(given, list | tuple):
            if len(given) != count:
                raise ValueError(
                    f"{name} has {len(given)} values, but there are {count} {option}; give one "
                    "for each, or one for all"
                )
            given = tuple(check_number(label, each, positive=True) for each in given)
        elif given is not None or name == "noise_bob":
            check_number(label, given, positive=True)
        found[name] = given
    if found["noise_eve"] is None:
        check_eve_can_follow(as_argument(found["noise_bob"]), receivers.eves > 0)
    return found


def as_argument(levels: Levels | None) -> float | PerReceiver | None:
    """Return noise levels as `Problem` takes them, which for a tuple is a `PerReceiver`."""
    return PerReceiver(levels) if isinstance(levels, tuple) else levels
