"""The transmit power and the two noise powers: as given, or else from the files."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from torch import Tensor

from ...common.checks import warn
from ...common.memory import check_memory
from ...model.fields import Array, as_tensor
from ...model.units import parse_power
from .catalogue import CHANNELS_FORMAT, Catalogue

Watts = float | str | Array | None


def read_powers(
    catalogue: Catalogue,
    given: Mapping[str, Watts],
    varied: Mapping[str, float],
    prefix: str,
    batch: tuple[int, ...],
) -> tuple[dict[str, Tensor], bool]:
    """The three powers, and whether Eve's noise is her own rather than a copy of Bob's.

    A file's may also lie beside the links, after `prefix`. `batch` is the links'.
    """
    stored = partial(_stored, catalogue, prefix, batch)
    values = {name: each for name, each in {**given, **varied}.items() if each is not None}
    powers = {
        name: _checked(name, values[name]) if name in values else stored(name)
        for name in ("power", "noise_bob")
    }
    if "noise_eve" in values:
        return powers | {"noise_eve": _checked("noise_eve", values["noise_eve"])}, True
    if given.get("noise_bob") is not None:
        with suppress(ValueError):  # what is overridden need not be readable
            if _has_own_noise_eve(catalogue, prefix):
                warn(
                    f"the noise that was given also replaces noise_eve in {catalogue}, which is "
                    "not Bob's; give --noise-eve (noise_eve=) to set hers"
                )
    elif _has_own_noise_eve(catalogue, prefix):
        return powers | {"noise_eve": stored("noise_eve")}, True
    return powers | {"noise_eve": powers["noise_bob"]}, False


def _has_own_noise_eve(catalogue: Catalogue, prefix: str) -> bool:
    if not catalogue.find_beside(prefix, "noise_eve"):
        return False
    if not catalogue.find_beside(prefix, "noise_bob"):
        return True
    if catalogue.formats == [CHANNELS_FORMAT] and (settings := catalogue.find("settings")):
        with suppress(KeyError, TypeError, ValueError):
            drawn = json.loads("".join(settings.read().ravel()))
            if drawn["scenario" if "scenario" in drawn else "deployment"]["noise_eve"] is not None:
                return True
    bob, eve = (_stored(catalogue, prefix, (), name) for name in ("noise_bob", "noise_eve"))
    return not bob.equal(eve)


def _stored(catalogue: Catalogue, prefix: str, batch: tuple[int, ...], name: str) -> Tensor:
    option = "--power 15dBW" if name == "power" else "--noise -90dBm"
    variable = catalogue.numbers(
        name, f"give it, as in {option}", catalogue.find_beside(prefix, name)
    )
    check_memory(str(variable), 8 * math.prod(variable.shape), f"use {option}")
    value = variable.read()
    column = value.shape[:1] == batch == (value.size,)  # goes with its draws, not across them
    if value.size == 1 or column or (variable.matlab and value.ndim == 2):
        value = value.squeeze()
    return _checked(str(variable), value)


def _checked(name: str, value: Watts) -> Tensor:
    watts = as_tensor(name, parse_power(value, name) if isinstance(value, str) else value)
    if watts.is_complex() or not (watts.isfinite() & (watts > 0)).all():
        raise ValueError(f"{name} must be positive and finite, in watts and not in dB")
    return watts.double()
