"""The transmit power and the two noise powers: as given, or else from the files."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common.checks import warn
from ...common.memory import check_memory
from ...model.fields import Array, as_tensor
from ...model.noise import (
    NOISES,
    SCALED_FOR,
    PerReceiver,
    as_argument,
    check_eve_can_follow,
    warn_if_per_receiver,
    warn_of_scaled_links,
)
from ...model.receivers import Receivers
from ...model.units import parse_levels
from ..formats.stored_array import StoredArray
from .batch_axes import placed_in
from .catalogue import CHANNELS_FORMAT, Catalogue
from .mapping import mapped_view
from .syntax import LinkSpec

Watts = float | str | Array | PerReceiver | None


class Power(NamedTuple):
    """A transmit or noise power, with the variables that it came from and any warning about it."""

    watts: Tensor  # (*batch, receivers), where a last axis of 1 stands for all of them
    sources: tuple[StoredArray, ...] = ()  # only if a `--link` names them
    ambiguity: str | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.watts.shape[:-1])

    @property
    def setting(self) -> float | list[float] | str:
        """The value to record in a result's settings: the watts, or "per sample"."""
        return "per sample" if self.batch_shape else self.watts.squeeze(0).tolist()

    def argument(self, name: str, draws: slice = slice(None)) -> Tensor | PerReceiver:
        """Return the power of these draws in the form that `Problem` takes for `name`."""
        watts = self.watts[draws] if self.batch_shape else self.watts
        return watts[..., 0] if name == "power" else PerReceiver(watts)


