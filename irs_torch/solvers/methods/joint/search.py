"""The runs that make up a joint solve. Each start adds some, so more starts never end lower."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property, reduce

import torch
from torch import Tensor

from ....init.starts import further_starts
from ....layers.channels import scale
from ....layers.rates import Objective
from ....model.batches import mask_invalid
from ....model.joint_sizes import JointSizes
from ....model.outcome import JointStart, Outcome, Spectral, Start
from ....model.problem import Problem
from ....model.rate import energy
from ....model.receivers import Receivers
from ....model.solution import Solution, Status, better_of
from ...shared.options import Options
from ..baselines import run_beam_step
from .choice import Streams
from .discrete import on_grid
from .parameters import equal_shares, regularised_zero_forcing
from .runs import TORCH, Engine, with_square_jamming
from .warm import check_beams_fit, run_from

_HELD_STEPS = 6  # so that no user is dropped before the surface has had time to null Eve
_PHASE_RUNS = 3  # of each start, with several users
_CHOICE_RUNS = 2  # at most, of each start
# The first start tries a set whose guess is this share of both the best guess and the rate so far.
_PROMISING = 0.95
_UNCHOSEN = 0.1  # the amplitude of a stream outside the set, which lets it come back
_SERVED = 0.01  # of an equal share of the power
_LEAST_NOISE = 1e-3  # of the power

_Trial = tuple[Tensor, Tensor | None]  # the first phases, and the streams to favour, if not all


def solve_jointly(
    engine: Engine, problem: Problem, start: Start, options: Options, turning: bool = True
) -> Solution:
    """Unless `turning`, the phases stay at `start`."""
    if isinstance(options.init, Solution):
        check_beams_fit(options.init, problem, options)
    return reduce(better_of, _JointSearch(engine, problem, options, turning).solutions(start))


def best_beams(problem: Problem, theta: Tensor, options: Options) -> Outcome:
    """One run in torch with the phases held, whose beams are kept even at a negative rate."""
    sizes = JointSizes.of(problem, options.streams_for(problem), options.artificial_noise)
    start = JointStart(theta, equal_shares(sizes, problem.device).packed(), free=False)
    return TORCH.iterate(problem, start, sizes, options)


class _JointSearch:
    def __init__(self, engine: Engine, problem: Problem, options: Options, turning: bool) -> None:
        self.engine, self.problem, self.options, self.turning = engine, problem, options, turning
        self.sizes = JointSizes.of(problem, options.streams_for(problem))
        self.tried: list[Tensor] = []  # sets of streams

    @cached_property
    def objective(self) -> Objective:
        return Objective.of(self.problem, self.sizes)

    @cached_property
    def serving_all(self) -> Tensor:
        return equal_shares(self.sizes, self.problem.device).packed()

    @cached_property
    def streams(self) -> Streams:
        channels = scale(mask_invalid(self.problem)[0])
        return Streams.of(channels, self.sizes, self.objective.weights)

    def solutions(self, start: Start) -> Iterator[Solution]:
        """With artificial noise, the answer without it stays in the running."""
        for number, found in enumerate(self._best_of_each_start(start)):
            plain = self._finished(found, self.sizes)
            if not self.options.artificial_noise:
                yield plain
                continue
            yield with_square_jamming(plain)
            sizes = JointSizes.of(self.problem, self.sizes.streams, artificial_noise=True)
            runs = [self._with_noise(found.theta, sizes)]
            if number == 0:
                runs += self._first_with_noise(start, sizes)
            for run in runs:
                yield with_square_jamming(self._finished(run, sizes))

    def _best_of_each_start(self, start: Start) -> Iterator[Solution]:
        given, several = self.options.init, self.sizes.users > 1
        others = self._other_phases(start) if self.turning else iter(())
        count = _PHASE_RUNS if several else 1
        if not self.turning and Receivers.of(self.problem).is_single_user:
            given = run_beam_step(self.problem, start, Options())  # which is exact
        if isinstance(given, Solution):
            best = run_from(
                given, self.engine, self.problem, self.sizes, self.options, self.turning
            )
        else:
            best = self._run(self._phases(start), None)
            # Phases that the user gave are the first start's alone.
            if several and isinstance(start, Spectral):
                best = self._better(best, itertools.islice(others, count - 1))
                others, ahead = itertools.tee(others)
                best = self._where_streams_are_spare(best, ahead)
            if several:
                best = self._with_other_sets(best, _PROMISING)
        yield best
        for _ in range(self.options.starts - 1):
            best = self._with_other_sets(self._better(best, itertools.islice(others, count)), 0.0)
            yield best

    def _better(self, best: Solution, trials: Iterable[_Trial]) -> Solution:
        return reduce(better_of, itertools.starmap(self._run, trials), best)

    def _other_phases(self, taken: Start) -> Iterator[_Trial]:
        """With several users, the surface first favours each stream in turn, from the strongest."""
        sizes, several = self.sizes, self.sizes.users > 1
        if several:
            crowded = sizes.columns > sizes.antennas and not sizes.least
            order = self.streams.by_strength()
            if isinstance(taken, Spectral) and not crowded:  # the first run was stream 0's
                order = order.gather(1, (order == 0).argsort(stable=True))[:, :-1]
            for lead in order.unbind(1):
                theta = self.engine.spectral_phases(self.problem, self.streams.rows[lead])
                yield theta, self.streams.led_by(lead, theta) if crowded else None
        count = self.problem.h_ib.shape[-2] + _PHASE_RUNS * (1 + self.options.starts)
        for start in further_starts(self.problem, taken, count, self.options.seed or 0):
            if not (several and isinstance(start, Spectral) and start.rank == 0):
                yield self._phases(start), None

    def _where_streams_are_spare(self, best: Solution, trials: Iterator[_Trial]) -> Solution:
        """Other phases may let Alice serve as many as she has antennas for."""
        for _ in range(_PHASE_RUNS):
            wanted = _served(best).sum(1) < self.streams.most_served
            if not wanted.any():
                break
            theta, served = next(trials)
            best = better_of(best, self._run(theta.where(wanted[:, None], math.nan), served))
        return best

    def _with_other_sets(self, best: Solution, promising: float) -> Solution:
        """Try the untried sets of streams that look best at its phases."""
        if self.sizes.columns == 1 or self.sizes.least:
            return best
        theta = best.theta
        self.tried.append(_served(best))
        sets, guesses = self.streams.candidates(theta)
        achieved = best.rate * (math.log(2) / self.objective.mean_weight)
        least = promising * guesses.amax(1).maximum(achieved)
        for _ in range(_CHOICE_RUNS):
            known = (sets[:, :, None] == torch.stack(self.tried, 1)[:, None]).all(3).any(2)
            guess, place = guesses.masked_fill(known, -1).max(1)
            wanted = guess > least
            self.tried.append(sets.take_along_dim(place[:, None, None], 1)[:, 0] & wanted[:, None])
            if wanted.any():
                phases = theta.where(wanted[:, None], math.nan)
                best = better_of(best, self._run(phases, self.tried[-1]))
        return best

    def _first_with_noise(self, start: Start, sizes: JointSizes) -> Iterator[Solution]:
        given = self.options.init
        if isinstance(given, Solution) and given.jamming is not None:
            yield run_from(given, self.engine, self.problem, sizes, self.options, self.turning)
        elif self.turning and sizes.users > 1:  # phases that null every Eve can leave noise no part
            yield self._with_noise(self._phases(start), sizes)

    def _with_noise(self, theta: Tensor, sizes: JointSizes) -> Solution:
        """Where the noise dies out, the run gives up, and counts for nothing."""
        parameters = equal_shares(sizes, theta.device).packed()
        start = JointStart(theta, parameters, self.turning, _HELD_STEPS, _LEAST_NOISE)
        outcome = self.engine.iterate(self.problem, start, sizes, self.options)
        noise = energy(outcome.jamming.flatten(1)) / self.problem.power  # type: ignore[union-attr]
        status = outcome.status.where(noise > 1.01 * _LEAST_NOISE, int(Status.INVALID_INPUT))
        return outcome._replace(status=status).solution(with_precoder=True)

    def _run(self, theta: Tensor, served: Tensor | None) -> Solution:
        sizes = self.sizes
        if served is None:
            parameters = self.serving_all
        else:
            parameters = regularised_zero_forcing(
                sizes, torch.where(served, 1.0, _UNCHOSEN)
            ).packed()
        held_steps = _HELD_STEPS if sizes.columns > 1 else 0
        start = JointStart(theta, parameters, self.turning, held_steps)
        return self.engine.run(self.problem, start, sizes, self.options)

    def _phases(self, start: Start) -> Tensor:
        if isinstance(start, Spectral):
            return self.engine.spectral_phases(self.problem, start.row, start.rank)
        return start

    def _finished(self, found: Solution, sizes: JointSizes) -> Solution:
        if not (self.options.points and self.turning):
            return found
        discrete = on_grid(self.engine, self.problem, found, sizes, self.options)
        return dataclasses.replace(
            discrete, iterations=found.iterations, status=found.status, history=found.history
        )


def _served(found: Solution) -> Tensor:
    powers = energy(found.precoder.mT)
    return powers > _SERVED * powers.mean(1, keepdim=True)
