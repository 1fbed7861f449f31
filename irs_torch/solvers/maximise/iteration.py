"""One run of `maximise`: L-BFGS steps on the augmented Lagrangian, in rounds, until it stops."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...layers.linalg import inner, nonzero, norm
from ...model.outcome import StopRule
from ..shared.lbfgs import capped, next_step_size
from ..shared.loop import Step, Stopped, choose, iterate_until_stopped
from .lagrangian import Lagrangian
from .pairs import Pairs
from .rounds import TIGHT_SHARE, Round
from .scales import Gauge
from .task import Task, Values, violations
from .variables import off_the_bounds, through_zero

_PAIRS, _PATIENCE = 20, 10
_HELD_STEPS, _ROUND_STEPS, _CLOSING_STEPS = 12, 30, 20
# Testing for convergence costs a third of a step, and twice that with constraints.
_CHECK_INTERVAL, _CONSTRAINED_CHECK_INTERVAL = 3, 6
_LATE_STEPS = 8  # `late_gain` is a running mean over about this many steps
_FIRST_STEP, _DAMPING = 0.3, 0.2
_STATIONARY = 30  # times the root of tol: the largest scaled gradient that counts as stationary


class _Iterate(NamedTuple):
    x: Tensor
    values: Values
    estimates: Tensor  # of the Lagrangian's multipliers
    value: Tensor  # the Lagrangian's, (B, 1)
    gradient: Tensor


class Best(NamedTuple):
    """The highest feasible point that a run has seen."""

    x: Tensor
    objective: Tensor  # minus infinity if there is none, (B,)


class Answer(NamedTuple):
    """What is kept of a sample when it stops."""

    x: Tensor
    multipliers: Tensor
    restoring: Tensor  # whether it sought a feasible point; if it stopped then, it gave up
    best: Best


class _State(NamedTuple):
    point: _Iterate
    pairs: Pairs
    diagonal: Tensor  # the preconditioner
    step_size: Tensor
    round: Round
    lagrangian: Lagrangian
    best: Best
    late_gain: Tensor
    recent: tuple[tuple[Tensor, Tensor], ...]  # the progress and the move of the last steps
    made: int  # the steps so far

    @property
    def objective(self) -> Tensor:
        return self.point.values.objective

    @property
    def answer(self) -> Answer:
        multipliers = self.round.multipliers
        if multipliers.shape[1]:
            estimates = self.point.estimates * self.round.scales.objective
            multipliers = multipliers.where(self.round.restoring, estimates)
        return Answer(self.point.x, multipliers, self.round.restoring[:, 0], self.best)


class AugmentedLagrangian:
    """One run from one start. `probes` are random directions, which all samples share."""

    def __init__(self, task: Task, rule: StopRule, probes: Tensor) -> None:
        self.whole = self.task = task
        self.rule, self.probes = rule, probes

    def run(self, x: Tensor) -> tuple[Stopped, Tensor | None, Tensor]:
        """Run from `x`, and return where each sample stopped, the history, and the valid starts."""
        found = self.task.values(x)
        dtypes = [each.dtype for each in found] + [each.dtype for each in self.task.blocks]
        self.gauge = Gauge(self.probes, self.rule.tol, max(torch.finfo(x).eps for x in dtypes))
        self.constrained = found.slack.shape[1] > 0
        values = Values(*(each.double() for each in found))
        floor = self.task.multiplier_floor(values.slack)
        first = Round.first(self.gauge.scales_at(self.task, x, values), values, floor)
        lagrangian = first.lagrangian()
        point = self._score(x, lagrangian, held_at=x)
        none = Best(x, torch.full_like(values.objective, -math.inf))
        state = _State(
            point=point,
            pairs=Pairs.none(x, _PAIRS),
            diagonal=_first_diagonal(point.gradient, first.scales.sizes),
            step_size=torch.ones_like(point.value),
            round=first,
            lagrangian=lagrangian,
            best=_recorded(none, point, floor, first.scales.allowance),
            late_gain=torch.zeros_like(point.value),
            recent=(),
            made=0,
        )
        self.samples, valid = torch.arange(len(x), device=x.device), _is_finite(point)[:, 0]
        stopped, history = iterate_until_stopped(
            self._advance, self.samples, state, valid, self.rule, _PATIENCE, torch.no_grad
        )
        return stopped, history, valid

    def _advance(self, samples: Tensor, state: _State) -> Step[_State]:
        """Take one step, beginning a new round first if one is due.

        The progress that it reports to the stop loop is 0 for a sample that has converged or given
        up, and else infinity.
        """
        if samples is not self.samples:
            self.task, self.samples = self.whole.on(samples), samples
        since, left = state.made - _HELD_STEPS, self.rule.max_iterations - state.made
        if self.constrained and since > _CLOSING_STEPS and left <= _CLOSING_STEPS:
            state = self._next_round(state, closing=True) if left == _CLOSING_STEPS else state
        elif since >= 0 and since % _ROUND_STEPS == 0:
            state = self._next_round(state, closing=False)
        state = self._stepped(state, held=since < 0)
        unfinished = torch.full_like(state.objective, math.inf)
        interval = _CONSTRAINED_CHECK_INTERVAL if self.constrained else _CHECK_INTERVAL
        if since < _CHECK_INTERVAL or state.made % interval:
            return state, unfinished, None

        finished = self._has_settled(state)
        if self.constrained:
            # The scales, and so the allowance, hold only near where they were measured.
            scales = state.round.scales
            nearby = ((state.point.x - scales.x).abs() <= 0.5 * scales.sizes).all(1, keepdim=True)
            best = _recorded(state.best, state.point, state.round.floor, scales.allowance * nearby)
            state = state._replace(best=best)
            finished = (
                finished & nearby & _meets_the_constraints(state)
            ) | state.round.has_given_up
        return state, unfinished.masked_fill(finished[:, 0], 0), finished[:, 0]

    def _stepped(self, state: _State, held: bool) -> _State:
        """Return the state after trying one L-BFGS step, with beams' norms fixed if `held`.

        A trial that is not finite is rejected, and teaches nothing about the curvature.
        """
        point, diagonal = state.point, state.diagonal
        direction = state.pairs.direction(point.gradient, diagonal.mul)
        step = capped(direction, state.round.scales.cap, state.step_size)
        trial = self._score(point.x + step, state.lagrangian, point.x if held else None)
        finite = _is_finite(trial)
        change = point.gradient - trial.gradient
        predicted, curvature = inner(step, point.gradient), inner(step, change)

        # Where rounding hides the gain, the gradients at the two ends still show it.
        measured, integrated = trial.value - point.value, predicted.add(curvature, alpha=-0.5)
        noise = state.lagrangian.objective_weight * state.objective.abs()[:, None]
        if self.constrained:
            noise = noise + inner(point.estimates.abs(), state.round.scales.slack)
        noise = noise * (4 * self.gauge.rounding)
        gain = integrated.where((measured - integrated).abs() <= noise, measured)
        accepted = finite & (gain > 0)

        # Powell's damping: where the gradient hardly falls, or rises, the steps grow fivefold.
        expected = state.step_size * predicted
        share = ((1 - _DAMPING) * expected / (expected - curvature)).where(
            curvature < _DAMPING * expected, 1
        )
        change = (state.step_size * point.gradient).lerp(change, share).where(finite, 0)
        curvature = inner(step, change)
        pairs, concave = state.pairs.with_pair(step, change, curvature)
        progress, best = gain.where(accepted, predicted.abs()), state.best
        if self.constrained and not self.task.equality_count:
            best = _higher(best, trial, trial.values.slack.amin(1) >= 0)
        return state._replace(
            point=choose(accepted[:, 0], trial, point),
            pairs=pairs,
            diagonal=_fitted(diagonal, step, change, curvature).where(concave, diagonal),
            step_size=next_step_size(state.step_size, accepted),
            best=best,
            late_gain=state.late_gain.lerp(progress, 1 / _LATE_STEPS)
            if self.constrained
            else progress,
            # Where rounding hides the gain, it also moves the point, which then proves nothing.
            recent=(*state.recent[1 - _PATIENCE :], (progress, step * (progress > noise))),
            made=state.made + 1,
        )

    def _negligible_gain(self, state: _State) -> Tensor:
        """Return the largest gain that counts as none, in the Lagrangian's units.

        It stays above 0 where the optimum is exactly 0.
        """
        weight = state.round.scales.objective.reciprocal()
        size = (state.objective.abs()[:, None] * weight).clamp_min(self.rule.tol)
        return self.rule.tol * size.minimum(weight)

    def _has_settled(self, state: _State) -> Tensor:
        """Return where the value and the point have stood still, and the gradient is small."""
        root, sizes = math.sqrt(self.rule.tol), self.task.sizes(state.point.x)
        gains, moves = (torch.stack(each) for each in zip(*state.recent, strict=True))
        value_rests = gains.amax(0) <= self._negligible_gain(state)
        point_rests = (moves.abs().amax(0) <= root * sizes).all(1, keepdim=True)
        steepest: Tensor | float = _STATIONARY * max(root, 1e-3)
        if self.constrained:
            steepest = steepest * (1 + inner(state.point.estimates.abs(), state.round.scales.slack))
        return value_rests & point_rests & (norm(state.point.gradient * sizes) <= steepest)

    def _next_round(self, state: _State, closing: bool) -> _State:
        """Return the state for a new round, with new scales, multipliers and penalties.

        A sample that has given up, or has come to rest below its best feasible point, goes back to
        that point. In a `closing` round, an infeasible sample only seeks feasibility.
        """
        point, last = state.point, state.round
        if not self.constrained:
            point = self._revived(point, state.lagrangian)
        scales = self.gauge.scales_at(self.task, point.x, point.values)
        best = _recorded(state.best, point, last.floor, scales.allowance)
        coming = last._replace(scales=scales)
        restarts = (point.x != state.point.x).any(1, keepdim=True)
        if self.constrained:
            at_rest = state.late_gain <= self._negligible_gain(state)
            coming = last.following(scales, point.values, state.late_gain.where(~at_rest, 0))
            lost = coming.has_given_up | (_is_below_best(state) & at_rest & ~last.restoring)
            lost = lost & best.objective.isfinite()[:, None]
            if lost.any():
                coming = choose(lost[:, 0], self._round_from(best.x, coming), coming)
            if closing:
                coming = coming._replace(restoring=~coming.is_feasible, stalls=0 * coming.stalls)
            jumped = (coming.scales.x != point.x).any(1, keepdim=True)
            restarts = jumped | (coming.restoring != last.restoring) | coming.restoring

        lagrangian = coming.lagrangian()
        point = self._freed_from_bounds(coming.scales.x, lagrangian)
        factor = (last.scales.objective / coming.scales.objective).where(~coming.restoring, 1)
        state.pairs.rescale(factor)
        state.pairs.forget(restarts[:, 0])
        diagonal = _first_diagonal(point.gradient, coming.scales.sizes)
        diagonal = diagonal.minimum(coming.scales.sizes.square()).where(coming.restoring, diagonal)
        return state._replace(
            recent=tuple((gain * factor, move) for gain, move in state.recent),
            point=point,
            diagonal=diagonal.where(restarts, state.diagonal / factor),
            step_size=torch.ones_like(state.step_size),
            round=coming,
            lagrangian=lagrangian,
            best=best,
        )

    def _round_from(self, x: Tensor, last: Round) -> Round:
        """Return a fresh round at `x`, with at least ten times the penalties of the `last`."""
        values = Values(*(each.double() for each in self.task.values(x)))
        fresh = Round.first(self.gauge.scales_at(self.task, x, values), values, last.floor)
        return fresh._replace(penalties=10 * last.penalties.maximum(fresh.penalties))

    def _revived(self, point: _Iterate, lagrangian: Lagrangian) -> _Iterate:
        """Return the point with any vanished `PowerLimited` flipped through 0, where that gains.

        A norm that has shrunk to nothing has no gradient, even if its direction is wrong.
        """
        beyond = self.task.moved(point.x, through_zero)
        if torch.equal(beyond, point.x):
            return point
        trial = self._score(beyond, lagrangian)
        return choose((_is_finite(trial) & (trial.value > point.value))[:, 0], trial, point)

    def _freed_from_bounds(self, x: Tensor, lagrangian: Lagrangian) -> _Iterate:
        """Evaluate `x`, after moving inside each coordinate that gains by leaving its bound.

        At a bound a coordinate has no gradient, so no step would move it.
        """
        inside = self.task.moved(x, off_the_bounds)
        if (inside != x).any():
            x = inside.where(self._score(inside, lagrangian).gradient > 0, x)
        return self._score(x, lagrangian)

    def _score(self, x: Tensor, lagrangian: Lagrangian, held_at: Tensor | None = None) -> _Iterate:
        """Evaluate the user's functions, the Lagrangian and its gradient at `x`.

        With `held_at`, whatever the variables hold in the first steps keeps its value from there.
        """
        with torch.enable_grad():
            moved = tried = x.detach().requires_grad_()
            if held_at is not None:
                moved = self.task.held(tried, held_at)
            found = self.task.values(moved)
        values = Values(*(each.detach().double() for each in found))
        estimates = (
            lagrangian.multiplier_estimates(values.slack) if self.constrained else values.slack
        )
        weighted = zip(found, (lagrangian.objective_weight[:, 0], estimates), strict=True)
        outputs, weights = zip(*(each for each in weighted if each[0].requires_grad), strict=True)
        (gradient,) = torch.autograd.grad(outputs, tried, weights)
        return _Iterate(
            moved.detach(), values, estimates, lagrangian.value(values, estimates), gradient
        )


def _recorded(best: Best, point: _Iterate, floor: Tensor, allowance: Tensor) -> Best:
    """Return `best`, replaced by `point` where that is higher and feasible within `allowance`."""
    feasible = (violations(point.values.slack, floor) <= allowance).all(1)
    return _higher(best, point, feasible)


def _higher(best: Best, point: _Iterate, feasible: Tensor) -> Best:
    """Return `best`, replaced by `point` where that is higher and `feasible`."""
    objective = point.values.objective
    return choose(feasible & (objective > best.objective), Best(point.x, objective), best)


def _meets_the_constraints(state: _State) -> Tensor:
    """Return where the residuals are small enough to stop, and no better point has been seen.

    Unless they have stalled they must have room to spare, so that the answer stays feasible when it
    is used again. A sample that is seeking a feasible point does not count.
    """
    residuals = state.lagrangian.residuals(state.point.estimates).abs()
    wanted = state.round.scales.allowance * torch.where(state.round.stalls > 0, 1, TIGHT_SHARE)
    return (residuals <= wanted).all(1, keepdim=True) & ~(
        state.round.restoring | _is_below_best(state)
    )


def _is_below_best(state: _State) -> Tensor:
    """Return where the best feasible point leads by more than the allowance can explain."""
    lead = (state.best.objective - state.objective)[:, None]
    return lead > 1e-3 * state.round.scales.objective + 1e-5 * state.objective.abs()[:, None]


def _first_diagonal(gradient: Tensor, sizes: Tensor) -> Tensor:
    """Return the first preconditioner, whose step moves no coordinate over 0.3 of its size."""
    steepest = nonzero((gradient * sizes).abs().amax(1, keepdim=True))
    return (_FIRST_STEP * sizes.square() / steepest).clamp_max(1e100)


def _fitted(diagonal: Tensor, step: Tensor, change: Tensor, curvature: Tensor) -> Tensor:
    """Return the diagonal preconditioner, updated for a step and its fall in gradient.

    It is the diagonal of the BFGS update, after scaling to the pair (Gilbert and Lemaréchal, 1989).
    """
    squares = change.square()
    scaled = inner(diagonal, squares) / diagonal  # the curvatures, times `curvature`
    along = step.square() / diagonal
    kept = (1 - along / along.sum(1, keepdim=True)).clamp_min(1e-8)
    return curvature / torch.addcmul(squares, scaled, kept)


def _is_finite(point: _Iterate) -> Tensor:
    return (point.value + point.gradient.sum(1, keepdim=True)).isfinite()
