"""What passes between the layers of an `UnrolledSolver`, and the steps that ours can learn."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..common.checks import check_flag
from ..model.problem import Problem


class Iterate(NamedTuple):
    """The design as it passes from one layer of an `UnrolledSolver` to the next.

    A layer is a module whose ``forward(problem, current)`` takes one of these. It returns another,
    or `theta`, or ``(theta, precoder)``, or ``(theta, precoder, jamming)``.

    Attributes:
        theta: the surface's phasors, ``(B, L)``.
        precoder: the beams, ``(B, N, columns)``, in square-root watts, a user after another.
            Unlike a solution's, they are not silenced at a negative rate.
        jamming: a factor of the artificial noise's covariance, ``(B, N, columns)``, or None.
        memory: whatever the layer before left here, if it is of the same class, and else None.

    Example:
        >>> class Turn(torch.nn.Module):
        ...     def forward(self, problem, current):
        ...         return -current.theta
        >>> model = irs.UnrolledSolver([Turn(), irs.AlternatingLayer()])
        >>> model(irs.Scenario().sample(8, seed=0), history=True).history.shape
        torch.Size([8, 3])
    """

    theta: Tensor
    precoder: Tensor
    jamming: Tensor | None = None
    memory: Any = None


class Steps(NamedTuple):
    """The trained stride and momentum of one layer, or of several along an axis."""

    log_stride: Tensor
    momentum: Tensor


class SteppedLayer(nn.Module):
    """A layer that has the parameters `log_stride` and `momentum` if it is to learn its steps."""

    def __init__(self, learn_steps: bool = False) -> None:
        super().__init__()
        self.learn_steps = check_flag("learn_steps", learn_steps)
        if learn_steps:
            self.log_stride = nn.Parameter(torch.zeros(()))
            self.momentum = nn.Parameter(torch.zeros(()))

    @property
    def steps(self) -> Steps | None:
        return Steps(self.log_stride, self.momentum) if self.learn_steps else None

    def extra_repr(self) -> str:
        return "learn_steps=True" if self.learn_steps else ""


def in_root_watts(problem: Problem, beams: Tensor) -> Tensor:
    """Return beams for a power of 1 at the problem's power, and in its precision."""
    return (beams * problem.power.double().sqrt()[..., None, None]).to(problem.dtype)


def at_unit_power(problem: Problem, beams: Tensor) -> Tensor:
    """Return beams in square-root watts for a power of 1, in double precision."""
    return beams.to(torch.complex128) * problem.power.double().rsqrt()[..., None, None]
