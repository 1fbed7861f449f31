"""Saved objects name this module as the home of `Solution`."""

from .model.solution import *  # noqa: F403
