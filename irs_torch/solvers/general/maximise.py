"""Saved objects name this module as the home of `Optimum`."""

from ..maximise.optimum import Optimum

__all__ = ["Optimum"]
