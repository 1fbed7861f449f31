"""L-BFGS on the beams and the phases, in the stop loop that all torch methods share."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....common.joint_tuning import (
    COOLING,
    FIRST_TEMPERATURE,
    LAST_TEMPERATURE,
    REFIT_INTERVAL,
    SETTLED,
)
from ....common.tuning import MAX_TURN, PATIENCE
from ....layers.channels import ScaledChannels
from ....layers.curvature import Curvature, turn
from ....layers.linalg import norm, normalise
from ....model.joint_sizes import JointSizes
from ....model.outcome import Start
from ....model.problem import Problem
from ....model.solution import Solution
from ...shared.lbfgs import Lbfgs
from ...shared.loop import Iteration, Step
from ...shared.options import Options
from .curvature import fit_curvature
from .first_beams import first_beams
from .objective import as_gradient, evaluate, gradients
from .streams import orthogonal_streams

_BITS = 1 / math.log(2)


def run(
    problem: Problem,
    start: Start,
    options: Options,
    free: Tensor | bool = True,
    initial: Tensor | None = None,
) -> Solution:
    return (
        JointIteration(problem, options, free, initial).outcome(start).solution(with_precoder=True)
    )


class _Iterate(NamedTuple):
    x: Tensor
    theta: Tensor
    value: Tensor  # the smoothed objective, in nats and for weights of mean 1
    objective: Tensor  # the true one, in bits
    gradient: Tensor
    curvature: Curvature


class _State(NamedTuple):
    point: _Iterate
    lbfgs: Lbfgs
    temperature: Tensor  # in nats, (B, 1)
    cooled: Tensor  # whether `point` was scored at an earlier temperature, (B,)
    free: Tensor
    made: int

    @property
    def objective(self) -> Tensor:
        return self.point.objective

    @property
    def answer(self) -> tuple[Tensor, Tensor]:
        return self.point.theta, self.point.x


class JointIteration(Iteration[_State]):
    """`free` says which phases may move, and `initial` is a ``[V, Z]`` to begin with."""

    patience = PATIENCE

    def __init__(
        self,
        problem: Problem,
        options: Options,
        free: Tensor | bool = True,
        initial: Tensor | None = None,
    ) -> None:
        super().__init__(problem, options)
        self.sizes = JointSizes.of(problem, options.streams_for(problem), options.artificial_noise)
        self.free, self.initial = free, initial
        weights = problem.weights or (1.0,) * problem.users
        self.mean_weight = sum(weights) / problem.users
        self.weights = torch.tensor(weights, dtype=torch.float64, device=problem.device)
        self.weights /= self.mean_weight

    def split(self, beams: Tensor) -> tuple[Tensor, Tensor | None]:
        users, streams = self.sizes.users, self.sizes.streams
        precoder, noise = beams.tensor_split([users * streams], -1)
        each = precoder.unflatten(2, (users, streams)).transpose(1, 2)
        precoder = (
            orthogonal_streams(each.flatten(0, 1)).reshape(each.shape).transpose(1, 2).flatten(2)
        )
        return precoder, noise if self.options.artificial_noise else None

    def begin(self, channels: ScaledChannels, theta: Tensor) -> _State:
        x = first_beams(channels.effective(theta), self.sizes, self.options.artificial_noise)
        if self.initial is not None:
            given = self.initial.to(x.dtype).nan_to_num(0, 0, 0)
            x = given.where(norm(given.flatten(1))[..., None] > 0, x)
        free = torch.ones_like(theta.real, dtype=torch.float64) * self.free
        free = torch.nn.functional.pad(free, (2 * x.shape[1:].numel() + 1, 0), value=1)
        temperature = torch.full_like(free[:, :1], FIRST_TEMPERATURE / _BITS)
        point = self._score(channels, x, theta, temperature, free, None)
        cooled = torch.zeros_like(point.value, dtype=torch.bool)
        return _State(
            point=point,
            lbfgs=Lbfgs.fresh(point),
            temperature=temperature,
            cooled=cooled,
            free=free,
            made=0,
        )

    def advance(self, channels: ScaledChannels, state: _State) -> Step[_State]:
        point, lbfgs, temperature, cooled, free, made = state
        model = point.curvature if (made + 1) % REFIT_INTERVAL else None
        point, lbfgs, result = lbfgs.step(
            point,
            lambda step: self._score(
                channels, *_moved(state.point, step), temperature, free, model
            ),
            MAX_TURN,
            rescored=cooled,
        )
        progress = result.progress()
        if self.sizes.worst or self.sizes.least:
            warm = temperature[:, 0] > 1.01 * LAST_TEMPERATURE / _BITS
            settled = warm & ~cooled & (progress < SETTLED * temperature[:, 0])
            progress, cooled = progress.masked_fill(warm | cooled, math.inf), settled
            temperature = (temperature * COOLING).where(settled[:, None], temperature)
        return (
            _State(
                point=point,
                lbfgs=lbfgs,
                temperature=temperature,
                cooled=cooled,
                free=free,
                made=made + 1,
            ),
            progress * (_BITS * self.mean_weight),
            None,
        )

    def _score(
        self,
        channels: ScaledChannels,
        x: Tensor,
        theta: Tensor,
        temperature: Tensor,
        free: Tensor,
        model: Curvature | None,
    ) -> _Iterate:
        """Without a `model` of the curvature, it fits one."""
        sizes = self.sizes
        found = evaluate(channels, x, theta, temperature, sizes, self.weights)
        of_users = gradients(found, found.users, found.user_shares[..., None])
        of_eves = gradients(found, found.eves, found.eve_shares * found.user_shares[:, None])
        on_x, local = of_users[0] - of_eves[0], of_users[1] - of_eves[1]
        gradient, power = as_gradient(x, on_x, local.imag)[:, 0], 2 * x.shape[1:].numel()
        # Less than full power can pay with several Eves or users. At a negative rate it would end
        # in silence, where later phases might have made the rate positive.
        reduced = (norm(x.flatten(1))[:, 0] < 1 - 1e-9) | (gradient[:, power] < 0)
        movable = free.clone()
        movable[:, power] = reduced & (found.objective > 0) & (sizes.eves * sizes.users > 1)
        if model is None:
            model = fit_curvature(found, x, of_users[0], local[:, 0], temperature, movable, sizes)
        objective = found.objective * (_BITS * self.mean_weight)
        return _Iterate(
            x=x,
            theta=theta,
            value=found.smoothed,
            objective=objective,
            gradient=gradient * movable,
            curvature=model,
        )


def _moved(point: _Iterate, step: Tensor) -> tuple[Tensor, Tensor]:
    flat = point.x.flatten(1)
    along, log_norm, angles = step.split([2 * flat.shape[1], 1, point.theta.shape[1]], 1)
    length = norm(flat)
    direction = normalise(flat / length + torch.complex(along[:, 0::2], along[:, 1::2]))
    x = direction * (length * log_norm.exp()).clamp_max(1)
    turned = turn(point.theta, angles.to(point.theta.real.dtype))
    return x.view_as(point.x), turned.where(angles != 0, point.theta)
