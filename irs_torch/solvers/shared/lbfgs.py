"""Batched L-BFGS ascent with one evaluation per step, so that a batch stays in lockstep."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ...common.tuning import BACKOFF, MEMORY
from ...layers.linalg import inner
from .loop import choose

LEAST_CURVATURE = 1e-30


class Preconditioner(Protocol):
    def solve(self, gradient: Tensor) -> Tensor: ...


class HasGradient(Protocol):
    """What L-BFGS needs to know of a point. It must be a nest of tensors with the batch first."""

    @property
    def value(self) -> Tensor: ...  # what is maximised, (B,)
    @property
    def gradient(self) -> Tensor: ...  # real, (B, n)
    @property
    def curvature(self) -> Preconditioner: ...


P = TypeVar("P", bound=HasGradient)


class StepResult(NamedTuple):
    accepted: Tensor
    gain: Tensor
    predicted_gain: Tensor  # the step times the gradient

    def progress(self, gradient_scale: Tensor | float = 1.0) -> Tensor:
        """Return the gain of an accepted step, and the predicted gain of a rejected one.

        So a rejection is not taken for convergence.
        """
        return self.gain.where(self.accepted, self.predicted_gain * gradient_scale)


class Lbfgs(NamedTuple):
    """The state of L-BFGS for a batch: its curvature pairs, scale and step size."""

    memory: int
    pairs: tuple[tuple[Tensor, Tensor, Tensor], ...]  # step, fall in gradient, 1 / their product
    scale: Tensor  # multiplies the preconditioner
    step_size: Tensor  # the share of the proposed step to take

    @staticmethod
    def fresh(point: HasGradient, memory: int = MEMORY) -> "Lbfgs":
        """Return the state before the first step, with no pairs."""
        one = torch.ones_like(point.gradient[:, :1])
        return Lbfgs(memory, (), one, one)

    def step(
        self,
        point: P,
        try_step: Callable[[Tensor], P],
        cap: Tensor | float,
        rescored: Tensor | None = None,
    ) -> tuple[P, "Lbfgs", StepResult]:
        """Try one step, with no entry above `cap`, and keep it where the value rises.

        Return the point that is kept, the next state, and how the step did. Samples flagged in
        `rescored`, whose objective has changed, evaluate their point again instead of stepping.
        """
        step = capped(self._direction(point), cap, self.step_size)
        step = step if rescored is None else step.masked_fill(rescored[:, None], 0)
        trial = try_step(step)
        gain = trial.value - point.value
        accepted = gain > 0 if rescored is None else (gain > 0) | rescored
        kept, change = choose(accepted, trial, point), point.gradient - trial.gradient

        # A rejected step shows the curvature as well.
        curvature = inner(step, change)
        concave = curvature > LEAST_CURVATURE
        pairs = (*self.pairs, (step, change, curvature.reciprocal().where(concave, 0)))
        scale = (curvature / inner(change, kept.curvature.solve(change))).clamp(1e-4, 1e2)
        step_size = next_step_size(self.step_size, accepted[:, None])
        learned = Lbfgs(
            self.memory, pairs[-self.memory :], scale.where(concave, self.scale), step_size
        )
        return kept, learned, StepResult(accepted, gain, inner(step, point.gradient)[:, 0].abs())

    def _direction(self, point: HasGradient) -> Tensor:
        """Return the ascent direction, by the two-loop recursion."""
        shares, gradient = [], point.gradient
        for step, change, inverse in reversed(self.pairs):
            shares.append(inverse * inner(step, gradient))
            gradient = torch.addcmul(gradient, shares[-1], change, value=-1)
        direction = self.scale * point.curvature.solve(gradient)
        for step, change, inverse in self.pairs:
            excess = inverse * inner(change, direction)
            direction = torch.addcmul(direction, shares.pop() - excess, step)
        return direction


def capped(direction: Tensor, cap: Tensor | float, step_size: Tensor) -> Tensor:
    """Return `direction`, shortened so that no entry exceeds `cap`, times `step_size`."""
    longest = direction.abs().amax(-1, keepdim=True)
    return direction * (step_size * (cap / longest).clamp_max(1))


def next_step_size(step_size: Tensor, accepted: Tensor) -> Tensor:
    """Return the step size, grown up to 1 after an accepted step, and else shrunk."""
    return (step_size / BACKOFF).clamp_max(1).where(accepted, step_size * BACKOFF)
