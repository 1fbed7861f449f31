"""Batched L-BFGS ascent with one evaluation per step, so that a batch stays in lockstep."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..layers.linalg import inner
from ..tuning import BACKOFF, MEMORY

Preconditioner = Callable[[Tensor], Tensor]


class Lbfgs(NamedTuple):
    """Per-sample state for real vectors of shape ``(B, n)``."""

    pairs: tuple[tuple[Tensor, Tensor, Tensor], ...]  # step, fall in slope, 1 / their product
    scale: Tensor  # multiplies the preconditioner
    step_size: Tensor  # the share of the proposed step to take

    @staticmethod
    def fresh(slope: Tensor) -> Lbfgs:
        return Lbfgs((), torch.ones_like(slope[:, :1]), torch.ones_like(slope[:, :1]))

    def propose(self, slope: Tensor, precondition: Preconditioner, cap: float) -> Tensor:
        """The two-loop recursion, shortened until no entry exceeds `cap`."""
        shares = []
        for step, change, inverse in reversed(self.pairs):
            shares.append(inverse * inner(step, slope))
            slope = torch.addcmul(slope, shares[-1], change, value=-1)
        proposal = self.scale * precondition(slope)
        for step, change, inverse in self.pairs:
            proposal = torch.addcmul(
                proposal, shares.pop() - inverse * inner(change, proposal), step
            )
        return proposal * (
            self.step_size * (cap / proposal.abs().amax(-1, keepdim=True)).clamp_max(1)
        )

    def learn(
        self,
        step: Tensor,
        change: Tensor,
        accepted: Tensor,
        precondition: Preconditioner,
        memory: int = MEMORY,
    ) -> Lbfgs:
        """Keep a trial among the last `memory`. A rejected one shows the curvature as well."""
        curvature = inner(step, change)
        concave = curvature > 1e-30
        scale = (curvature / inner(change, precondition(change))).clamp(1e-4, 1e2)
        step_size = (
            (self.step_size / BACKOFF)
            .clamp_max(1)
            .where(accepted[:, None], self.step_size * BACKOFF)
        )
        pair = step, change, curvature.reciprocal().where(concave, 0)
        return Lbfgs((*self.pairs, pair)[-memory:], scale.where(concave, self.scale), step_size)


def choose(accepted: Tensor, trial: Any, current: Any) -> Any:
    """Per sample, one of two like-shaped nests of tensors."""
    return tree_map(
        lambda new, old: new.where(accepted.view(-1, *[1] * (new.ndim - 1)), old), trial, current
    )
