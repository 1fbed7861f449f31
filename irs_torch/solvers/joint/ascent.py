"""L-BFGS on the whole design, in the stop loop that all torch methods share."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...layers.beamformer import Beam
from ...layers.channels import ScaledChannels
from ...layers.curvature import Curvature, turn
from ...layers.linalg import inner, norm, normalise
from ...outcome import Design, Outcome, Start, StopRule
from ...problem import Problem
from ...tuning import MAX_TURN, PATIENCE
from ..lbfgs import Lbfgs, choose
from ..loop import Iterate, iterate_until_stopped
from .first_design import first_design
from .objective import Evaluation, Shape, as_slope, curvature, evaluate, gradients
from .streams import orthogonal_streams

# The worst Eve is smoothed at a temperature, in bits, that falls when gains are small beside it.
FIRST_TEMPERATURE, LAST_TEMPERATURE, _COOLING, _SMALL_BESIDE = 0.25, 0.002, 0.2, 0.003
_REFIT_INTERVAL = 3
_BITS = 1 / math.log(2)


_ONE_BEAM = Design()


def run(
    problem: Problem, start: Start, rule: StopRule, design: Design = _ONE_BEAM,
    free: Tensor | bool = True, first: Tensor | None = None,
) -> Outcome:  # fmt: skip
    """`free` says which phases may move, and `first` is a ``[V, Z]`` to begin with."""
    shape = Shape(problem.bob_antennas, problem.eves, design.streams, problem.leakage == "worst")
    ascent = _Ascent(shape, design.artificial_noise, free, first)

    def finish(masked: Problem, valid: Tensor, theta: Tensor, x: Tensor, *rest: Any) -> Outcome:
        x = x.unflatten(1, (problem.antennas, -1))
        precoder, noise = orthogonal_streams(x[..., : design.streams]), x[..., design.streams :]
        return Outcome.of_precoder(
            masked, valid, theta, precoder, noise if design.artificial_noise else None, *rest
        )

    return iterate_until_stopped(ascent, problem, start, rule, finish)


def run_fixed_phases(problem: Problem, start: Start, rule: StopRule, design: Design) -> Outcome:
    return run(problem, start, rule, design, free=False)


class _Point(NamedTuple):
    x: Tensor
    theta: Tensor
    smoothed: Tensor
    objective: Tensor
    slope: Tensor


class _Memory(NamedTuple):
    point: _Point
    lbfgs: Lbfgs
    model: Curvature
    temperature: Tensor  # in nats, (B, 1)
    cooled: Tensor  # whether `point` was scored at an earlier temperature, (B,)
    free: Tensor
    made: int


class _Ascent:
    """One iteration tries one step, and keeps it only if the smoothed objective rises."""

    patience = PATIENCE

    def __init__(
        self, shape: Shape, artificial_noise: bool, free: Tensor | bool, first: Tensor | None
    ) -> None:
        self.shape, self.artificial_noise, self.free, self.first = (
            shape,
            artificial_noise,
            free,
            first,
        )
        self.smoothing = shape.worst and shape.eves > 1

    def begin(self, channels: ScaledChannels, theta: Tensor) -> Iterate:
        x = first_design(channels.effective(theta), self.shape, self.artificial_noise)
        if self.first is not None:
            given = self.first.to(x.dtype).nan_to_num(0, 0, 0)
            x = given.where(norm(given.flatten(1))[..., None] > 0, x)
        free = torch.ones_like(theta.real, dtype=torch.float64) * self.free
        free = torch.nn.functional.pad(free, (2 * x.shape[1:].numel() + 1, 0), value=1)
        temperature = torch.full_like(free[:, :1], FIRST_TEMPERATURE / _BITS)
        point, found, local, movable = self._score(channels, x, theta, temperature, free)
        model = curvature(found, x, local, temperature, movable, self.shape)
        cooled = torch.zeros_like(point.smoothed, dtype=torch.bool)
        return _iterate(
            _Memory(point, Lbfgs.fresh(point.slope), model, temperature, cooled, free, 0)
        )

    def advance(self, channels: ScaledChannels, iterate: Iterate) -> tuple[Iterate, Tensor]:
        point, lbfgs, model, temperature, cooled, free, made = iterate.memory
        step = lbfgs.propose(point.slope, model.solve, MAX_TURN) * ~cooled[:, None]
        x, theta = _moved(point, step)
        trial, found, local, movable = self._score(channels, x, theta, temperature, free)
        gain = trial.smoothed - point.smoothed
        accepted = (gain > 0) | cooled
        if (made + 1) % _REFIT_INTERVAL == 0:
            model = choose(
                accepted, curvature(found, x, local, temperature, movable, self.shape), model
            )
        lbfgs = lbfgs.learn(step, point.slope - trial.slope, accepted, model.solve)
        # A rejected step is judged by what it promised, so it is not taken for convergence.
        progress = gain.where(accepted, inner(step, point.slope)[:, 0].abs())
        if self.smoothing:
            warm = temperature[:, 0] > 1.01 * LAST_TEMPERATURE / _BITS
            settled = warm & ~cooled & (progress < _SMALL_BESIDE * temperature[:, 0])
            progress, cooled = progress.masked_fill(warm | cooled, math.inf), settled
            temperature = (temperature * _COOLING).where(settled[:, None], temperature)
        kept = choose(accepted, trial, point)
        return _iterate(
            _Memory(kept, lbfgs, model, temperature, cooled, free, made + 1)
        ), progress * _BITS

    def _score(
        self, channels: ScaledChannels, x: Tensor, theta: Tensor, temperature: Tensor, free: Tensor
    ) -> tuple[_Point, Evaluation, Tensor, Tensor]:
        """The point, its evaluation, the gradient along the phasors, and what may move from it."""
        found = evaluate(channels, x, theta, temperature, self.shape)
        bob = gradients(found, found.bob, torch.ones_like(temperature))
        on_x, local = (
            ours - hers
            for ours, hers in zip(bob, gradients(found, found.eves, found.shares), strict=True)
        )
        slope, power = as_slope(x, on_x, local.imag)[:, 0], 2 * x.shape[1:].numel()
        # Less than full power can pay against several Eves. At a negative rate it would end in
        # silence, where later phases might have made the rate positive.
        reduced = (norm(x.flatten(1))[:, 0] < 1 - 1e-9) | (slope[:, power] < 0)
        movable = free.clone()
        movable[:, power] = reduced & (found.objective > 0) & (self.shape.eves > 1)
        return (
            _Point(x, theta, found.smoothed, found.objective, slope * movable),
            found,
            local[:, 0],
            movable,
        )


def _moved(point: _Point, step: Tensor) -> tuple[Tensor, Tensor]:
    flat = point.x.flatten(1)
    along, log_norm, angles = step.split([2 * flat.shape[1], 1, point.theta.shape[1]], 1)
    length = norm(flat)
    direction = normalise(flat / length + torch.complex(along[:, 0::2], along[:, 1::2]))
    x = direction * (length * log_norm.exp()).clamp_max(1)
    turned = turn(point.theta, angles.to(point.theta.real.dtype))
    return x.view_as(point.x), turned.where(angles != 0, point.theta)


def _iterate(memory: _Memory) -> Iterate:
    point = memory.point
    return Iterate(
        point.theta, Beam(point.x.flatten(1), point.objective, point.objective * _BITS), memory
    )
