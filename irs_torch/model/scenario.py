"""The paper's simulation set-up."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.checks import (
    check_device,
    check_dtype,
    check_integer,
    check_number,
    dtype_name,
)
from ..common.memory import check_work_fits
from ..common.random_numbers import Job, filling, resolve_seed, run_jobs
from .fields import LINKS, POWERS
from .noise import NOISES, Levels, as_argument, checked_levels
from .problem import Problem
from .receivers import RECEIVER_OPTIONS, Receivers
from .units import dbw_to_watts


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Alice at the origin, the surface at ``(surface_x, 0)``, Bob and Eve at ``y = offset``.

    A link of length d has the mean power gain
    ``reference_gain_db - 10 exponent log10(d / reference_distance)`` in dB. Distances are in
    metres and powers in watts. `noise_eve` defaults to `noise_bob`, and either may list a value for
    each user or Eve.

    `rician_factor` is the linear ratio of line-of-sight to scattered power on every link; 0 is
    the paper's Rayleigh fading. All arrays are linear with half-wavelength spacing. The surface
    lies along x, and the other arrays along y.

    There are `eves` Eves of `eve_antennas` each, at one place but with fading of their own; 0 is
    none. Likewise there are `users` of `bob_antennas` each at Bob's place. `leakage`, `fairness`
    and `weights` are as in `Problem`.

    Example:
        >>> irs.Scenario(elements=64, bob_x=48).sample(100, seed=0).h_ai.shape
        torch.Size([100, 64, 4])
    """

    antennas: int = 4
    elements: int = 32
    eve_antennas: int = 1
    bob_x: float = 50.0
    eve_x: float = 44.0
    power: float = 10**1.5
    noise_bob: Levels = 10**-7.5
    noise_eve: Levels | None = None
    surface_x: float = 50.0
    offset: float = 2.0
    reference_gain_db: float = -30.0
    reference_distance: float = 1.0
    exponent_ai: float = 2.2
    exponent_ib: float = 2.5
    exponent_ie: float = 2.5
    exponent_ab: float = 3.5
    exponent_ae: float = 3.5
    rician_factor: float = 0.0
    bob_antennas: int = 1
    eves: int = 1
    leakage: str = "worst"
    users: int = 1
    fairness: str = "sum"
    weights: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        receivers = Receivers.of(self).checked()
        object.__setattr__(self, "weights", receivers.weights)
        for name, levels in checked_levels(self, receivers).items():
            object.__setattr__(self, name, levels)
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if name in RECEIVER_OPTIONS or name in NOISES:
                continue
            if field.type is int:
                check_integer(name, value, 1)
            elif name in ("power", "reference_distance"):
                check_number(name, value, positive=True)
            else:
                check_number(name, value, 0 if name.startswith(("exp", "rician")) else -math.inf)
        for link in LINKS:
            if self._path(link) == 0:
                raise ValueError(
                    f"the two ends of {link} coincide; change bob_x, eve_x, surface_x or offset"
                )

    def sample(
        self,
        count: int,
        seed: int | None = None,
        dtype: torch.dtype = torch.complex64,
        device: str | torch.device | None = None,
        *,
        first: int = 0,
    ) -> Problem:
        """Draws number `first` to `first + count` of the endless sequence that `seed` names.

        A draw is the same for every count, dtype and device, and scenarios of the same sizes
        share their fading.
        """
        count, first = check_integer("count", count), check_integer("first", first)
        seed, dtype, device = resolve_seed(seed), check_dtype(dtype), check_device(device or "cpu")
        receivers = Receivers.of(self)
        sizes = {
            "a": self.antennas,
            "i": self.elements,
            "b": self.bob_antennas,
            "e": self.eve_antennas,
        }
        copies = {"i": 1, "b": self.users, "e": self.eves}
        entries = sum(copies[link[3]] * sizes[link[3]] * sizes[link[2]] for link in LINKS)
        check_work_fits(
            f"drawing {count:,} channels of {entries:,} entries",
            entries * (count * dtype.itemsize + (16 if count or self.rician_factor else 0)),
            "lower count or the sizes, or draw a part at a time with first=",
        )
        arrays: dict[str, np.ndarray] = {}
        jobs: list[Job] = []
        for stream, link in enumerate(LINKS):
            shape, repeats = (sizes[link[3]], sizes[link[2]]), copies[link[3]]
            if repeats:
                arrays[link] = np.empty((count, repeats * shape[0], shape[1]), dtype_name(dtype))
                mean = None
                if self.rician_factor:
                    line_of_sight = self._line_of_sight(link, shape).repeat(repeats, 1).numpy()
                    mean = math.sqrt(self.rician_factor) * line_of_sight
                gain = math.sqrt(self._mean_gain(link) / (1 + self.rician_factor))
                jobs += filling(arrays[link], seed, stream, first, gain, mean)
        run_jobs(jobs, sum(array.size for array in arrays.values()))
        links = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
        given: dict[str, Any] = dict.fromkeys(LINKS) | links
        given |= {name: as_argument(getattr(self, name)) for name in POWERS}
        return Problem(**given, **receivers.for_a_problem())

    def _path(self, link: str) -> complex:
        """Return the vector from the link's sender to its receiver, as x + iy."""
        places = {
            "a": 0j,
            "i": complex(self.surface_x),
            "b": complex(self.bob_x, self.offset),
            "e": complex(self.eve_x, self.offset),
        }
        return places[link[3]] - places[link[2]]

    def _mean_gain(self, link: str) -> float:
        distance = abs(self._path(link)) / self.reference_distance
        exponent = getattr(self, f"exponent_{link[2:]}")
        try:
            return float(dbw_to_watts(self.reference_gain_db) * distance**-exponent)
        except OverflowError:
            raise ValueError(f"the gain of {link} overflows; lower reference_gain_db") from None

    def _line_of_sight(self, link: str, shape: tuple[int, int]) -> Tensor:
        """Return a link's line-of-sight matrix: the outer product of its ends' steering vectors."""
        heading = self._path(link) / abs(self._path(link))

        def steering(node: str, size: int) -> Tensor:
            cosine = heading.real if node == "i" else heading.imag
            return torch.exp(
                1j * math.pi * cosine * torch.arange(size, dtype=torch.float64, device="cpu")
            )

        return torch.outer(steering(link[3], shape[0]).conj(), steering(link[2], shape[1]))


Scenario.__module__ = "irs_torch.scenario"  # the name in saved files, which safe loading goes by
