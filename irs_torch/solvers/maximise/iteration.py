"""L-BFGS on the augmented Lagrangian, with a scale for each variable."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...layers.linalg import inner, nonzero, norm
from ...model.outcome import StopRule
from ..shared.lbfgs import Lbfgs
from ..shared.loop import Step, Stopped, choose, iterate_until_stopped
from .lagrangian import Lagrangian, Scales
from .task import Task, Values

_PAIRS, _PATIENCE = 12, 10
_HELD_STEPS, _ROUND_STEPS, _LATE_STEPS = 12, 30, 8
_FIRST_STEP, _GROWTH = 0.3, 3.0
_BALANCE_RATE, _WIDEST_BALANCE = 0.1, math.log(1e4)


class _Diagonal(NamedTuple):
    entries: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        return self.entries * gradient


class _Iterate(NamedTuple):
    x: Tensor
    values: Values
    value: Tensor  # the Lagrangian over `scale`, plus a constant
    gradient: Tensor
    curvature: _Diagonal


class _Anchor(NamedTuple):
    """Where the current round of the Lagrangian began."""

    x: Tensor
    slack: Tensor


class Answer(NamedTuple):
    x: Tensor
    multipliers: Tensor
    feasible: Tensor


class _State(NamedTuple):
    point: _Iterate
    lbfgs: Lbfgs
    lagrangian: Lagrangian
    anchor: _Anchor
    holding: Tensor | None  # the samples for which `Variable.held` still applies
    scale: Tensor  # of the objective, at the start
    balance: Tensor  # the logarithm of each variable's scale against the others', (B, variables)
    late_gain: Tensor
    rounding: float  # of the user's functions
    tol: float
    made: int

    @property
    def objective(self) -> Tensor:
        return self.point.values.objective

    @property
    def allowance(self) -> Tensor:
        return self.lagrangian.allowance(self.tol, self.rounding)

    @property
    def answer(self) -> Answer:
        slack = self.point.values.slack
        return Answer(
            self.point.x,
            self.lagrangian.multiplier_estimates(slack),
            (slack >= -self.allowance).all(1),
        )


class AugmentedLagrangian:
    """One run from one start. `probes` are random directions, which all samples share."""

    def __init__(self, task: Task, rule: StopRule, probes: Tensor) -> None:
        self.whole = self.task = task
        self.rule, self.probes = rule, probes

    def run(self, x: Tensor) -> tuple[Stopped, Tensor | None, Tensor]:
        """Where each sample stopped, its history, and whether its start was valid."""
        with torch.no_grad():
            found = self.task.values(x)
        dtypes = [each.dtype for each in found] + [each.dtype for each in self.task.blocks]
        rounding = max(torch.finfo(each).eps for each in dtypes)
        scales = Scales.at(self.task, x, Values(*(each.double() for each in found)), self.probes)
        lagrangian, scale = Lagrangian.fresh(scales), scales.objective
        holding = torch.ones_like(scale, dtype=torch.bool)
        point = self._score(x, 0, lagrangian, scale, holding)
        point, anchor = point._replace(curvature=_first_scales(point)), _Anchor(x, found.slack)
        balance = x.new_zeros(len(x), len(self.task.blocks))
        state = _State(
            point=point,
            lbfgs=Lbfgs.fresh(point),
            lagrangian=lagrangian,
            anchor=anchor,
            holding=holding,
            scale=scale,
            balance=balance,
            late_gain=torch.zeros_like(scale),
            rounding=rounding,
            tol=self.rule.tol,
            made=0,
        )
        self.samples, valid = torch.arange(len(x), device=x.device), _is_finite(point)
        found_so_far = iterate_until_stopped(
            self._advance, self.samples, state, valid, self.rule, _PATIENCE, torch.no_grad
        )
        return *found_so_far, valid

    def _advance(self, samples: Tensor, state: _State) -> Step[_State]:
        if samples is not self.samples:
            self.task, self.samples = self.whole.on(samples), samples
        state = self._between_rounds(state)
        cap = self.task.spreads(state.point.x).amax(1, keepdim=True)
        point, lbfgs, result = state.lbfgs.step(
            state.point, lambda step: self._try(state, step), cap, _PAIRS
        )
        progress = result.progress() * state.scale
        late_gain = state.late_gain * (1 - 1 / _LATE_STEPS) + progress.where(result.accepted, 0)
        state = state._replace(point=point, lbfgs=lbfgs, late_gain=late_gain, made=state.made + 1)
        state = self._rescaled(state, result.accepted)
        residuals = state.lagrangian.residuals_at(point.values.slack)
        unfinished = (residuals.abs() > state.allowance).any(1)
        if state.holding is not None:
            unfinished = unfinished | state.holding
        progress = progress.masked_fill(unfinished, math.inf)
        return state, progress.masked_fill(state.lagrangian.is_locally_infeasible, 0), None

    def _between_rounds(self, state: _State) -> _State:
        """Release what was held, and later update the multipliers. Either changes the gradient.

        A sample that has diverged takes its round again, held and under a larger penalty.
        """
        point, lagrangian, since = state.point, state.lagrangian, state.made - _HELD_STEPS
        constrained = lagrangian.multipliers.shape[1] > 0
        if since != 0 and not (constrained and since > 0 and since % _ROUND_STEPS == 0):
            return state
        diverged = torch.zeros_like(state.scale, dtype=torch.bool)
        if constrained:
            slack, scales = (
                point.values.slack,
                Scales.at(self.task, point.x, point.values, self.probes),
            )
            if since == 0:
                lagrangian = Lagrangian.fresh(scales)
            else:
                diverged = lagrangian.has_diverged(state.anchor.slack, slack, scales)
                onward = lagrangian.next_round(slack, scales, state.late_gain, state.allowance)
                lagrangian = choose(diverged, lagrangian.with_larger_penalty(), onward)
        x = choose(diverged, state.anchor.x, point.x)
        holding = diverged if constrained else None
        again = self._score(x, 0, lagrangian, state.scale, holding)
        again = again._replace(curvature=choose(diverged, _first_scales(again), point.curvature))
        pairs = tuple((s, y, k.masked_fill(diverged[:, None], 0)) for s, y, k in state.lbfgs.pairs)
        return state._replace(
            point=again,
            lbfgs=Lbfgs.fresh(again)._replace(pairs=pairs),
            lagrangian=lagrangian,
            anchor=_Anchor(x, again.values.slack),
            holding=holding,
        )

    def _score(
        self,
        x: Tensor,
        step: Tensor | float,
        lagrangian: Lagrangian,
        scale: Tensor,
        holding: Tensor | None,
    ) -> _Iterate:
        with torch.enable_grad():
            moved = tried = (x + step).requires_grad_()
            if holding is not None:
                moved = choose(holding, self.task.held(tried, x), tried)
            found = Values(*(each.double() for each in self.task.values(moved)))
            values = Values(*(each.detach() for each in found))
            tangent = found.objective + (
                lagrangian.multiplier_estimates(values.slack) * found.slack
            ).sum(1)
            (gradient,) = torch.autograd.grad((tangent / scale).sum(), tried)
        return _Iterate(
            moved.detach(), values, lagrangian.value(values) / scale, gradient, _Diagonal(x)
        )

    def _try(self, state: _State, step: Tensor) -> _Iterate:
        """A trial that is not finite is rejected, and teaches nothing about the curvature."""
        point, lagrangian, scale = state.point, state.lagrangian, state.scale
        trial = self._score(point.x, step, lagrangian, scale, state.holding)
        finite = _is_finite(trial)
        gradient = trial.gradient.where(finite[:, None], point.gradient)
        # Where rounding hides the gain, the gradients at the two ends still show it.
        measured = trial.value - lagrangian.value(point.values) / scale
        integrated = inner(step, point.gradient + gradient)[:, 0] / 2
        weighted = (
            lagrangian.multiplier_estimates(point.values.slack) * lagrangian.scales.slack
        ).sum(1)
        noise = 4 * state.rounding * (point.values.objective.abs() + weighted) / scale
        gain = integrated.where((measured - integrated).abs() <= noise, measured)
        value = (point.value + gain).where(finite, -math.inf)
        return trial._replace(value=value, gradient=gradient, curvature=point.curvature)

    def _rescaled(self, state: _State, accepted: Tensor) -> _State:
        """Fit each variable's scale to its step over its change in gradient, then their size."""
        step, change, inverse = state.lbfgs.pairs[-1]
        steps, changes = (torch.cat([*map(norm, self.task.split(x))], 1) for x in (step, change))
        seen = (steps / changes).log()
        seen = (seen - seen.mean(1, keepdim=True)).clamp(-_WIDEST_BALANCE, _WIDEST_BALANCE)
        usable = seen.isfinite() & (inverse > 0)
        balance = state.balance.lerp(seen, _BALANCE_RATE).where(usable, state.balance)
        shape = torch.cat(
            [balance[:, k, None].exp().expand_as(x) for k, x in enumerate(self.task.split(step))], 1
        )
        fitted = shape / (inverse * inner(change, shape * change))
        # Where the gradient rises, there is no peak to aim for, so the steps grow instead.
        scales = state.point.curvature.entries
        unfitted = (scales * _GROWTH).clamp_max(1e100).where(accepted[:, None], scales)
        point = state.point._replace(curvature=_Diagonal(fitted.where(inverse > 0, unfitted)))
        lbfgs = state.lbfgs._replace(scale=torch.ones_like(state.lbfgs.scale))
        return state._replace(point=point, lbfgs=lbfgs, balance=balance)


def _first_scales(point: _Iterate) -> _Diagonal:
    longest = nonzero(point.gradient.abs().amax(1, keepdim=True))
    return _Diagonal(_FIRST_STEP / longest.expand_as(point.x))


def _is_finite(point: _Iterate) -> Tensor:
    return (point.value + point.gradient.sum(1)).isfinite()
