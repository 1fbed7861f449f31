"""Checks of the user's functions at the start, for what would give wrong answers silently."""

import dataclasses

import torch
from torch import Tensor

from ...common.checks import warn
from .task import Task, Values

# As shares of a typical value. Another batch size may round differently, and the same one hardly.
_ACROSS_BATCHES, _WITHIN_A_BATCH = 1e-3, 1e-5


def check_gradients(task: Task, x: Tensor) -> None:
    """Raise if a variable gets no gradient at `x`, and warn of samples whose gradient is zero."""
    decoded = task.decode(x.detach().requires_grad_())
    for name, value in decoded.items():
        if not value.requires_grad or value.shape[:1] != x.shape[:1]:
            raise ValueError(
                f"the decode of variables[{name!r}] must be differentiable and keep the batch first"
            )
    values = task.values_of(decoded)
    violated = -task.violations(values.slack).sum(1)
    in_objective, in_violated = (
        _has_gradient(each, decoded) for each in (values.objective, violated)
    )
    if unused := [name for name in decoded if name not in in_objective | in_violated]:
        raise ValueError(
            f"the objective has no gradient to the variable {unused[0]!r}; use it, without "
            "detach, item or NumPy on the way, or leave it out"
        )
    still = torch.zeros_like(violated, dtype=torch.bool)
    can_rise, can_mend = (sum(each.values(), still) for each in (in_objective, in_violated))
    if stuck := int((~can_mend.where(violated < 0, can_rise) & values.objective.isfinite()).sum()):
        warn(
            f"{stuck:,} of {len(x):,} samples have a zero gradient at their start, so they may not "
            "move. A secrecy rate has none where it is clamped at 0: pass signed=True, or start "
            "elsewhere"
        )


def _has_gradient(output: Tensor, decoded: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return, for each variable that `output` depends on, where its gradient is not 0."""
    if not output.requires_grad:
        return {}
    gradients = torch.autograd.grad(
        output.sum(), list(decoded.values()), retain_graph=True, allow_unused=True
    )
    return {
        name: (gradient != 0)[..., None].flatten(1).any(1)
        for name, gradient in zip(decoded, gradients, strict=True)
        if gradient is not None
    }


@torch.no_grad()
def with_independent_samples(task: Task, x: Tensor, moved: Tensor) -> Task:
    """Return the task, ready to run on parts of the batch, or raise if its functions mix samples.

    `moved` is any other point near `x`. Functions that hold a batch of their own, outside `data`,
    are right but cannot take a part of it, so the returned task gives them the whole batch.
    """
    if len(x) < 2:
        return task
    whole, rows = task.values(x), torch.arange(len(x), device=x.device)
    for kept in (rows[0::2], rows[1::2]):
        others_moved = task.values(moved.index_copy(0, kept, x[kept]))
        _compare(task, whole, Values(*(each[kept] for each in others_moved)), kept, _WITHIN_A_BATCH)
    for kept in (rows[len(x) // 2 :].flip(0), rows[:1]):
        try:
            part = task.on(kept).values(x[kept])
        except (RuntimeError, ValueError, IndexError):
            return dataclasses.replace(task, padding=x)
        if part.slack.shape[1] != whole.slack.shape[1]:
            return dataclasses.replace(task, padding=x)
        _compare(task, whole, part, kept, _ACROSS_BATCHES)
    return task


def _compare(task: Task, whole: Values, part: Values, kept: Tensor, tolerance: float) -> None:
    """Raise unless the values `part` match those of the `kept` samples in `whole`."""
    limits = [name for name in ("constraints", "equalities") if getattr(task, name)]
    for name, everything, found in zip(
        ("objective", " or ".join(limits)), whole, part, strict=True
    ):
        expected = everything[kept]
        typical = everything.abs().nan_to_num(0, 0).mean(0)
        differs = (found - expected).abs() > tolerance * (expected.abs() + typical)
        if (differs | (found.isnan() != expected.isnan())).any():
            raise ValueError(
                f"{name} mixes samples, or is random: its value for one sample changed when only "
                "the others did. Take means and norms over the other axes, as in mean(-1), and "
                "draw random numbers beforehand, into data"
            )
