"""Saved objects name this module as the home of `Scenario`."""

from .model.scenario import *  # noqa: F403
