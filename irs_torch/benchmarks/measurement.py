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
    error: str = ""  # what was raised, or what else went wrong


def guarded(name: str, measurements: Iterator[Measurement]) -> Iterator[Measurement]:
    """Yield the measurements, and turn an error into a last one, so that other paths still run."""
    try:
        yield from measurements
    except Exception as error:
        yield Measurement(name, math.nan, "", error=describe(error))


def has_jax(device: torch.device) -> bool:
    """Return whether the JAX peers can run: they need jax and optax, and the CPU as the device."""
    return device.type == "cpu" and all(map(importlib.util.find_spec, ("jax", "optax")))
