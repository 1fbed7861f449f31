"""The solver of a fixed depth, as a differentiable module."""

from .solver import UnrolledSolver

__all__ = ["UnrolledSolver"]
