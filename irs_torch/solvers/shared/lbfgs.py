"""Batched L-BFGS ascent with one evaluation per step, so that a batch stays in lockstep."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ...common.tuning import BACKOFF, MEMORY
from ...layers.linalg import inner
from .loop import choose

_LEAST_CURVATURE = 1e-30


class Pairs(NamedTuple):
    """A ring of the last steps, and of the fall in gradient over each. It is changed in place.

    The two-loop recursion is a few products with the inverse of the triangle ``R_ij = s_i · y_j``,
    for pair i no later than j (Byrd, Nocedal and Schnabel, 1994). A pair that shows no curvature
    has zeros there. All is in double precision, which autocast leaves alone.
    """

    steps: Tensor  # (B, memory, n)
    changes: Tensor
    curvatures: Tensor  # the diagonal of R, (B, 1, memory)
    inverse: Tensor  # (B, memory, memory)
    made: int

    @staticmethod
    def none(gradient: Tensor, memory: int) -> "Pairs":
        (count, length), zeros = gradient.shape, gradient.double().new_zeros
        return Pairs(
            steps=zeros(count, memory, length),
            changes=zeros(count, memory, length),
            curvatures=zeros(count, 1, memory),
            inverse=zeros(count, memory, memory),
            made=0,
        )

    def direction(self, gradient: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        row = gradient.double()[:, None]
        shares = row.bmm(self.steps.mT).bmm(self.inverse.mT)
        rest = row.baddbmm(shares, self.changes, alpha=-1)
        first = precondition(rest[:, 0].to(gradient.dtype)).double()[:, None]
        excess = (shares * self.curvatures).baddbmm(first, self.changes.mT, alpha=-1)
        return first.baddbmm(excess.bmm(self.inverse), self.steps)[:, 0].to(gradient.dtype)

    def with_pair(self, step: Tensor, change: Tensor, curvature: Tensor) -> tuple["Pairs", Tensor]:
        """In place of the oldest. Also gives where `curvature`, their product, is of use."""
        place, concave = self.made % self.steps.shape[1], curvature > _LEAST_CURVATURE
        self.steps[:, place], self.changes[:, place] = step, change
        self.curvatures[..., place] = curvature
        # Without its oldest pair, the triangle's inverse only loses that row.
        self.inverse[:, place].zero_()
        self.inverse[..., place].zero_()
        overlaps = self.changes[:, place, None].bmm(self.steps.mT)
        column = overlaps.bmm(self.inverse.mT)[:, 0]
        column[:, place] = -1
        self.inverse[..., place] = (column / -curvature).where(concave, 0)
        return self._replace(made=self.made + 1), concave

    def rescale(self, factor: Tensor) -> None:
        """For an objective that has been multiplied by `factor`, ``(B, 1)``."""
        self.changes.mul_(factor[..., None])
        self.curvatures.mul_(factor[..., None])
        self.inverse.div_(factor[..., None])

    def forget(self, samples: Tensor) -> None:
        for each in (self.steps, self.changes, self.curvatures, self.inverse):
            each.masked_fill_(samples[:, None, None], 0)


class Preconditioner(Protocol):
    def solve(self, gradient: Tensor) -> Tensor: ...


class Iterate(Protocol):
    """A nest of tensors with the batch first."""

    @property
    def value(self) -> Tensor: ...  # what is maximised, (B,)
    @property
    def gradient(self) -> Tensor: ...  # real, (B, n)
    @property
    def curvature(self) -> Preconditioner: ...


P = TypeVar("P", bound=Iterate)


class StepResult(NamedTuple):
    accepted: Tensor
    gain: Tensor
    predicted_gain: Tensor  # the step times the gradient

    def progress(self, gradient_scale: Tensor | float = 1.0) -> Tensor:
        """A rejected step is judged by what it predicted, so it is not taken for convergence."""
        return self.gain.where(self.accepted, self.predicted_gain * gradient_scale)


class Lbfgs(NamedTuple):
    pairs: Pairs
    scale: Tensor  # multiplies the preconditioner
    step_size: Tensor  # the share of the proposed step to take

    @staticmethod
    def fresh(point: Iterate, memory: int = MEMORY) -> "Lbfgs":
        one = torch.ones_like(point.gradient[:, :1])
        return Lbfgs(Pairs.none(point.gradient, memory), one, one)

    def step(
        self,
        point: P,
        try_step: Callable[[Tensor], P],
        cap: Tensor | float,
        rescored: Tensor | None = None,
    ) -> tuple[P, "Lbfgs", StepResult]:
        """Try one step, with no entry above `cap`, and keep it where the value rises.

        Where the objective has changed, `rescored` takes the point again instead of a step.
        """
        direction = self.pairs.direction(
            point.gradient, lambda rest: self.scale * point.curvature.solve(rest)
        )
        step = capped(direction, cap, self.step_size)
        step = step if rescored is None else step.masked_fill(rescored[:, None], 0)
        trial = try_step(step)
        gain = trial.value - point.value
        accepted = gain > 0 if rescored is None else (gain > 0) | rescored
        kept, change = choose(accepted, trial, point), point.gradient - trial.gradient

        # A rejected step shows the curvature as well.
        curvature = inner(step, change)
        pairs, concave = self.pairs.with_pair(step, change, curvature)
        scale = (curvature / inner(change, kept.curvature.solve(change))).clamp(1e-4, 1e2)
        step_size = next_step_size(self.step_size, accepted[:, None])
        learned = Lbfgs(pairs, scale.where(concave, self.scale), step_size)
        return kept, learned, StepResult(accepted, gain, inner(step, point.gradient)[:, 0].abs())


def capped(direction: Tensor, cap: Tensor | float, step_size: Tensor) -> Tensor:
    longest = direction.abs().amax(-1, keepdim=True)
    return direction * (step_size * (cap / longest).clamp_max(1))


def next_step_size(step_size: Tensor, accepted: Tensor) -> Tensor:
    return (step_size / BACKOFF).clamp_max(1).where(accepted, step_size * BACKOFF)
