"""`GradientLayer`: one step for several users or Eves."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.batches import mask_invalid
from ..model.joint_sizes import JointSizes
from ..model.problem import Problem
from ..model.rate import check_pairs_fit, energy
from .channels import ScaledChannels, scale
from .damping import Response, damped_turns
from .gradient_rule import LEAST_SCALE, MOMENTUM, Rule
from .iterate import Iterate, SteppedLayer, Steps, at_unit_power, in_root_watts
from .linalg import nonzero
from .precoder import BeamGradient, Beams, beam_gradient
from .precoder_layer import at_full_power, check_one_antenna_each, one_beam_each
from .rates import Objective

_LEAST_SHARE = 1e-20
_TABLES = 6  # of every listener and beam, that a layer holds at the least


class GradientLayer(SteppedLayer):
    """One damped gradient step with momentum, for any users of one antenna and any Eves.

    It moves the phases, and the logarithms of `PrecoderLayer`'s row weights and shares. The step in
    the phases is held back where it would spoil a null. The weights and shares pass in `memory`
    from one such layer to the next.

    After a layer of another class, it keeps each user's share of the power, forms its own beams,
    and drops any artificial noise.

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
        return ascend(True, self.steps, problem, current)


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
    problem: Problem, channels: ScaledChannels, theta: Tensor, variables: Tensor | None = None
) -> Iterate:
    """Return the iterate from which the layers begin, with `PrecoderLayer`'s beams.

    Those are its default ones, unless the log weights and log shares are given as `variables`.
    """
    sizes, one = JointSizes.of(problem, streams=1), torch.ones_like(channels.gain)
    if variables is None:
        even = one.expand(*one.shape[:-1], sizes.users) * -math.log(sizes.users)
        variables = first_variables(sizes, even)
    velocity = one.new_zeros(*one.shape[:-1], sizes.rows + sizes.users + sizes.elements)
    ascent = Ascent(variables, velocity, one, 0)
    return _iterate(problem, channels, Objective.of(problem, sizes), theta, ascent)


def first_variables(sizes: JointSizes, log_shares: Tensor) -> Tensor:
    """Return the variables for these shares. A user's weight is their share, and Eve's the mean."""
    eves = log_shares.new_full((*log_shares.shape[:-1], sizes.rows - sizes.users), 1 / sizes.users)
    return torch.cat([log_shares, eves.log(), log_shares], -1)


def variables_of(problem: Problem, precoder: Tensor) -> Tensor:
    """Return the variables that keep each user's share of the power that `precoder` sends."""
    powers = energy(at_unit_power(problem, precoder).mT).unflatten(-1, (problem.users, -1))
    log_shares = (powers.sum(-1) + _LEAST_SHARE).log().log_softmax(-1)
    return first_variables(JointSizes.of(problem, streams=1), log_shares)


def ascend(damped: bool, steps: Steps | None, problem: Problem, current: Iterate) -> Iterate:
    """Take one step along the gradient, which is written out so that inference needs no tape."""
    memory = _memory_for(problem, current)
    beams, ascent, sizes = memory.beams, memory.ascent, memory.smoothing.sizes
    rule, signal = Rule.of(sizes, damped), beams.signal
    stride: Tensor | float = rule.stride(ascent.made)
    momentum: Tensor | float = MOMENTUM
    if steps is not None:
        stride, momentum = stride * steps.log_stride.exp(), momentum + steps.momentum

    last_scale = ascent.rate_scale
    if damped and ascent.made == 0 and (sizes.least or sizes.worst):
        last_scale = _rate_scale(rule, memory.smoothing.evaluate(signal, last_scale).own)
    found = memory.smoothing.evaluate(signal, rule.temperature(ascent.made) * last_scale)
    back, rate_scale = beam_gradient(beams, found.grad_signal), _rate_scale(rule, found.own)
    last_moves, last_turns = ascent.velocity.tensor_split([sizes.rows + sizes.users], -1)
    if ascent.made == 0:
        eves = last_moves.new_full((sizes.rows - sizes.users,), rule.eve_move)
        last_moves = pad(eves, (sizes.users, sizes.users))
    moves = stride * _beam_directions(rule, beams, back, rate_scale) + momentum * last_moves

    local = memory.channels.phasor_gradient(memory.theta, back.grad_effective)
    strength = local.abs()
    diagonal = nonzero(strength + rule.floor * strength.mean(-1, keepdim=True))
    pull = stride * (rule.angle_stride * local.imag) + momentum * diagonal * last_turns
    if damped:
        weights = rule.damping * (-memory.smoothing.power_slopes(signal, found)).clamp_min(0)
        response = Response.of(memory.channels, memory.theta, beams)
        turns = damped_turns(response, weights, diagonal, pull)
    else:
        turns = pull / diagonal

    theta = memory.theta * torch.complex(turns.cos(), turns.sin()).to(memory.theta.dtype)
    velocity = torch.cat([moves, turns], -1)
    ascent = Ascent(ascent.variables + moves, velocity, rate_scale, ascent.made + 1)
    return _iterate(problem, memory.channels, memory.smoothing, theta, ascent)


def _rate_scale(rule: Rule, own: Tensor) -> Tensor:
    """Return about 1, or where the users' `own` rates are small, a number of their size."""
    sizes = own / (1 + own) + LEAST_SCALE
    if rule.harmonic:
        return sizes.reciprocal().mean(-1, keepdim=True).reciprocal()
    return sizes.mean(-1, keepdim=True)


def _beam_directions(rule: Rule, beams: Beams, back: BeamGradient, rate_scale: Tensor) -> Tensor:
    """Return the bounded steps of the log weights, and then of the log shares."""
    amplitudes = beams.amplitudes[..., 0, :]
    grad_log_powers = 0.5 * back.grad_amplitudes[..., 0, :] * amplitudes
    grad_log_shares = grad_log_powers - amplitudes.square() * grad_log_powers.sum(-1, keepdim=True)
    directions = [
        rule.weight_stride * (back.grad_log_weights[..., 0] / rate_scale).tanh(),
        rule.share_stride * (grad_log_shares / rate_scale).tanh(),
    ]
    return torch.cat(directions, -1)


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
    variables = variables_of(masked, current.precoder)
    return with_default_beams(masked, scale(masked), current.theta, variables).memory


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
