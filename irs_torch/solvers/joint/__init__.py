"""The wider model's solver: precoder, artificial noise and phases climb together."""

from .ascent import run, run_fixed_phases
from .discrete import quantise

__all__ = ["quantise", "run", "run_fixed_phases"]
