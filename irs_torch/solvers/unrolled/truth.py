"""Scoring on the true channels a design that was made for an estimate of them."""

import torch

from ...model.outcome import Scores
from ...model.problem import Problem
from ...model.solution import Solution, Status, tensors_of

_SHARED = ("antennas", "elements", "users", "dtype", "device")


def check_truth(truth: Problem, estimate: Problem) -> None:
    """Raise unless a design for `estimate` can be sent over `truth`. Their Eves may differ."""
    if not isinstance(truth, Problem):
        raise TypeError(f"truth must be an irs_torch.Problem, got {type(truth).__name__}")
    for name in _SHARED:
        if getattr(truth, name) != getattr(estimate, name):
            raise ValueError(
                f"truth has {name}={getattr(truth, name)} and the problem "
                f"{name}={getattr(estimate, name)}; give the channels that it is an estimate of"
            )
    sizes = zip(truth.batch_shape[::-1], estimate.batch_shape[::-1], strict=False)
    if any(1 not in pair and pair[0] != pair[1] for pair in sizes):
        raise ValueError(
            f"truth has the batch shape {tuple(truth.batch_shape)} and the problem "
            f"{tuple(estimate.batch_shape)}; give one true channel for each estimate"
        )


def rescored(solution: Solution, on_truth: Scores) -> Solution:
    """Return a flat batch's solution with its scores on the truth.

    Where the estimate tells Alice to stay silent, her rate is 0. The objective is that of sending.
    """
    silent, each = solution.rate == 0, on_truth.user_rates
    each = None if each is None else each.masked_fill(silent[:, None], 0)
    scores = Scores(on_truth.objective, on_truth.rate.masked_fill(silent, 0), each)
    scores = scores.where(solution.status != int(Status.INVALID_INPUT))
    fields = {**tensors_of(solution), "rate": scores.rate, "objective": scores.objective}
    if scores.user_rates is not None:
        fields["user_rates"] = scores.user_rates
    if solution.history is not None:
        fields["history"] = torch.cat([solution.history[:, :-1], scores.objective[:, None]], 1)
    return Solution(**fields)
