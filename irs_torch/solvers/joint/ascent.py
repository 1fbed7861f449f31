"""L-BFGS on the whole design, in the stop loop that all torch methods share."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tuning import MAX_TURN, PATIENCE
from ...layers.channels import ScaledChannels
from ...layers.curvature import Curvature, turn
from ...layers.linalg import norm, normalise
from ...model.outcome import Start
from ...model.problem import Problem
from ...model.solution import Solution
from ..lbfgs import Lbfgs
from ..loop import Iteration, Step
from ..options import Options
from .first_beams import first_beams
from .objective import Shape, as_slope, curvature, evaluate, gradients
from .streams import orthogonal_streams

# The worst Eve is smoothed at a temperature, in bits, that falls when gains are small beside it.
FIRST_TEMPERATURE, LAST_TEMPERATURE, _COOLING, _SMALL_BESIDE = 0.25, 0.002, 0.2, 0.003
_REFIT_INTERVAL = 3
_BITS = 1 / math.log(2)


def run(problem: Problem, start: Start, options: Options) -> Solution:
    return Ascent(problem, options).solution(start)


def run_fixed_phases(problem: Problem, start: Start, options: Options) -> Solution:
    return Ascent(problem, options, free=False).solution(start)


class _Point(NamedTuple):
    x: Tensor
    theta: Tensor
    value: Tensor  # the smoothed objective, in nats like the true one
    objective: Tensor
    slope: Tensor
    curvature: Curvature


class _State(NamedTuple):
    point: _Point
    lbfgs: Lbfgs
    temperature: Tensor  # in nats, (B, 1)
    cooled: Tensor  # whether `point` was scored at an earlier temperature, (B,)
    free: Tensor
    made: int

    @property
    def objective(self) -> Tensor:
        return self.point.objective * _BITS

    @property
    def answer(self) -> tuple[Tensor, Tensor]:
        return self.point.theta, self.point.x


class Ascent(Iteration[_State]):
    """`free` says which phases may move, and `initial` is a ``[V, Z]`` to begin with."""

    patience = PATIENCE

    def __init__(
        self, problem: Problem, options: Options, free: Tensor | bool = True,
        initial: Tensor | None = None,
    ) -> None:  # fmt: skip
        super().__init__(problem, options)
        streams, worst = options.streams_for(problem), problem.leakage == "worst"
        self.shape = Shape(problem.bob_antennas, problem.eves, streams, worst)
        self.free, self.initial = free, initial

    def solution(self, start: Start) -> Solution:
        return self.outcome(start).solution(with_precoder=True)

    def split(self, beams: Tensor) -> tuple[Tensor, Tensor | None]:
        precoder, noise = beams.tensor_split([self.shape.streams], -1)
        return orthogonal_streams(precoder), noise if self.options.artificial_noise else None

    def begin(self, channels: ScaledChannels, theta: Tensor) -> _State:
        x = first_beams(channels.effective(theta), self.shape, self.options.artificial_noise)
        if self.initial is not None:
            given = self.initial.to(x.dtype).nan_to_num(0, 0, 0)
            x = given.where(norm(given.flatten(1))[..., None] > 0, x)
        free = torch.ones_like(theta.real, dtype=torch.float64) * self.free
        free = torch.nn.functional.pad(free, (2 * x.shape[1:].numel() + 1, 0), value=1)
        temperature = torch.full_like(free[:, :1], FIRST_TEMPERATURE / _BITS)
        point = self._score(channels, x, theta, temperature, free, None)
        cooled = torch.zeros_like(point.value, dtype=torch.bool)
        return _State(point, Lbfgs.fresh(point), temperature, cooled, free, 0)

    def advance(self, channels: ScaledChannels, state: _State) -> Step[_State]:
        point, lbfgs, temperature, cooled, free, made = state
        model = point.curvature if (made + 1) % _REFIT_INTERVAL else None
        point, lbfgs, verdict = lbfgs.climb(
            point,
            lambda step: self._score(
                channels, *_moved(state.point, step), temperature, free, model
            ),
            MAX_TURN,
            rescored=cooled,
        )
        progress = verdict.progress()
        if self.shape.worst and self.shape.eves > 1:
            warm = temperature[:, 0] > 1.01 * LAST_TEMPERATURE / _BITS
            settled = warm & ~cooled & (progress < _SMALL_BESIDE * temperature[:, 0])
            progress, cooled = progress.masked_fill(warm | cooled, math.inf), settled
            temperature = (temperature * _COOLING).where(settled[:, None], temperature)
        return _State(point, lbfgs, temperature, cooled, free, made + 1), progress * _BITS, None

    def _score(
        self, channels: ScaledChannels, x: Tensor, theta: Tensor, temperature: Tensor, free: Tensor,
        model: Curvature | None,
    ) -> _Point:  # fmt: skip
        """Without a `model` of the curvature, it fits one."""
        found = evaluate(channels, x, theta, temperature, self.shape)
        bob = gradients(found, found.bob, torch.ones_like(temperature))
        eves = gradients(found, found.eves, found.shares)
        on_x, local = bob[0] - eves[0], bob[1] - eves[1]
        slope, power = as_slope(x, on_x, local.imag)[:, 0], 2 * x.shape[1:].numel()
        # Less than full power can pay against several Eves. At a negative rate it would end in
        # silence, where later phases might have made the rate positive.
        reduced = (norm(x.flatten(1))[:, 0] < 1 - 1e-9) | (slope[:, power] < 0)
        movable = free.clone()
        movable[:, power] = reduced & (found.objective > 0) & (self.shape.eves > 1)
        model = model or curvature(found, x, local[:, 0], temperature, movable, self.shape)
        return _Point(x, theta, found.smoothed, found.objective, slope * movable, model)


def _moved(point: _Point, step: Tensor) -> tuple[Tensor, Tensor]:
    flat = point.x.flatten(1)
    along, log_norm, angles = step.split([2 * flat.shape[1], 1, point.theta.shape[1]], 1)
    length = norm(flat)
    direction = normalise(flat / length + torch.complex(along[:, 0::2], along[:, 1::2]))
    x = direction * (length * log_norm.exp()).clamp_max(1)
    turned = turn(point.theta, angles.to(point.theta.real.dtype))
    return x.view_as(point.x), turned.where(angles != 0, point.theta)
