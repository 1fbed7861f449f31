"""`GradientLayer`: one step for several users or Eves."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.batches import mask_invalid
from ..model.joint_sizes import JointSizes
from ..model.problem import Problem
from ..model.rate import check_pairs_fit, energy
from .channels import ScaledChannels, scale
from .iterate import Iterate, SteppedLayer, Steps, at_unit_power, in_root_watts
from .linalg import nonzero
from .precoder import Beams, beam_gradient
from .precoder_layer import at_full_power, check_one_antenna_each, one_beam_each
from .rates import Objective

_WEIGHT_STRIDE, _SHARE_STRIDE, _MOMENTUM = 0.7, 0.6, 0.5
_FLOOR = 0.2  # of a phasor's gradient, as a share of their mean modulus
_LEAST_SHARE = 1e-20
_TABLES = 6  # of every listener and beam, that a layer holds at the least


class GradientLayer(SteppedLayer):
    """One gradient step with momentum, for any users of one antenna and any Eves.

    It moves the phases, and the logarithms of `PrecoderLayer`'s row weights and shares. Those pass
    in `memory` from one such layer to the next. After a layer of another class, it keeps each
    user's share of the power, forms its own beams, and drops any artificial noise.

    Args:
        learn_steps: give it the parameters `log_stride` = a and `momentum` = b, which start at
            zero. Its step is multiplied by ``exp(a)``, and its momentum is raised by b.

    Example:
        >>> model = irs.UnrolledSolver([irs.GradientLayer() for _ in range(5)], "spectral")
        >>> model(irs.Scenario(users=3).sample(8, seed=0)).user_rates.shape
        torch.Size([8, 3])
    """

    def forward(self, problem: Problem, current: Iterate) -> Iterate:
        """The next iterate, at full power."""
        return ascend(self.steps, problem, current)


class Ascent(NamedTuple):
    """The variables that the layers move beside the phases, and how they last moved."""

    variables: Tensor  # the log weights, and then the log shares
    velocity: Tensor  # their last step, and then that of the angles
    rate_scale: Tensor  # about 1, but in proportion to the rates where those are small
    made: int  # steps


class GradientMemory(NamedTuple):
    """The state of the ascent, and what the next `GradientLayer` would otherwise compute again."""

    problem: Problem
    channels: ScaledChannels
    smoothing: Objective
    theta: Tensor
    precoder: Tensor
    beams: Beams
    ascent: Ascent

    def objective(self) -> Tensor:
        found = self.smoothing.evaluate(self.beams.signal, self.ascent.rate_scale)
        return self.smoothing.true_value(found) * (self.smoothing.mean_weight / math.log(2))

    def at(self, theta: Tensor) -> Iterate:
        """Return the iterate with these phases, and beams of the same weights and shares."""
        return _iterate(self.problem, self.channels, self.smoothing, theta, self.ascent)


def with_default_beams(
    problem: Problem, channels: ScaledChannels, theta: Tensor, log_shares: Tensor | None = None
) -> Iterate:
    """Return the iterate from which the layers begin, with `PrecoderLayer`'s beams.

    The shares are equal unless given, and each is also its user's row weight.
    """
    sizes = JointSizes.of(problem, streams=1)
    one = torch.ones_like(channels.gain)
    even = one * -math.log(sizes.users)
    if log_shares is None:
        log_shares = even.expand(*even.shape[:-1], sizes.users)
    eves = even.expand(*even.shape[:-1], sizes.rows - sizes.users)
    variables = torch.cat([log_shares, eves, log_shares], -1)
    velocity = variables.new_zeros(*even.shape[:-1], sizes.rows + sizes.users + sizes.elements)
    ascent = Ascent(variables, velocity, one, 0)
    return _iterate(problem, channels, Objective.of(problem, sizes), theta, ascent)


def log_shares_of(problem: Problem, precoder: Tensor) -> Tensor:
    """Return the logarithm of each user's share of the power that `precoder` sends."""
    powers = energy(at_unit_power(problem, precoder).mT).unflatten(-1, (problem.users, -1))
    return (powers.sum(-1) + _LEAST_SHARE).log().log_softmax(-1)


