"""The temperature of the soft maximum over the Eves, and of the soft minimum over the users."""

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
    """The state of a run's cooling schedule. Both temperatures are in nats, ``(B,)``."""

    temperature: Tensor
    nominal: Tensor  # what the temperature would be at rates of a bit or more

    @staticmethod
    def first(like: Tensor) -> "Smoothing":
        """Return the smoothing at which a run begins, with the shape and dtype of `like`."""
        temperature = torch.full_like(like, FIRST_TEMPERATURE * _NATS)
        return Smoothing(temperature, temperature)

    def following(
        self, own_rate: Tensor, objective: Tensor, gain: Tensor | float
    ) -> tuple["Smoothing", Tensor, Tensor]:
        """Return the next step's smoothing, where it changed, and where cooling was unfinished.

        `own_rate` is the objective if no Eve listened. It and `objective` are in bits, and `gain`,
        that of the step just made, is in nats.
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
