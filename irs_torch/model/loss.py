"""The loss for training a start or the layers."""

from torch import Tensor

from ..common.checks import check_number


def shortfall(objective: Tensor, exact_rate: Tensor, knee: float | None = None) -> Tensor:
    """How far `objective` is below `exact_rate`, as a mean over the valid samples.

    With ``x = exact_rate - objective``, it is ``x / (1 + exact_rate)``: relative at high rates, and
    absolute near zero, where a ratio would blow up. It is not capped, so passing the exact rate
    still pays.

    Args:
        objective: `Solution.objective`, which unlike `rate` has a gradient below zero.
        exact_rate: from `solve`, without gradients. NaN marks an invalid sample.
        knee: in bits. If given, the loss is x up to zero and ``2 (sqrt(knee (x + knee)) - knee)``
            above, so that easy and hard channels can share a run without the hard ones ruling it.

    Example:
        >>> irs.shortfall(torch.tensor([2.0]), exact_rate=torch.tensor([3.0]))
        tensor(0.2500)
    """
    if objective.shape != exact_rate.shape:
        raise ValueError(
            f"objective has shape {tuple(objective.shape)} and exact_rate "
            f"{tuple(exact_rate.shape)}; give one value of each per sample"
        )
    valid = exact_rate.isfinite()
    exact = exact_rate.where(valid, 0)
    missed = exact - objective.where(valid, 0)
    if knee is None:
        return (missed / (1 + exact)).sum() / valid.sum()
    knee = check_number("knee", knee, positive=True)
    softened = 2 * ((knee * (missed.clamp_min(0) + knee)).sqrt() - knee)
    return softened.where(missed > 0, missed).sum() / valid.sum()