def ascend(steps: Steps | None, problem: Problem, current: Iterate) -> Iterate:
    """Take one step along the gradient, which is written out so that inference needs no tape."""
    memory = _memory_for(problem, current)
    beams, ascent, sizes = memory.beams, memory.ascent, memory.smoothing.sizes
    stride: Tensor | float
    stride, temperature = schedule(sizes, ascent.made)
    momentum: Tensor | float = _MOMENTUM
    if steps is not None:
        stride, momentum = stride * steps.log_stride.exp(), momentum + steps.momentum

    found = memory.smoothing.evaluate(beams.signal, temperature * ascent.rate_scale)
    back = beam_gradient(beams, found.grad_signal)
    rate_scale = (found.own / (1 + found.own)).mean(-1, keepdim=True) + 1e-30
    amplitudes = beams.amplitudes[..., 0, :]
    grad_log_powers = 0.5 * back.grad_amplitudes[..., 0, :] * amplitudes
    grad_log_shares = grad_log_powers - amplitudes.square() * grad_log_powers.sum(-1, keepdim=True)
    local = memory.channels.phasor_gradient(memory.theta, back.grad_effective)
    strength = local.abs()
    directions = [
        _WEIGHT_STRIDE * (back.grad_log_weights[..., 0] / rate_scale).tanh(),
        _SHARE_STRIDE * (grad_log_shares / rate_scale).tanh(),
        local.imag / nonzero(strength + _FLOOR * strength.mean(-1, keepdim=True)),
    ]
    velocity = stride * torch.cat(directions, -1) + momentum * ascent.velocity

    moves, turns = velocity.tensor_split([sizes.rows + sizes.users], -1)
    theta = memory.theta * torch.complex(turns.cos(), turns.sin()).to(memory.theta.dtype)
    ascent = Ascent(ascent.variables + moves, velocity, rate_scale, ascent.made + 1)
    return _iterate(problem, memory.channels, memory.smoothing, theta, ascent)


def schedule(sizes: JointSizes, made: int) -> tuple[float, float]:
    """Return the stride after `made` steps, and the temperature of the worst Eve and least user.

    A fixed stride would oscillate around a tie as the temperature falls, so it falls too.
    """
    warmth, full_strides = (3.5, 4) if sizes.least else (1.6, 10)
    stride = min(1.0, full_strides / (1 + made)) if sizes.least or sizes.worst else 1.0
    return stride, warmth / (2 + made)


def check_layers_fit(problem: Problem, taped: int) -> None:
    """Refuse so many users that one layer, and the tapes of `taped` more, cannot be held."""
    check_pairs_fit(problem, problem.users, tables=_TABLES * (1 + taped))


def _memory_for(problem: Problem, current: Iterate) -> GradientMemory:
    """Return the last layer's memory, brought up to date if anything has changed, or a new one."""
    memory = current.memory
    if isinstance(memory, GradientMemory) and memory.problem is problem:
        return memory if memory.theta is current.theta else memory.at(current.theta).memory
    check_one_antenna_each(problem, "GradientLayer")
    masked = mask_invalid(problem)[0]
    if isinstance(memory, GradientMemory):
        objective = Objective.of(problem, JointSizes.of(problem, streams=1))
        return _iterate(masked, scale(masked), objective, current.theta, memory.ascent).memory
    log_shares = log_shares_of(masked, current.precoder)
    return with_default_beams(masked, scale(masked), current.theta, log_shares).memory


def _iterate(
    problem: Problem, channels: ScaledChannels, objective: Objective, theta: Tensor, ascent: Ascent
) -> Iterate:
    """Form the beams that the variables give for these phases, and return their iterate."""
    log_weights, log_shares = ascent.variables.tensor_split([objective.sizes.rows], -1)
    amplitudes = (0.5 * log_shares.log_softmax(-1)).exp()
    beams = one_beam_each(channels.effective(theta), log_weights.exp(), amplitudes)
    precoder = in_root_watts(problem, at_full_power(beams))
    memory = GradientMemory(problem, channels, objective, theta, precoder, beams, ascent)
    return Iterate(theta, precoder, None, memory)
