"""A rate that no beamformer and phases can exceed."""

from .search import upper_bound

__all__ = ["upper_bound"]
