"""Saved objects name this module as the home of `Problem`."""

from .model.problem import *  # noqa: F403
