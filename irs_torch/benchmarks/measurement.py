"""One measured number."""

import importlib.util
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch

from ..common.checks import describe


class Measurement(NamedTuple):
    name: str
    value: float
    unit: str
    error: str = ""  # what was raised, or else is wrong


def guarded(name: str, measurements: Iterator[Measurement]) -> Iterator[Measurement]:
    """Whatever stops one path must not hide the others."""
    try:
        yield from measurements
    except Exception as error:
        yield Measurement(name, math.nan, "", error=describe(error))


def has_jax(device: torch.device) -> bool:
    """The peers run on the CPU alone."""
    return device.type == "cpu" and all(map(importlib.util.find_spec, ("jax", "optax")))
