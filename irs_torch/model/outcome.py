"""The contract between `solve` and a backend: a start and a stop rule in, an outcome out."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .fields import all_true
from .problem import Problem
from .rate import over_users, signed_user_rates
from .solution import Solution, Status


class Spectral(NamedTuple):
    """The start that a backend finds itself."""

    rank: int = 0  # the number of the eigenvector
    row: int = 0  # the antenna, among Bob's or all the users', whose paths it aligns


Start = Tensor | Spectral  # or phases, (..., L)


class JointStart(NamedTuple):
    """Where one run of the joint method begins. It skips a sample whose phases are NaN."""

    theta: Tensor
    parameters: Tensor  # of the beams, packed, for each sample or for all
    free: Tensor | bool = True  # the phases that may move
    held_steps: int = 0  # the first steps, in which the columns keep their shares of the power
    least_noise: float = 0.0  # the run gives up once artificial noise has less of the power


class StopRule(Protocol):
    @property
    def tol(self) -> float: ...
    @property
    def max_iterations(self) -> int: ...
    @property
    def history(self) -> bool: ...


class Screened(NamedTuple):
    """A backend's solution, with the converged samples that may only have stalled."""

    solution: Solution
    suspects: Tensor | None  # their numbers in the flat batch, or None if there are none


class Scores(NamedTuple):
    """A design's signed objective, its rate, and with several users each one's rate."""

    objective: Tensor
    rate: Tensor
    user_rates: Tensor | None = None  # with several users

    @staticmethod
    def of(problem: Problem, precoder: Tensor, theta: Tensor, jamming: Tensor | None) -> "Scores":
        return Scores.of_users(problem, signed_user_rates(problem, precoder, theta, jamming))

    @staticmethod
    def of_users(problem: Problem, signed: Tensor) -> "Scores":
        """Return the scores from each user's signed secrecy rate, ``(..., users)``."""
        if problem.users == 1:
            return Scores.of_one_user(over_users(problem, signed))
        rates = signed.clamp_min(0)
        totals = over_users(problem, signed), over_users(problem, rates)
        return Scores(*totals, rates.to(problem.power.dtype))

    @staticmethod
    def of_one_user(objective: Tensor) -> "Scores":
        return Scores(objective, objective.clamp_min(0))

    def where(self, valid: Tensor) -> "Scores":
        """Return the scores with NaN for each sample that is not `valid`."""
        each = self.user_rates
        if each is not None:
            each = each.where(valid[..., None], math.nan)
        return Scores(self.objective.where(valid, math.nan), self.rate.where(valid, math.nan), each)


class Outcome(NamedTuple):
    """A raw result. Alice sends even at a negative rate, and invalid samples may hold anything."""

    theta: Tensor
    precoder: Tensor
    scores: Scores
    iterations: Tensor
    status: Tensor
    history: Tensor | None
    jamming: Tensor | None = None

    @staticmethod
    def of(
        masked: Problem,
        valid: Tensor,
        theta: Tensor,
        precoder: Tensor,
        jamming: Tensor | None = None,
        *,
        iterations: Tensor,
        converged: Tensor,
        history: Tensor | None,
    ) -> "Outcome":
        """Score beams of joint norm at most 1, after rounding them to the problem's precision."""
        amplitude = masked.power.double().sqrt()[..., None, None]
        precoder = (precoder * amplitude).to(masked.dtype)
        jamming = None if jamming is None else (jamming * amplitude).to(masked.dtype)
        status = torch.where(converged, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
        status = status.where(valid, int(Status.INVALID_INPUT))
        history = None if history is None else history.to(masked.power)
        scores = Scores.of(masked, precoder, theta, jamming)
        return Outcome(
            theta=theta,
            precoder=precoder,
            scores=scores,
            iterations=iterations,
            status=status,
            history=history,
            jamming=jamming,
        )

    def solution(self, with_precoder: bool = False) -> Solution:
        """Return the solution, with invalid samples marked, and no beam where no rate is positive.

        Unless `with_precoder`, it has `w` alone, which keeps a result file at version 1.
        """
        valid = (self.status != int(Status.INVALID_INPUT)) & self.scores.objective.isfinite()
        # Masking what needs none would be a tenth of the fastest solves.
        found = self if all_true(valid) else self._masked(valid)
        (objective, rate, user_rates), history = found.scores, self.history
        if history is not None:
            steps = torch.arange(history.shape[-1], device=history.device)
            history = history.where(steps < found.iterations[..., None], objective[..., None])
        sending = rate[..., None, None] > 0
        if user_rates is not None:
            user_rates = user_rates.masked_fill(rate[..., None] == 0, 0)
        precoder = self.precoder.where(sending, 0)
        return Solution(
            theta=found.theta,
            w=precoder[..., 0].contiguous(),
            rate=rate,
            objective=objective.contiguous(),
            iterations=found.iterations,
            status=found.status,
            history=history,
            beams=precoder if with_precoder else None,
            jamming=None if self.jamming is None else self.jamming.where(sending, 0),
            user_rates=user_rates,
        )

    def _masked(self, valid: Tensor) -> "Outcome":
        """Return the outcome with the marks of an invalid sample on each that is not `valid`."""
        return Outcome(  # torch 2.8 cannot trace `_replace`
            theta=self.theta.where(valid[..., None], 1),
            precoder=self.precoder,
            scores=self.scores.where(valid),
            iterations=self.iterations.where(valid, 0),
            status=self.status.where(valid, int(Status.INVALID_INPUT)),
            history=self.history,
            jamming=self.jamming,
        )
