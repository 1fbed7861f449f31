"""Ways to run the joint method from trials. `plan` says which of them a start makes.

A run is one L-BFGS ascent, and a trial is the point where it begins. In a race, several trials take
a few steps each, and only the leader is run to the end.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from ....layers.channels import scale
from ....model.batches import taken
from ....model.joint_sizes import JointSizes
from ....model.outcome import JointStart
from ....model.problem import Problem
from ....model.rate import effective_channels, energy
from ....model.solution import (
    Solution,
    Status,
    best_of_repeats,
    better_of,
    samples_of,
    with_samples,
)
from ...shared.options import Options
from ..stalls import has_real_paths, may_have_real_paths, turned_aside
from .engines import Engine
from .parameters import equal_shares, regularised_zero_forcing
from .trials import Trial, Trials, in_groups, repeated

_HELD_STEPS = 6  # so that no user is dropped before the surface has had time to null Eve
_RACE_STEPS = 12
_UNCHOSEN = 0.1  # the amplitude of a stream outside the set, which lets it come back
_MASKING = 0.1  # an Eve's row weight times her gain, in a start that does not null her
_LEAST_NOISE = 1e-3  # the share of the power below which artificial noise has died out


@dataclass(frozen=True)
class Runs:
    """A problem with its engine, trials and options: all that is needed to make runs on it."""

    engine: Engine
    problem: Problem  # with a flat batch
    trials: Trials
    options: Options
    turning: bool  # whether the phases may leave their start

    @cached_property
    def sizes(self) -> JointSizes:
        return JointSizes.of(self.problem, self.trials.sizes.streams)

    def on(self, samples: Tensor) -> Runs:
        """Return these `Runs` restricted to the samples with the given indices."""
        options = self.options
        if isinstance(options.init, Solution):
            options = options._replace(init=samples_of(options.init, samples))
        problem, trials = taken(self.problem, samples), self.trials.on(samples)
        return Runs(self.engine, problem, trials, options, self.turning)

    def improved(
        self, best: Solution, wanted: Tensor, work: Callable[[Runs, Tensor], Solution]
    ) -> Solution:
        """Try `work` on the samples where `wanted` is true, and return `best` with any gains.

        `work` gets the `Runs` of those samples alone, and their indices in the batch.
        """
        samples = wanted.nonzero()[:, 0]
        if len(samples) == 0:
            return best
        if len(samples) == len(wanted):
            return better_of(best, work(self, samples))
        found = better_of(samples_of(best, samples), work(self.on(samples), samples))
        return with_samples(best, samples, found)

    def best_of(self, trials: Sequence[Trial]) -> Solution:
        """Run every trial to the end, and return each sample's best. NaN phases skip a sample."""
        found = []
        for times, problem, start in self._stacked([self._start_of(each) for each in trials]):
            found.append(
                best_of_repeats(self.engine.run(problem, start, self.sizes, self.options), times)
            )
        return reduce(better_of, found)

    def race(self, trials: Sequence[Trial]) -> Solution:
        """Take a few steps from each trial, and return a whole run from each sample's leader."""
        if len(trials) == 1:
            return self.best_of(trials)
        starts = [self._start_of(trial) for trial in trials]
        leader = self._heats(starts).argmax(0)[None, :, None]
        theta = torch.stack([each.theta for each in starts]).take_along_dim(leader, 0)
        parameters = torch.stack([each.parameters for each in starts]).take_along_dim(leader, 0)
        start = starts[0]._replace(theta=theta[0], parameters=parameters[0])
        return self.engine.run(self.problem, start, self.sizes, self.options)

    def overtakes(self, trial: Trial, best: Solution) -> Tensor:
        """Return where a run from the trial has passed `best` after a few steps."""
        return self._heats([self._start_of(trial)])[0] > best.objective

    def with_noise(self, theta: Tensor, sizes: JointSizes) -> Solution:
        """Return a run from `theta` that begins with half of the power in artificial noise.

        A sample whose noise dies out is marked invalid, so that it is never chosen.
        """
        parameters, theta = equal_shares(sizes, theta.device).packed(), self.off_saddles(theta)
        start = JointStart(theta, parameters, self.turning, _HELD_STEPS, _LEAST_NOISE)
        outcome = self.engine.iterate(self.problem, start, sizes, self.options)
        noise = energy(outcome.jamming.flatten(1)) / self.problem.power  # type: ignore[union-attr]
        status = outcome.status.where(noise > 1.01 * _LEAST_NOISE, int(Status.INVALID_INPUT))
        return outcome._replace(status=status).solution(with_precoder=True)

    def off_saddles(self, theta: Tensor) -> Tensor:
        """Return the phases, turned slightly where real paths would hold a run on a saddle."""
        if not (self.turning and self.options.max_iterations and self._may_be_real):
            return theta
        real = has_real_paths(scale(self.problem), theta)
        return turned_aside(theta).where(real[:, None], theta)

    @cached_property
    def _may_be_real(self) -> bool:
        return bool(may_have_real_paths(self.problem).any())

    @cached_property
    def _serving_all(self) -> Tensor:
        """The packed parameters that give every stream the same power."""
        return equal_shares(self.sizes, self.problem.device).packed()

    def _start_of(self, trial: Trial) -> JointStart:
        """Return a trial's start: its phases, and zero forcing that favours its streams.

        A masking trial lowers the Eves' row weights, so that its beams do not null them.
        """
        sizes = self.sizes
        if trial.served is None:
            parameters = self._serving_all.expand(len(trial.theta), -1)
        else:
            amplitudes = torch.where(trial.served, 1.0, _UNCHOSEN)
            parameters = regularised_zero_forcing(sizes, amplitudes).packed()
        if trial.masking:
            parameters, eves = (
                parameters.clone(),
                slice(sizes.users * sizes.bob_antennas, sizes.rows),
            )
            channel = effective_channels(self.problem, trial.theta)[1].to(torch.complex128)
            light = (_MASKING / (energy(channel) * self.problem.power[:, None])).log()
            light = light.round()  # so that no answer depends on how its batch was rounded
            parameters[:, eves] = parameters[:, eves].fmin(light)
        held_steps = _HELD_STEPS if sizes.columns > 1 else 0
        return JointStart(self.off_saddles(trial.theta), parameters, self.turning, held_steps)

    def _heats(self, starts: Sequence[JointStart]) -> Tensor:
        """Return the objective after a few steps from each start, ``(starts, B)``."""
        steps = min(_RACE_STEPS, self.options.max_iterations)
        rule = Options(tol=self.options.tol, max_iterations=steps)
        stacks = self._stacked(starts)
        heats = [self.engine.heat(problem, start, self.sizes, rule) for _, problem, start in stacks]
        return torch.cat(heats).view(len(starts), len(self.problem))

    def _stacked(self, starts: Sequence[JointStart]) -> Iterator[tuple[int, Problem, JointStart]]:
        """Stack the starts along the batch, in groups that fit in one call of the engine.

        For each group, yield its size, the problem repeated that many times, and the stacked start.
        """
        for group in in_groups(starts, len(self.problem), self.trials.room):
            start = group[0]
            if len(group) > 1:
                theta = torch.cat([each.theta for each in group])
                parameters = torch.cat([each.parameters for each in group])
                start = start._replace(theta=theta, parameters=parameters)
            yield len(group), repeated(self.problem, len(group)), start
