"""The temperature at which a run smooths the worst Eve and the least user."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....common.joint_tuning import (
    COOLING,
    DRIFT,
    FIRST_TEMPERATURE,
    LAST_TEMPERATURE,
    LEAST_SHARE,
    SETTLED,
)
from ....layers.linalg import TINY

_NATS = math.log(2)


def last_temperature(objective: Tensor) -> Tensor:
    """Return the temperature at which a run ends with that objective. Both are in bits."""
    return LAST_TEMPERATURE * objective.double().abs().clamp(TINY, 1)


class Smoothing(NamedTuple):
    """Both are in nats, ``(B,)``."""

    temperature: Tensor
    nominal: Tensor  # what the temperature would be at rates of a bit or more

    @staticmethod
    def first(like: Tensor) -> "Smoothing":
        temperature = torch.full_like(like, FIRST_TEMPERATURE * _NATS)
        return Smoothing(temperature, temperature)

    def following(
        self, own_rate: Tensor, objective: Tensor, gain: Tensor | float
    ) -> tuple["Smoothing", Tensor, Tensor]:
        """Return the next step's smoothing, where it differs, and where this one was not the last.

        The two rates are in bits. `gain` is that of the step just made, in nats.
        """
        last = _NATS * last_temperature(objective.abs().maximum(LEAST_SHARE * own_rate))
        scale = own_rate.clamp_max(1)
        warm = self.nominal * scale > DRIFT * last
        settled = warm & (gain < SETTLED * self.temperature)
        nominal = (self.nominal * COOLING).where(settled, self.nominal)
        wanted = (nominal * scale).where(nominal * scale > DRIFT * last, last)
        drifted = (wanted > DRIFT * self.temperature) | (self.temperature > DRIFT * wanted)
        retuned = settled | drifted
        return Smoothing(wanted.where(retuned, self.temperature), nominal), retuned, warm
