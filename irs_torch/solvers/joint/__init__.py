"""The wider model's solver: precoder, artificial noise and phases climb together."""

from .ascent import run, run_fixed_phases
from .discrete import roundings

__all__ = ["roundings", "run", "run_fixed_phases"]
