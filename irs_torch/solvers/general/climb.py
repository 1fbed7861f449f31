"""L-BFGS on the augmented Lagrangian, with a scale for each variable."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...layers.linalg import inner, nonzero, norm
from ...model.outcome import StopRule
from ..lbfgs import Lbfgs
from ..loop import Step, Stopped, choose, iterate_until_stopped
from .lagrangian import Lagrangian, Units
from .task import Task, Values

_PAIRS, _PATIENCE = 12, 10
_HELD_STEPS, _ROUND_STEPS, _LATE_STEPS = 12, 30, 8
_FIRST_STEP, _GROWTH = 0.3, 3.0
_BALANCE_RATE, _WIDEST_BALANCE = 0.1, math.log(1e4)


class _Scales(NamedTuple):
    entries: Tensor

    def solve(self, slope: Tensor) -> Tensor:
        return self.entries * slope


class _Point(NamedTuple):
    x: Tensor
    values: Values
    value: Tensor  # the Lagrangian over `unit`, plus a constant
    slope: Tensor
    curvature: _Scales


class _Anchor(NamedTuple):
    """Where the current round of the Lagrangian began."""

    x: Tensor
    slack: Tensor


class Answer(NamedTuple):
    x: Tensor
    multipliers: Tensor
    feasible: Tensor


class _State(NamedTuple):
    point: _Point
    lbfgs: Lbfgs
    lagrangian: Lagrangian
    anchor: _Anchor
    holding: Tensor | None  # the samples for which `Variable.held` still applies
    unit: Tensor  # of the objective, at the start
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
        return Answer(self.point.x, self.lagrangian.pulls(slack), (slack >= -self.allowance).all(1))


class Climb:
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
        units = Units.at(self.task, x, Values(*(each.double() for each in found)), self.probes)
        lagrangian, unit = Lagrangian.fresh(units), units.objective
        holding = torch.ones_like(unit, dtype=torch.bool)
        point = self._score(x, 0, lagrangian, unit, holding)
        point, anchor = point._replace(curvature=_first_scales(point)), _Anchor(x, found.slack)
        balance = x.new_zeros(len(x), len(self.task.blocks))
        state = _State(
            point, Lbfgs.fresh(point), lagrangian, anchor, holding, unit, balance,
            torch.zeros_like(unit), rounding, self.rule.tol, 0,
        )  # fmt: skip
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
        point, lbfgs, verdict = state.lbfgs.climb(
            state.point, lambda step: self._try(state, step), cap, _PAIRS
        )
        progress = verdict.progress() * state.unit
        late_gain = state.late_gain * (1 - 1 / _LATE_STEPS) + progress * verdict.accepted
        state = state._replace(point=point, lbfgs=lbfgs, late_gain=late_gain, made=state.made + 1)
        state = self._rescaled(state, verdict.accepted)
        residuals = state.lagrangian.residuals_at(point.values.slack)
        unfinished = (residuals.abs() > state.allowance).any(1)
        if state.holding is not None:
            unfinished = unfinished | state.holding
        progress = progress.masked_fill(unfinished, math.inf)
        return state, progress.masked_fill(state.lagrangian.is_hopeless, 0), None

    def _between_rounds(self, state: _State) -> _State:
        """Release what was held, and later update the multipliers. Either changes the slope.

        A sample that has strayed takes its round again, held and under a stiffer penalty.
        """
        point, lagrangian, since = state.point, state.lagrangian, state.made - _HELD_STEPS
        constrained = lagrangian.multipliers.shape[1] > 0
        if since != 0 and not (constrained and since > 0 and since % _ROUND_STEPS == 0):
            return state
        strayed = torch.zeros_like(state.unit, dtype=torch.bool)
        if constrained:
            slack, units = (
                point.values.slack,
                Units.at(self.task, point.x, point.values, self.probes),
            )
            if since == 0:
                lagrangian = Lagrangian.fresh(units)
            else:
                strayed = lagrangian.has_strayed(state.anchor.slack, slack, units)
                onward = lagrangian.next_round(slack, units, state.late_gain, state.allowance)
                lagrangian = choose(strayed, lagrangian.stiffer(), onward)
        x = choose(strayed, state.anchor.x, point.x)
        holding = strayed if constrained else None
        again = self._score(x, 0, lagrangian, state.unit, holding)
        again = again._replace(curvature=choose(strayed, _first_scales(again), point.curvature))
        pairs = tuple((s, y, k.masked_fill(strayed[:, None], 0)) for s, y, k in state.lbfgs.pairs)
        return state._replace(
            point=again,
            lbfgs=Lbfgs.fresh(again)._replace(pairs=pairs),
            lagrangian=lagrangian,
            anchor=_Anchor(x, again.values.slack),
            holding=holding,
        )

    def _score(
        self, x: Tensor, step: Tensor | float, lagrangian: Lagrangian, unit: Tensor,
        holding: Tensor | None,
    ) -> _Point:  # fmt: skip
        with torch.enable_grad():
            moved = tried = (x + step).requires_grad_()
            if holding is not None:
                moved = choose(holding, self.task.held(tried, x), tried)
            found = Values(*(each.double() for each in self.task.values(moved)))
            values = Values(*(each.detach() for each in found))
            tangent = found.objective + (lagrangian.pulls(values.slack) * found.slack).sum(1)
            (slope,) = torch.autograd.grad((tangent / unit).sum(), tried)
        return _Point(moved.detach(), values, lagrangian.value(values) / unit, slope, _Scales(x))

    def _try(self, state: _State, step: Tensor) -> _Point:
        """A trial that is not finite is rejected, and teaches nothing about the curvature."""
        point, lagrangian, unit = state.point, state.lagrangian, state.unit
        trial = self._score(point.x, step, lagrangian, unit, state.holding)
        finite = _is_finite(trial)
        slope = trial.slope.where(finite[:, None], point.slope)
        # Where rounding hides the gain, the slopes at the two ends still show it.
        measured = trial.value - lagrangian.value(point.values) / unit
        integrated = inner(step, point.slope + slope)[:, 0] / 2
        pulled = (lagrangian.pulls(point.values.slack) * lagrangian.units.slack).sum(1)
        noise = 4 * state.rounding * (point.values.objective.abs() + pulled) / unit
        gain = integrated.where((measured - integrated).abs() <= noise, measured)
        value = (point.value + gain).where(finite, -math.inf)
        return trial._replace(value=value, slope=slope, curvature=point.curvature)

    def _rescaled(self, state: _State, accepted: Tensor) -> _State:
        """Fit each variable's scale to its step over its change in slope, and then all of them."""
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
        # Where the slope rises, there is no peak to aim for, so the steps grow instead.
        scales = state.point.curvature.entries
        unfitted = (scales * _GROWTH).clamp_max(1e100).where(accepted[:, None], scales)
        point = state.point._replace(curvature=_Scales(fitted.where(inverse > 0, unfitted)))
        lbfgs = state.lbfgs._replace(scale=torch.ones_like(state.lbfgs.scale))
        return state._replace(point=point, lbfgs=lbfgs, balance=balance)


def _first_scales(point: _Point) -> _Scales:
    longest = nonzero(point.slope.abs().amax(1, keepdim=True))
    return _Scales(_FIRST_STEP / longest.expand_as(point.x))


def _is_finite(point: _Point) -> Tensor:
    return (point.value + point.slope.sum(1)).isfinite()
