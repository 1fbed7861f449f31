"""The layers for several users or Eves: gradient steps with momentum, in plain torch.

They move the angles, the logarithms of `PrecoderLayer`'s row weights, and those of its shares.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...init.starts import prepare
from ...layers.channels import ScaledChannels
from ...layers.linalg import nonzero
from ...layers.precoder import Beams, beam_gradient
from ...layers.precoder_layer import at_full_power, one_beam_each
from ...layers.rates import Objective
from ...model.joint_sizes import JointSizes
from ...model.outcome import Outcome, Start
from ...model.problem import Problem
from ...model.rate import check_pairs_fit
from ...model.solution import Solution
from .steps import Steps

_WEIGHT_STRIDE, _SHARE_STRIDE, _ANGLE_STRIDE, _MOMENTUM = 0.7, 0.6, 1.0, 0.5
_FLOOR = 0.2  # of a phasor's gradient, as a share of their mean modulus
_TABLES = 6  # of every listener and beam, that a layer holds at the least


class _Rule(NamedTuple):
    """Of one layer."""

    stride: Tensor | float
    momentum: Tensor | float
    temperature: float  # of the worst Eve and the least user, in nats


def _rules(sizes: JointSizes, steps: Steps | None, depth: int) -> Iterator[_Rule]:
    """A fixed stride would oscillate around a tie as the temperature falls, so it falls too."""
    warmth, full_strides = (3.5, 4) if sizes.least else (1.6, 10)
    for number in range(depth):
        stride = min(1.0, full_strides / (1 + number)) if sizes.least or sizes.worst else 1.0
        rule = _Rule(stride, _MOMENTUM, warmth / (2 + number))
        if steps is not None:
            trained = stride * steps.log_stride[number].exp(), _MOMENTUM + steps.momentum[number]
            rule = _Rule(*trained, rule.temperature)
        yield rule


class _Iterate(NamedTuple):
    variables: Tensor  # the log weights, the log shares and the turns from the start, end to end
    velocity: Tensor  # the last step
    rate_scale: Tensor  # about 1, but in proportion to the rates where those are small


class _Layers(NamedTuple):
    channels: ScaledChannels
    start: Tensor
    objective: Objective

    def beams(self, variables: Tensor) -> tuple[Tensor, Beams]:
        sizes = self.objective.sizes
        log_weights, log_shares, turns = variables.split(
            [sizes.rows, sizes.users, sizes.elements], -1
        )
        theta = self.start * torch.complex(turns.cos(), turns.sin()).to(self.start.dtype)
        amplitudes = (0.5 * log_shares.log_softmax(-1)).exp()
        return theta, one_beam_each(self.channels.effective(theta), log_weights.exp(), amplitudes)

    def step(self, rule: _Rule, history: bool, point: _Iterate) -> tuple[_Iterate, Tensor | None]:
        """Also gives the objective before the step, in bits, if the `history` is wanted."""
        theta, beams = self.beams(point.variables)
        found = self.objective.evaluate(beams.signal, rule.temperature * point.rate_scale)
        back = beam_gradient(beams, found.grad_signal)
        rate_scale = (found.own / (1 + found.own)).mean(-1, keepdim=True) + 1e-30

        amplitudes = beams.amplitudes[..., 0, :]
        grad_log_powers = 0.5 * back.grad_amplitudes[..., 0, :] * amplitudes
        grad_log_shares = grad_log_powers - amplitudes.square() * grad_log_powers.sum(
            -1, keepdim=True
        )
        local = self.channels.phasor_gradient(theta, back.grad_effective)
        strength = local.abs()
        directions = [
            _WEIGHT_STRIDE * (back.grad_log_weights[..., 0] / rate_scale).tanh(),
            _SHARE_STRIDE * (grad_log_shares / rate_scale).tanh(),
            _ANGLE_STRIDE
            * local.imag
            / nonzero(strength + _FLOOR * strength.mean(-1, keepdim=True)),
        ]
        velocity = rule.stride * torch.cat(directions, -1) + rule.momentum * point.velocity
        moved = _Iterate(point.variables + velocity, velocity, rate_scale)
        if not history:
            return moved, None
        bits = self.objective.mean_weight / math.log(2)
        return moved, bits * self.objective.true_value(found)


def _is_trained(problem: Problem, start: Start, steps: Steps | None) -> bool:
    given = [*problem.tensors, *(steps or ()), *([start] if isinstance(start, Tensor) else ())]
    return any(each.requires_grad for each in given)


def run_layers(
    problem: Problem,
    start: Start,
    steps: Steps | None,
    depth: int,
    *,
    history: bool,
    checkpointing: bool,
) -> Solution:
    taped = torch.is_grad_enabled() and not checkpointing and _is_trained(problem, start, steps)
    check_pairs_fit(problem, problem.users, tables=_TABLES * (1 + depth if taped else 1))
    masked, valid, channels, theta = prepare(problem, start)
    sizes = JointSizes.of(problem, streams=1)
    layers = _Layers(channels, theta, Objective.of(problem, sizes))
    one = torch.ones_like(channels.gain)
    variables = torch.nn.functional.pad(
        (one * -math.log(sizes.users)).expand(*valid.shape, sizes.rows),
        (0, sizes.users + sizes.elements),
    )
    point, objectives = _Iterate(variables, torch.zeros_like(variables), one), []
    for rule in _rules(sizes, steps, depth):
        layer = partial(layers.step, rule, history)
        if checkpointing and torch.is_grad_enabled():
            point, before = checkpoint(layer, point, use_reentrant=False, preserve_rng_state=False)
        else:
            point, before = layer(point)
        objectives.append(before)
    theta, beams = layers.beams(point.variables)
    return Outcome.of(
        masked,
        valid,
        theta,
        at_full_power(beams),
        iterations=torch.full_like(valid, depth, dtype=torch.int64),
        converged=torch.zeros_like(valid),
        # The last entry becomes the solution's own objective.
        history=torch.stack([*objectives, one[..., 0]], -1) if history else None,
    ).solution(with_precoder=True)
