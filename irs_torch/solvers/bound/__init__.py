"""A rate that no beamformer and phases can exceed."""

from .search import PROVEN_GAP, upper_bound

__all__ = ["PROVEN_GAP", "upper_bound"]
