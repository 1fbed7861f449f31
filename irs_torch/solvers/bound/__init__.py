"""A rate that no beamformer and phases can exceed."""

from .search import PROVEN_WITHIN, is_proven, upper_bound

__all__ = ["PROVEN_WITHIN", "is_proven", "upper_bound"]
