"""The contract between `solve` and a backend: a start and a stop rule in, an outcome out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .problem import Problem, can_read
from .rate import precoded_objective, signed_rate
from .solution import Solution, Status

# Phases of shape (..., L), or the number of the eigenvector for a spectral start.
Start = Tensor | int


class StopRule(NamedTuple):
    tol: float
    max_iterations: int
    history: bool


class Design(NamedTuple):
    """What Alice may send on the wider model."""

    streams: int = 1
    artificial_noise: bool = False


class Outcome(NamedTuple):
    """A backend's raw result: `w` is at full power, and invalid samples may hold anything."""

    theta: Tensor
    w: Tensor
    objective: Tensor
    iterations: Tensor
    status: Tensor
    history: Tensor | None
    beams: Tensor | None = None
    jamming: Tensor | None = None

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
        status = _status(valid, converged)
        return Outcome(theta, w, signed_rate(masked, w, theta), iterations, status, history)

    @staticmethod
    def of_precoder(
        masked: Problem, valid: Tensor, theta: Tensor, precoder: Tensor, jamming: Tensor | None,
        iterations: Tensor, converged: Tensor, history: Tensor | None,
    ) -> "Outcome":  # fmt: skip
        """The same for a precoder and artificial noise whose joint norm is at most 1."""
        amplitude = masked.power.double().sqrt()[..., None, None]
        beams = (precoder * amplitude).to(masked.dtype)
        jamming = None if jamming is None else (jamming * amplitude).to(masked.dtype)
        objective, status = (
            precoded_objective(masked, beams, theta, jamming),
            _status(valid, converged),
        )
        return Outcome(theta, beams[..., 0], objective, iterations, status, history, beams, jamming)

    def solution(self) -> Solution:
        valid = (self.status != int(Status.INVALID_INPUT)) & self.objective.isfinite()
        objective = self.objective.where(valid, math.nan)
        iterations, history = self.iterations * valid, self.history
        if history is not None:
            steps = torch.arange(history.shape[-1], device=history.device)
            history = history.where(steps < iterations[..., None], objective[..., None])
        beams, jamming = (
            None if each is None else each.where(objective[..., None, None] > 0, 0)
            for each in (self.beams, self.jamming)
        )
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
            beams=beams,
            jamming=jamming,
        )


def _status(valid: Tensor, converged: Tensor) -> Tensor:
    status = torch.where(converged, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
    return status.where(valid, int(Status.INVALID_INPUT))


Runner = Callable[[Problem, Start, StopRule], Outcome]  # a backend, on a flat batch
