"""A whole joint solve: the runs of `plan`, then artificial noise and discrete phases.

Whatever the answer must not fall below stays a candidate: the solution that ignores the Eves, the
one without noise, that of fewer starts, and a solution that was given.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from functools import partial, reduce

import torch
from torch import Tensor

from ....init.starts import all_starts
from ....model.joint_sizes import JointSizes
from ....model.outcome import JointStart, Outcome, Start
from ....model.problem import Problem
from ....model.receivers import Receivers
from ....model.solution import Solution, better_of, chosen, map_tensors, samples_of
from ...shared.chunking import joint_bytes, within_budget
from ...shared.options import Options
from ..baselines import run_beam_step, scored_with_eves, without_eves
from ..quantise import is_on_grid, rounded
from .discrete import on_grid
from .engines import TORCH, Engine, with_square_jamming
from .parameters import equal_shares
from .plan import against_eves, ignoring_eves
from .runs import Runs
from .trials import Trials
from .warm import check_beams_fit, run_from


def solve_jointly(
    engine: Engine, problem: Problem, start: Start, options: Options, turning: bool = True
) -> Solution:
    """Solve a flat batch by the joint method. Unless `turning`, the phases stay at `start`."""
    if isinstance(options.init, Solution):
        check_beams_fit(options.init, problem, options)
    with torch.inference_mode():  # which spares each of many small operations its bookkeeping
        found = _solve(engine, problem, start, options, turning)
    return map_tensors(found, Tensor.clone)


def _solve(
    engine: Engine, problem: Problem, start: Start, options: Options, turning: bool
) -> Solution:
    """Solve without the Eves and then with them. A sample with no Eve keeps the first answer."""
    if not turning and Receivers.of(problem).is_single_user:
        options = options._replace(init=run_beam_step(problem, start, Options()))  # exact beams
    blind = without_eves(problem)
    sizes = JointSizes.of(blind, options.streams_for(problem))
    room = len(problem)  # a batch that is left on a GPU is large enough by itself
    if problem.device.type == "cpu":
        room = within_budget(joint_bytes(problem, options), problem.device)
    trials = Trials(engine, blind, sizes, start, options.seed or 0, room)
    runs = Runs(engine, problem, trials, options, turning)
    unaware, baselines = zip(*_without_eves(dataclasses.replace(runs, problem=blind)), strict=True)
    best = reduce(better_of, baselines)
    best = with_square_jamming(best) if options.artificial_noise else best
    has_eve = problem.h_ie.flatten(1).any(1) | problem.h_ae.flatten(1).any(1)
    if not has_eve.any():
        return best
    found = reduce(better_of, _with_eves(runs, iter(unaware), iter(baselines)))
    return found if has_eve.all() else chosen(has_eve, found, best)


def best_beams(problem: Problem, theta: Tensor, options: Options) -> Outcome:
    """Return the beams that one run in torch finds for fixed phases, even at a negative rate."""
    sizes = JointSizes.of(problem, options.streams_for(problem), options.artificial_noise)
    start = JointStart(theta, equal_shares(sizes, problem.device).packed(), free=False)
    return TORCH.iterate(problem, start, sizes, options)


def _without_eves(runs: Runs) -> Iterator[tuple[Solution, Solution]]:
    """Yield, after each start, the best solution without Eves and its `_finished` form.

    On the paper's model these come from quasi-Newton or the W step, as those of "ignore-eve" do.
    """
    problem, start, options = runs.problem, runs.trials.start, runs.options
    if not Receivers.of(problem).is_single_user:
        for found in ignoring_eves(runs):
            yield found, _finished(runs, found, runs.sizes)
    elif runs.turning:
        starts = all_starts(problem, start, options.starts, options.seed or 0)
        each_run = (runs.engine.quasi_newton(problem, each, options) for each in starts)
        for found in itertools.accumulate(each_run, better_of):
            final = rounded(problem, found, start, options, runs.engine.name)
            yield found, dataclasses.replace(final, beams=final.precoder)
    else:
        found = run_beam_step(problem, start, options)
        yield from [(found, dataclasses.replace(found, beams=found.precoder))] * options.starts


def _with_eves(
    runs: Runs, unaware: Iterator[Solution], baselines: Iterator[Solution]
) -> Iterator[Solution]:
    """Yield each start's candidates for the answer: without artificial noise, and then with it.

    `unaware` and `baselines` are the two solutions that `_without_eves` yields for each start.
    """
    noisy = JointSizes.of(runs.problem, runs.sizes.streams, artificial_noise=True)
    for start, found in enumerate(against_eves(runs, unaware)):
        with_noise = []
        if runs.options.artificial_noise:
            with_noise.append(runs.with_noise(found.theta, noisy))
            with_noise += _first_with_noise(runs, noisy) if start == 0 else ()
        plain = _finished(runs, found, runs.sizes)
        baseline = scored_with_eves(next(baselines), runs.problem)
        if runs.options.max_iterations:  # with no iterations, the start is the answer
            below = plain.rate < baseline.rate
            plain = runs.improved(plain, below, partial(_refined, baseline, None))
        yield with_square_jamming(plain) if with_noise else plain
        for run in with_noise:
            yield with_square_jamming(_finished(runs, run, noisy))


def _first_with_noise(runs: Runs, sizes: JointSizes) -> Iterator[Solution]:
    """Yield the first start's extra run with artificial noise, if it has one.

    It begins from a given solution that has noise, or with several users from the first trial.
    """
    given = runs.options.init
    if isinstance(given, Solution) and given.jamming is not None:
        yield run_from(runs, given, sizes)
    elif runs.turning and sizes.users > 1:  # phases that null every Eve can leave noise no part
        yield runs.with_noise(runs.trials.first([0])[0].theta, sizes)


def _finished(runs: Runs, found: Solution, sizes: JointSizes) -> Solution:
    """Return the solution with discrete phases if the options ask for them, and else as it is.

    A given solution that is on the grid is a candidate too.
    """
    given, points = runs.options.init, runs.options.points
    if not (points and runs.turning):
        return found
    discrete = on_grid(runs.engine, runs.problem, found, sizes, runs.options)
    discrete = discrete if discrete.jamming is None else with_square_jamming(discrete)
    discrete = dataclasses.replace(
        discrete, iterations=found.iterations, status=found.status, history=found.history
    )
    if not isinstance(given, Solution):
        return discrete
    return runs.improved(discrete, is_on_grid(given.theta, points), partial(_refined, given, sizes))


def _refined(given: Solution, sizes: JointSizes | None, runs: Runs, samples: Tensor) -> Solution:
    """Return a run from `given` for the numbered `samples`. Discrete phases are held fixed."""
    if runs.options.points:
        runs = dataclasses.replace(runs, turning=False)
    return run_from(runs, samples_of(given, samples), sizes)