class PowerReader(NamedTuple):
    """A reader of the three powers that go with a set of links.

    `prefix` is that of the links' struct or group, where powers may lie too. `batch` is the links'
    batch shape.
    """

    catalogue: Catalogue
    prefix: str
    batch: tuple[int, ...]
    receivers: Receivers
    has_eve: bool

    def read(
        self, given: Mapping[str, Watts], varied: Mapping[str, float], specs: Mapping[str, LinkSpec]
    ) -> tuple[dict[str, Power], bool]:
        """Return the three powers, and whether Eve's noise is her own rather than a copy of Bob's.

        Each comes from `varied` or `given`, from a `--link` in `specs`, or else from the files.
        """
        values = {name: each for name, each in {**given, **varied}.items() if each is not None}
        if twice := sorted(values.keys() & specs.keys()):
            raise ValueError(f"{twice[0]} is given both as a value and by --link; keep one")
        powers = {name: self._given(name, value) for name, value in values.items()}
        powers |= {name: self._mapped(spec) for name, spec in specs.items()}
        replaced = {*powers, *(["noise_eve"] if given.get("noise_bob") is not None else [])}
        for name in filter(self._has_scaled_the_links, sorted(replaced & NOISES.keys())):
            warn_of_scaled_links(
                name, f"draw the channels of {self.catalogue} again with the new one"
            )
        for name in ("power", "noise_bob"):
            if name not in powers:
                powers[name] = self._stored(name)
        if "noise_eve" in powers:
            return powers, True
        if given.get("noise_bob") is not None:
            with suppress(ValueError):  # what is overridden need not be readable
                if self._has_own_noise_eve():
                    warn(
                        f"the noise that was given also replaces noise_eve in {self.catalogue}, "
                        "which is not Bob's; give --noise-eve (noise_eve=) to set hers"
                    )
        elif self._has_own_noise_eve():
            return powers | {"noise_eve": self._stored("noise_eve")}, True
        bobs = powers["noise_bob"].watts
        check_eve_can_follow(PerReceiver(bobs), self.has_eve)
        return powers | {"noise_eve": Power(bobs[..., :1])}, False

    def _has_own_noise_eve(self) -> bool:
        """Return whether the files hold a noise power for Eve that is not just a copy of Bob's."""
        catalogue = self.catalogue
        if not catalogue.find_beside(self.prefix, "noise_eve"):
            return False
        if not catalogue.find_beside(self.prefix, "noise_bob"):
            return True
        if self._drawn_with("noise_eve") is not None:
            return True
        return not self._stored("noise_bob").watts.equal(self._stored("noise_eve").watts)

    def _has_scaled_the_links(self, name: str) -> bool:
        """Return whether the file's links were scaled for a noise that differs among receivers."""
        if marks := self.catalogue.find_beside(self.prefix, SCALED_FOR):
            return name in "".join(map(str, marks.read().ravel()))
        levels = self._drawn_with(name)
        return isinstance(levels, list) and any(each != levels[0] for each in levels)

    def _drawn_with(self, name: str) -> Any:
        """Return a setting of the scenario or the site that one of our own files was drawn from."""
        catalogue = self.catalogue
        if catalogue.formats == [CHANNELS_FORMAT] and (settings := catalogue.find("settings")):
            with suppress(KeyError, TypeError, ValueError):
                drawn = json.loads("".join(settings.read().ravel()))
                return drawn["scenario" if "scenario" in drawn else "deployment"][name]
        return None

    def _given(self, name: str, value: Any) -> Power:
        """Return the power that the user gave as a number, an array, text or a `PerReceiver`."""
        if isinstance(value, str):
            value = as_argument(parse_levels(value, name))
        if isinstance(value, PerReceiver):
            if name not in NOISES:
                raise ValueError("power is Alice's total, and no PerReceiver; give their sum")
            return Power(torch.atleast_1d(_checked(name, value.watts)))
        watts = _checked(name, value)
        if name in NOISES:
            warn_if_per_receiver(name, watts, self.receivers)
        return Power(watts[..., None])

    def _mapped(self, spec: LinkSpec) -> Power:
        """Read the power that a `--link` names."""
        view = mapped_view(self.catalogue, spec)
        check_memory(str(view.variable), 8 * view.entries, "give one number")
        batch = view.batch_shape if view.size("B") > 1 else ()
        if batch and self.batch:
            batch = placed_in(self.batch, view)
        watts = _checked(str(view.variable), view.read().reshape(*batch, -1))
        return Power(watts, tuple(view.sources))

    def _stored(self, name: str) -> Power:
        """Read the power that the files hold under `name`, and raise if there is none."""
        option = "--power 15dBW" if name == "power" else "--noise -90dBm"
        found = self.catalogue.find_beside(self.prefix, name)
        variable = self.catalogue.numbers(name, f"give it, as in {option}", found)
        check_memory(str(variable), 8 * math.prod(variable.shape), f"use {option}")
        value = variable.read()
        column = value.shape[:1] == self.batch == (value.size,)  # one value for each draw
        if value.size == 1 or column or (variable.matlab and value.ndim == 2):
            value = value.squeeze()
        watts = _checked(str(variable), value)
        return Power(watts[..., None], ambiguity=self._doubt(name, variable, watts))

    def _doubt(self, name: str, variable: StoredArray, watts: Tensor) -> str | None:
        """Return a warning if values read along the batch are as many as the users or the Eves."""
        option, letter = ("eves", "E") if name == "noise_eve" else ("users", "U")
        counts = {getattr(self.receivers, option), self._stored_count(option)} - {0, 1}
        axes = [axis for axis, size in enumerate(watts.shape) if size in counts]
        if not axes or watts.unique().numel() == 1 or CHANNELS_FORMAT in self.catalogue.formats:
            return None
        letters = ["B"] * watts.ndim
        confirm = f"--link {name}={variable.name}:{''.join(letters)} confirms this reading"
        letters[axes[-1]] = letter
        other = f"For one each, add --link {name}={variable.name}:{''.join(letters)}"
        if name not in NOISES:
            other = "It is Alice's total power, so for shares give --power their sum"
        return (
            f"{variable} has as many values as there are {option}, but was read as one for each "
            f"draw. {other}; {confirm}"
        )

    def _stored_count(self, option: str) -> Any:
        """Return the number of users or Eves that the files state, or else 1.

        It differs from the problem's if a link picks only some of them.
        """
        with suppress(ValueError):
            variable = self.catalogue.find_beside(self.prefix, option)
            if variable and math.prod(variable.shape) == 1:
                return variable.read().item()
        return 1


def _checked(name: str, value: Any) -> Tensor:
    """Return a power as a float64 tensor, and raise unless it is real, positive and finite."""
    watts = as_tensor(name, value)
    if watts.is_complex() or not (watts.isfinite() & (watts > 0)).all():
        raise ValueError(f"{name} must be positive and finite, in watts and not in dB")
    return watts.double()
