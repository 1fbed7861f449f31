"""The contract between `solve` and a backend: a start and a stop rule in, an outcome out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .problem import Problem, can_read
from .rate import signed_rate
from .solution import Solution, Status

# Phases of shape (..., L), or the number of the eigenvector for a spectral start.
Start = Tensor | int


class StopRule(NamedTuple):
    tol: float
    max_iterations: int
    history: bool


class Outcome(NamedTuple):
    """A backend's raw result: `w` is at full power, and invalid samples may hold anything."""

    theta: Tensor
    w: Tensor
    objective: Tensor
    iterations: Tensor
    status: Tensor
    history: Tensor | None

    @staticmethod
    def of(
        masked: Problem,
        valid: Tensor,
        theta: Tensor,
        direction: Tensor,
        iterations: Tensor,
        converged: Tensor,
        history: Tensor | None,
    ) -> "Outcome":
        """Score a unit beamformer, so that the rate is what the rounded `w` achieves."""
        w = (direction * masked.power.double().sqrt()[..., None]).to(masked.dtype)
        status = torch.where(converged, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
        status = status.where(valid, int(Status.INVALID_INPUT))
        return Outcome(theta, w, signed_rate(masked, w, theta), iterations, status, history)

    def solution(self) -> Solution:
        valid = (self.status != int(Status.INVALID_INPUT)) & self.objective.isfinite()
        objective = self.objective.where(valid, math.nan)
        iterations, history = self.iterations * valid, self.history
        if history is not None:
            steps = torch.arange(history.shape[-1], device=history.device)
            history = history.where(steps < iterations[..., None], objective[..., None])
        # Copying the phases would be a tenth of the fastest solves.
        all_valid = can_read(valid) and valid.all()
        return Solution(
            theta=self.theta if all_valid else self.theta.where(valid[..., None], 1),
            w=self.w.where(objective[..., None] > 0, 0),
            rate=objective.clamp_min(0),
            objective=objective,
            iterations=iterations,
            status=self.status.where(valid, int(Status.INVALID_INPUT)),
            history=history,
        )


Runner = Callable[[Problem, Start, StopRule], Outcome]  # a backend, on a flat batch
