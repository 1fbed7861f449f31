"""The contract between `solve` and a backend: a start and a stop rule in, an outcome out."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .fields import can_read
from .problem import Problem
from .rate import signed_rate
from .solution import Solution, Status


class Spectral(NamedTuple):
    """The start that a backend finds itself, from the eigenvector of this number."""

    rank: int = 0


Start = Tensor | Spectral  # or phases, (..., L)


class StopRule(Protocol):
    @property
    def tol(self) -> float: ...
    @property
    def max_iterations(self) -> int: ...
    @property
    def history(self) -> bool: ...


class Outcome(NamedTuple):
    """A raw result. Alice sends even at a negative rate, and invalid samples may hold anything."""

    theta: Tensor
    precoder: Tensor
    objective: Tensor
    iterations: Tensor
    status: Tensor
    history: Tensor | None
    jamming: Tensor | None = None

    @staticmethod
    def of(
        masked: Problem, valid: Tensor, theta: Tensor, precoder: Tensor, jamming: Tensor | None,
        iterations: Tensor, converged: Tensor, history: Tensor | None,
    ) -> "Outcome":  # fmt: skip
        """Score beams of joint norm at most 1, after rounding them to the problem's precision."""
        amplitude = masked.power.double().sqrt()[..., None, None]
        precoder = (precoder * amplitude).to(masked.dtype)
        jamming = None if jamming is None else (jamming * amplitude).to(masked.dtype)
        status = torch.where(converged, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
        status = status.where(valid, int(Status.INVALID_INPUT))
        objective = signed_rate(masked, precoder, theta, jamming)
        return Outcome(theta, precoder, objective, iterations, status, history, jamming)

    def solution(self, with_precoder: bool = False) -> Solution:
        """The paper's methods give `w` alone, which keeps their result files at version 1."""
        valid = (self.status != int(Status.INVALID_INPUT)) & self.objective.isfinite()
        objective = self.objective.where(valid, math.nan)
        iterations, history = self.iterations * valid, self.history
        if history is not None:
            steps = torch.arange(history.shape[-1], device=history.device)
            history = history.where(steps < iterations[..., None], objective[..., None])
        sending = objective[..., None, None] > 0
        precoder = self.precoder.where(sending, 0)
        # Copying the phases would be a tenth of the fastest solves.
        all_valid = can_read(valid) and valid.all()
        return Solution(
            theta=self.theta if all_valid else self.theta.where(valid[..., None], 1),
            w=precoder[..., 0].contiguous(),
            rate=objective.clamp_min(0),
            objective=objective,
            iterations=iterations,
            status=self.status.where(valid, int(Status.INVALID_INPUT)),
            history=history,
            beams=precoder if with_precoder else None,
            jamming=None if self.jamming is None else self.jamming.where(sending, 0),
        )
