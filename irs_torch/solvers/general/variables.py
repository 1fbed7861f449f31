"""Saved objects name this module as the home of the kinds of variable."""

from ..maximise.variables import Interval, Phasors, PowerLimited, Variable

__all__ = ["Interval", "Phasors", "PowerLimited", "Variable"]
