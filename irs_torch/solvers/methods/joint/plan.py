"""Which runs each start of a joint solve makes. docs/algorithm.md has the reasons.

`ignoring_eves` and `against_eves` both yield the best solution so far after each start, so more
starts never end lower. A run that only some samples need is made on those alone.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ....model.rate import energy
from ....model.solution import Solution, better_of, samples_of
from .choice import Streams, rate_apart
from .loud_eves import has_loud_eves, run_as_eves_grow
from .runs import Runs
from .trials import Trial
from .warm import run_from

# How many trials there are.
_CROWD = 6  # in the first race, where Alice must choose whom to serve
_MORE = 3  # beyond the first ones, for a sample that is hard
_FURTHER = 4  # in each further start, with several users
_SETS = 2  # at most, for other sets of streams in each start

# Thresholds: each is the ratio below which the first quantity counts as low against the second.
_PROMISING = 0.9  # a set's guessed rate, to the best guess and to the best rate so far
_TANGLED, _TANGLED_WITH_EVES = 0.94, 0.97  # the rate without Eves, to that without interference
_COSTLY, _COSTLY_IF_TANGLED = 0.9, 0.96  # the rate, to that without Eves
_RUINED = 0.5  # the rate, to that without Eves
_SERVED = 0.01  # a stream's power, to an equal share


def ignoring_eves(runs: Runs) -> Iterator[Solution]:
    """Yield the best solution so far after each start, for a problem without Eves."""
    tried: list[Tensor] = []
    if isinstance(runs.options.init, Solution):
        best = run_from(runs, runs.options.init)
    elif runs.sizes.users == 1:
        best = runs.best_of(runs.trials.first([0]))
    else:
        best = runs.race(runs.trials.first(range(_entrants(runs))))
        tangled = _is_tangled(runs, best, _TANGLED)
        if runs.trials.chooses_phases:
            best = runs.improved(best, tangled, _race_of_more_trials)
            best = runs.improved(best, _served(best).sum(1) == 1, _race_of_lone_streams)
        best = _with_other_sets(runs, best, tangled, _PROMISING, tried)
    yield best
    for start in range(1, runs.options.starts):
        best = _with_further_start(runs, best, start, tried)
        yield best


def against_eves(runs: Runs, unaware: Iterator[Solution]) -> Iterator[Solution]:
    """Yield the best solution so far after each start, for a problem with Eves.

    `unaware` gives each start's solution that ignores them. The Eves learn little where the beams
    null them, or where the messages mask one another, so runs of both kinds are made.
    """
    tried: list[Tensor] = []
    ignoring = next(unaware)
    if isinstance(runs.options.init, Solution):
        best = run_from(runs, runs.options.init)
    elif runs.sizes.users == 1:
        best = runs.best_of(runs.trials.first([0]))
        best = _with_growing_eves(runs, best, ignoring, best.rate < _RUINED * ignoring.rate)
    else:
        near = Trial(ignoring.theta, _served(ignoring))
        masking = near._replace(masking=True)
        best = runs.best_of([near] if runs.sizes.must_choose else runs.trials.first([0]))
        tangled = _is_tangled(runs, ignoring, _TANGLED_WITH_EVES)
        share = torch.where(tangled, _COSTLY_IF_TANGLED, _COSTLY)
        wanted = (best.rate < share * ignoring.rate) | (not runs.turning)
        best = runs.improved(best, wanted | runs.overtakes(masking, best), partial(_run, masking))
        costly = best.rate < share * ignoring.rate
        best = runs.improved(best, costly, partial(_runs_of_more_trials, near))
        best = _with_growing_eves(runs, best, ignoring, costly)
        too_many = tangled & (runs.sizes.rows > runs.sizes.antennas)  # to null them all
        best = _with_other_sets(runs, best, costly | too_many, _PROMISING, tried)
    yield best
    for start, again in enumerate(unaware, 1):
        if runs.sizes.users > 1:
            masking = Trial(again.theta, _served(again), masking=True)
            best = runs.improved(best, again.rate > ignoring.rate, partial(_run, masking))
        best, ignoring = _with_further_start(runs, best, start, tried), again
        yield best


def _run(trial: Trial, runs: Runs, samples: Tensor) -> Solution:
    """Run the given `samples` of one trial to the end, as the `work` of `Runs.improved`."""
    return runs.best_of([trial.on(samples)])


def _race_of_more_trials(runs: Runs, _: Tensor) -> Solution:
    return runs.race(runs.trials.first(range(_entrants(runs), _entrants(runs) + _MORE)))


def _race_of_lone_streams(runs: Runs, _: Tensor) -> Solution:
    """Return the winner of a race among trials that each favour a single stream."""
    return runs.race(runs.trials.lone(_MORE))


def _runs_of_more_trials(near: Trial, runs: Runs, samples: Tensor) -> Solution:
    """Return the best of several more runs that null the Eves, and of one that does not.

    Of `near` and the first trial, it runs the one that `against_eves` has not.
    """
    first, *others = runs.trials.first(range(1 + _MORE))
    left_out = first if runs.sizes.must_choose else near.on(samples)
    return runs.best_of([left_out, *others, first._replace(masking=True)])


def _with_growing_eves(runs: Runs, best: Solution, ignoring: Solution, costly: Tensor) -> Solution:
    """Return `best`, improved by `run_as_eves_grow` on the `costly` samples that may need it.

    Those are the ones where the surface may have to null the Eves, and may have failed to.
    """
    if not (runs.turning and costly.any()):
        return best
    likely = has_loud_eves(runs.problem)
    if runs.sizes.users > 1:
        likely |= (best.rate < _RUINED * ignoring.rate) | (_served(ignoring).sum(1) == 1)
    return runs.improved(best, costly & likely, partial(run_as_eves_grow, ignoring))


def _with_further_start(runs: Runs, best: Solution, start: int, tried: list[Tensor]) -> Solution:
    """Return `best`, improved by the new trials and sets of streams of the start number `start`."""
    if runs.turning:
        count = _FURTHER if runs.sizes.users > 1 else 1
        first = (start - 1) * count + (_entrants(runs) if runs.trials.chooses_phases else 0)
        best = better_of(best, runs.best_of(runs.trials.numbered(range(first, first + count))))
    return _with_other_sets(runs, best, torch.ones_like(best.rate, dtype=torch.bool), 0.0, tried)


def _with_other_sets(
    runs: Runs, best: Solution, hard: Tensor, promising: float, tried: list[Tensor]
) -> Solution:
    """Return `best`, improved by runs from the best-looking sets of streams not yet `tried`.

    It appends those sets to `tried`. A set's guessed rate must exceed the share `promising` of both
    the best guess and the rate so far. Only the `hard` samples get these runs, unless the users
    have weights or Alice must choose. With fixed phases, neither of these limits applies.
    """
    if runs.sizes.columns == 1 or runs.sizes.least:
        return best
    if not runs.turning:  # the set is then all that there is to vary, and a run costs little
        hard, promising = hard | True, 0.0
    tried.append(_served(best))

    def runs_of_other_sets(few: Runs, samples: Tensor) -> Solution:
        so_far, trials = samples_of(best, samples), []
        sets, guesses = Streams.of(few.problem, few.sizes).candidates(so_far.theta)
        least = promising * guesses.amax(1).maximum(so_far.rate)
        for _ in range(_SETS):
            known = (sets[:, :, None] == torch.stack(tried, 1)[samples, None]).all(3).any(2)
            guess, place = guesses.masked_fill(known, -1).max(1)
            wanted = (guess > least)[:, None]
            if wanted.any():
                served = sets.take_along_dim(place[:, None, None], 1)[:, 0] & wanted
                tried.append(torch.zeros_like(tried[0]).index_copy(0, samples, served))
                trials.append(Trial(so_far.theta.where(wanted, math.nan), served))
        return few.best_of(trials) if trials else so_far

    always = runs.sizes.must_choose or runs.problem.weights is not None
    return runs.improved(best, hard | always, runs_of_other_sets)


def _entrants(runs: Runs) -> int:
    """Return how many trials the first race has."""
    return _CROWD if runs.sizes.must_choose else 1


def _served(found: Solution) -> Tensor:
    """Return which streams have more than a negligible share of the power, ``(B, streams)``."""
    powers = energy(found.precoder.mT)
    return powers > _SERVED * powers.mean(1, keepdim=True)


def _is_tangled(runs: Runs, ignoring: Solution, share: float) -> Tensor:
    """Return where the streams interfere so much that there are many local optima.

    There `ignoring`, the solution without Eves, serves fewer streams than Alice could, or has under
    `share` of the rate without interference. Only the first test counts where she must choose.
    """
    sizes = runs.sizes
    spare = _served(ignoring).sum(1) < min(sizes.columns, sizes.antennas)
    if sizes.must_choose:
        return spare
    apart = rate_apart(runs.problem, sizes, runs.trials.first([0])[0].theta)
    return spare | (ignoring.rate < share * apart)
