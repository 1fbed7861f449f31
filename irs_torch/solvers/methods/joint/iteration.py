"""One run of the joint method in torch: L-BFGS on the beams' parameters and the angles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....common.joint_tuning import JOINT_MEMORY, MAX_STEP
from ....common.tuning import PATIENCE
from ....init.starts import prepare
from ....layers.channels import ScaledChannels
from ....layers.curvature import Curvature, turn
from ....layers.linalg import inner, norm
from ....layers.precoder import Beams, beam_gradient
from ....layers.rates import Objective
from ....model.joint_sizes import JointSizes
from ....model.outcome import JointStart, Outcome, StopRule
from ....model.problem import Problem
from ....model.rate import energy
from ...shared.lbfgs import Lbfgs
from ...shared.loop import Step, iterate_until_stopped
from .curvature import inverse_curvatures
from .parameters import BeamParameters
from .smoothing import Smoothing
from .streams import orthogonal_streams

_BITS = 1 / math.log(2)


def run_in_torch(problem: Problem, start: JointStart, sizes: JointSizes, rule: StopRule) -> Outcome:
    """Run L-BFGS from one start until each sample stops, and return the scored beams and phases."""
    masked, valid, channels, theta = prepare(problem, start.theta)
    iteration = _JointIteration(Objective.of(problem, sizes), start.held_steps, start.least_noise)
    parameters = start.parameters.expand(len(theta), -1).nan_to_num(0, 0, 0)
    state = iteration.begin(channels, theta, parameters, start.free)
    ((theta, parameters), iterations, running), history = iterate_until_stopped(
        iteration.advance, channels, state, valid, rule, PATIENCE
    )
    sent = BeamParameters.unpacked(parameters, sizes).beams(channels.effective(theta)).sent
    precoder, jamming = sent.tensor_split([sizes.users * sizes.streams], -1)
    each = precoder.unflatten(2, (sizes.users, sizes.streams)).transpose(1, 2)
    each = orthogonal_streams(each.flatten(0, 1)).reshape(each.shape)
    return Outcome.of(
        masked,
        valid,
        theta,
        each.transpose(1, 2).flatten(2),
        jamming if jamming.shape[-1] else None,
        iterations=iterations,
        converged=~running,
        history=history,
    )


class _Iterate(NamedTuple):
    """A point of a run, with the objective, its gradient and the preconditioner there."""

    theta: Tensor
    parameters: Tensor
    value: Tensor  # the smoothed objective, in nats and for weights of mean 1
    objective: Tensor  # the true one, in bits
    own_rate: Tensor  # the objective if no Eve listened, in nats and for weights of mean 1
    gradient: Tensor
    curvature: Curvature


class _State(NamedTuple):
    point: _Iterate
    lbfgs: Lbfgs
    smoothing: Smoothing
    rescored: Tensor  # where the next step only evaluates `point` again, as its rules changed, (B,)
    free: Tensor  # 0 for an angle that must not move, and else 1
    made: int  # the steps so far

    @property
    def objective(self) -> Tensor:
        return self.point.objective

    @property
    def answer(self) -> tuple[Tensor, Tensor]:
        return self.point.theta, self.point.parameters


class _JointIteration(NamedTuple):
    """The steps of one run. `held_steps` and `least_noise` are as in `JointStart`."""

    objective: Objective
    held_steps: int
    least_noise: float

    def begin(
        self, channels: ScaledChannels, theta: Tensor, parameters: Tensor, free: Tensor | bool
    ) -> _State:
        free = torch.ones_like(theta.real, dtype=torch.float64) * free
        smoothing = Smoothing.first(free[:, 0])
        point = self._score(channels, theta, parameters, smoothing.temperature, free, made=0)
        rescored = torch.full_like(point.value, self.held_steps == 1, dtype=torch.bool)
        if self.objective.sizes.worst or self.objective.sizes.least:
            smoothing, retuned, _ = smoothing.following(*self._rates(point), math.inf)
            rescored = rescored | retuned
        return _State(
            point=point,
            lbfgs=Lbfgs.fresh(point, JOINT_MEMORY),
            smoothing=smoothing,
            rescored=rescored,
            free=free,
            made=0,
        )

    def advance(self, channels: ScaledChannels, state: _State) -> Step[_State]:
        """Try one step, and return the next state, the progress in bits, and which runs give up.

        The progress is infinite while the power shares are held or the temperature may still fall,
        so that the run cannot stop then.
        """
        sizes, smoothing, made = self.objective.sizes, state.smoothing, state.made + 1
        temperature = smoothing.temperature

        def try_step(step: Tensor) -> _Iterate:
            theta, parameters = _moved(state.point, step, sizes)
            return self._score(channels, theta, parameters, temperature, state.free, made)

        point, lbfgs, result = state.lbfgs.step(state.point, try_step, MAX_STEP, state.rescored)
        progress = result.progress()
        unfinished = state.rescored | (made < self.held_steps)
        retuned = torch.zeros_like(unfinished)
        if sizes.worst or sizes.least:
            gain = progress.masked_fill(unfinished, math.inf)
            smoothing, retuned, warm = smoothing.following(*self._rates(point), gain)
            unfinished = unfinished | warm | retuned
        moved = state._replace(
            point=point,
            lbfgs=lbfgs,
            smoothing=smoothing,
            rescored=retuned | (made == self.held_steps - 1),
            made=made,
        )
        bits = (progress * (_BITS * self.objective.mean_weight)).masked_fill(unfinished, math.inf)
        if not self.least_noise:
            return moved, bits, None
        amplitudes = BeamParameters.unpacked(point.parameters, sizes).amplitudes
        gives_up = energy(amplitudes[:, sizes.users * sizes.streams :]) < self.least_noise
        return moved, bits.masked_fill(gives_up, 0), gives_up

    def _rates(self, point: _Iterate) -> tuple[Tensor, Tensor]:
        """Return the objective without Eves and with them, in bits and for weights of mean 1."""
        return point.own_rate * _BITS, point.objective / self.objective.mean_weight

    def _score(
        self,
        channels: ScaledChannels,
        theta: Tensor,
        packed: Tensor,
        temperature: Tensor,
        free: Tensor,
        made: int,
    ) -> _Iterate:
        """Evaluate the objective, its gradient and the preconditioner at step number `made`.

        The gradient and the preconditioner are zero for whatever may not move at that step.
        """
        objective, sizes = self.objective, self.objective.sizes
        parameters, temperature = BeamParameters.unpacked(packed, sizes), temperature[:, None]
        beams = parameters.beams(channels.effective(theta))
        found = objective.evaluate(beams.signal, temperature)
        value = objective.true_value(found)
        grad_beams, grad_effective = _parameter_gradient(parameters, beams, found.grad_signal)
        local = channels.phasor_gradient(theta, grad_effective)

        # Less than full power can pay with several Eves or users. At a negative rate it would end
        # in silence, where later phases might have made the rate positive.
        may_fall = (value[:, None] > 0) & (sizes.users * sizes.eves > 1)
        norm_is_free = may_fall.where(grad_beams.log_norm < 0, parameters.log_norm < -1e-9)
        roots_are_free = torch.full_like(parameters.roots, made >= self.held_steps)
        movable = torch.cat([roots_are_free, norm_is_free], 1)
        movable = pad(movable, (sizes.rows, 2 * sizes.rows * sizes.columns), value=1)
        movable = torch.cat([movable, free], 1)
        diagonal = inverse_curvatures(objective, beams, found, local) * movable
        return _Iterate(
            theta=theta,
            parameters=packed,
            value=objective.smoothed_value(found, temperature),
            objective=value * (_BITS * objective.mean_weight),
            own_rate=objective.own_value(found),
            gradient=torch.cat([grad_beams.packed(), local.imag], 1) * movable,
            curvature=Curvature.diagonal(diagonal),
        )


def _parameter_gradient(
    parameters: BeamParameters, beams: Beams, grad_signal: Tensor
) -> tuple[BeamParameters, Tensor]:
    """Return the gradient in the parameters, and the gradient in H."""
    back = beam_gradient(beams, grad_signal)
    grad_amplitudes, length = back.grad_amplitudes[:, 0], norm(parameters.roots)
    radial = inner(grad_amplitudes, beams.amplitudes[:, 0])
    tangent = grad_amplitudes * parameters.log_norm.exp() - parameters.roots * (radial / length)
    grad_parameters = BeamParameters(
        log_weights=back.grad_log_weights[..., 0],
        roots=tangent / length,
        log_norm=radial,
        mix=back.grad_scaled_mix * beams.scales,
    )
    return grad_parameters, back.grad_effective


def _moved(point: _Iterate, step: Tensor, sizes: JointSizes) -> tuple[Tensor, Tensor]:
    """Return the phases and the packed parameters after a step, within the power limit."""
    along, angles = step.tensor_split([sizes.parameters], 1)
    parameters = point.parameters + along
    parameters[:, sizes.rows + sizes.columns].clamp_max_(0)  # the log norm
    turned = turn(point.theta, angles.to(point.theta.real.dtype))
    return turned.where(angles != 0, point.theta), parameters
