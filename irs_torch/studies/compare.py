"""`compare`: several methods on the same channels."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.checks import check_flag, check_integer, check_number, warn
from ..model.batches import flat_chunks, flat_slice, mask_invalid
from ..model.fields import Array
from ..model.problem import Problem, check_problem
from ..model.rate import as_vector
from ..model.receivers import Receivers
from ..model.solution import Solution, flat_solution, join
from ..runs.chunked import Progress, no_progress
from ..runs.solver import Solver
from ..runs.timing import timed, timed_in_turn
from ..solvers.bound import is_proven, upper_bound
from ..solvers.methods.table import BEST, METHODS, PAPER, REFERENCE
from ..solvers.solve import checked_options
from .comparison import Comparison, Details, Row
from .contenders import BOUND, Contender, as_run, given_contenders, solvers_for
from .knowledge import Knowledge, warn_of_unused_draws
from .summaries import summaries

DEFAULT_METHODS = (PAPER, REFERENCE, BEST, "element-wise", "random", "no-irs")
DEFAULT_SUBSET = 8
_BRIEF_SECONDS = 0.25  # a shorter run is timed again, since any other work distorts it


def compare(
    problem: Problem,
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    subset: int | None = None,
    certify: bool | None = None,
    nmse: float = 0.0,
    eve_nmse: float = 0.0,
    eve_draws: int | None = None,
    outage_rate: float | None = None,
    **options: Any,
) -> Comparison:
    """Run several methods on the same channels, as ``irs-torch compare`` does.

    The result prints as a table, also in a notebook. Its ``solutions`` are each method's `Solution`
    by label, with the rates of the table: under `nmse`, those on `problem`. Its ``save(path)``
    writes a ``.csv`` or ``.tex`` table, and plots the distribution of the rates beside that.

    Args:
        problem: the channels. One that is invalid for any method is left out for all.
        methods: a list, or a dictionary by label, of whatever `solve` takes. A name may end in
            "+an" for artificial noise, or be "upper-bound" or the path of trained weights. By
            default, the usual methods that cover the problem.
        subset: how many channels the slow "classical" and "sdr" get, 8 by default.
        certify: whether to give the gap to `upper_bound`. By default it is given where it applies.
        nmse: solve on estimates with this error in every link, and score on `problem`.
        eve_nmse: the same, with error in Eve's links alone.
        eve_draws: artificial noise is designed against this many draws of her error, by default 64.
        outage_rate: also give the share of the channels below this rate.
        options: those of `solve`. Each method gets the ones that it takes, except that "random"
            keeps one draw under `starts`. `seed` is 0 by default.

    Example:
        >>> problem = irs.Scenario().sample(50, seed=0)
        >>> found = irs.compare(problem, {"Ours": irs.UnrolledSolver(5), "Best": "quasi-newton"})
        >>> found.solutions["Ours"].rate.shape
        torch.Size([50])
    """
    check_problem(problem)
    if "first" in options:
        raise TypeError("compare() got an unexpected keyword argument 'first'")
    errors = check_number("nmse", nmse, 0), check_number("eve_nmse", eve_nmse, 0)
    draws = None if eve_draws is None else check_integer("eve_draws", eve_draws, 1)
    terms = Terms(
        Knowledge(*errors, draws),
        None if subset is None else check_integer("subset", subset, 1),
        None if certify is None else check_flag("certify", certify),
        None if outage_rate is None else check_number("outage_rate", outage_rate, positive=True),
    )
    given, batch = checked_options({"seed": 0, **options}, "compare"), problem.batch_shape
    if isinstance(given.init, Solution):
        given = given._replace(init=flat_solution(given.init, batch))
    elif isinstance(given.init, Array):
        phases = as_vector("init", given.init, problem.elements, problem)
        given = given._replace(init=phases.expand(*batch, -1).reshape(-1, problem.elements))
    names = default_methods(Receivers.of(problem)) if methods is None else methods
    return compared(
        problem, given_contenders(names), Solver(PAPER, given, frozenset(options)), terms
    )


def default_methods(receivers: Receivers) -> Sequence[str]:
    """Return the usual methods on the paper's model, and else all that cover these receivers."""
    if receivers.is_single_user:
        return DEFAULT_METHODS
    return [name for name, entry in METHODS.items() if entry.covers(receivers)]


class Terms(NamedTuple):
    """What holds for every method of a comparison. None is the default, as in `compare`."""

    knowledge: Knowledge
    subset: int | None
    certify: bool | None
    outage_rate: float | None


class _Run(NamedTuple):
    """One method on one backend, once it has run."""

    contender: Contender
    backend: str | None
    rate: Tensor  # on the truth, of all the channels or of the subset
    exhausted: Tensor
    solution: Solution | None = None
    seconds: float | None = None
    again: Callable[[], Solution] | None = None  # repeats it, if it was brief


def compared(
    problem: Problem,
    contenders: list[Contender],
    shared: Solver,
    terms: Terms,
    progress: Progress = no_progress,
) -> Comparison:
    """Run each contender with the `shared` options. A kernel of ours also gets a row in torch."""
    batch, receivers = problem.batch_shape, Receivers.of(problem)
    if not batch.numel():
        raise ValueError("problem holds no channels; give at least one")
    flat = flat_slice(problem.detach(), 0, batch.numel())
    solvers = solvers_for(contenders, shared, flat)
    contenders = as_run(contenders, solvers)
    warn_of_unused_draws([terms.knowledge], solvers.values())
    subset = _subset_for(solvers, terms.subset, len(flat))
    if terms.certify and not receivers.is_single_user:
        warn("no gap is given, since the upper bound covers the paper's model only")
    certify = terms.certify is not False and receivers.is_single_user
    planned = [
        (each, *pair)
        for each in sorted(contenders, key=lambda each: each.name != REFERENCE)
        for pair in _on_each_backend(solvers.get(each.title), flat)
    ]
    for _, solver, _ in planned:  # checks every option before the slow part, and compiles
        if solver is not None:
            first = flat[: 0 if solver.entry.one_by_one else 1]
            solver.solve(terms.knowledge.seen_by(solver, first, 0))
    bound = None
    if certify or any(each.name == BOUND for each in contenders):
        bound = upper_bound(flat)

    slow = [solver.entry.one_by_one for _, solver, _ in planned if solver is not None]
    total = slow.count(False) + slow.count(True) * (subset or len(flat))
    done = itertools.count(1)
    runs = []
    for contender, solver, backend in planned:
        if solver is None:
            assert bound is not None
            runs.append(_Run(contender, None, bound, torch.zeros_like(bound, dtype=torch.bool)))
            continue
        truth = flat[:subset] if solver.entry.one_by_one else flat
        seen = terms.knowledge.seen_by(solver, truth, 0)
        solution, seconds = _timed_run(solver, seen, lambda: progress(next(done), total))
        solution = terms.knowledge.scored(solution, truth)
        is_brief = seconds < _BRIEF_SECONDS and not solver.entry.one_by_one
        again = partial(solver.solve, seen) if is_brief else None
        exhausted = solver.exhausted(solution)
        runs.append(_Run(contender, backend, solution.rate, exhausted, solution, seconds, again))
    runs = _with_least_times(runs, flat.device)

    valid = mask_invalid(flat)[1].clone()
    for run in runs:
        valid[: len(run.rate)] &= run.rate.isfinite()
    reference = next((run.rate for run in runs if run.contender.name == REFERENCE), None)
    gauges = _Gauges(valid, subset, reference, bound if certify else None, terms.outage_rate)
    solutions: dict[str, Solution] = {}
    for run in runs:
        if run.solution is not None:
            shape = batch if len(run.rate) == len(flat) else run.rate.shape
            solutions.setdefault(run.contender.title, join([run.solution], shape))
    settings = shared.settings | terms.knowledge.settings
    settings |= {"method": [each.name for each in contenders], "outage_rate": terms.outage_rate}
    return Comparison(
        rows=[gauges.row(run) for run in runs],
        solutions={each.title: solutions[each.title] for each in contenders if each.name != BOUND},
        receivers=receivers,
        channels=int(valid.sum()),
        invalid=int((~valid).sum()),
        subset=subset,
        mean_bound=None if gauges.bound is None else float(gauges.bound[valid].mean()),
        settings=settings,
    )


def _subset_for(solvers: dict[str, Solver], asked: int | None, count: int) -> int | None:
    """Return how many channels the slow methods get, or None if none is slow or they get all."""
    if not any(each.entry.one_by_one for each in solvers.values()):
        if asked is not None:
            warn("subset has no effect without the method 'classical' or 'sdr'; leave it out")
        return None
    subset = asked or DEFAULT_SUBSET
    return subset if subset < count else None


def _on_each_backend(
    solver: Solver | None, problem: Problem
) -> list[tuple[Solver | None, str | None]]:
    """Pair a solver with its backend. With "auto", add a pair for each other one to compare."""
    if solver is None or solver.own is not None:  # neither the bound nor a user's method has one
        return [(solver, None)]
    chosen = solver.backend(problem)
    others = []
    if solver.options.backend == "auto":
        others = solver.variant(problem).backends_to_compare(chosen)[1:]
    return [(solver, chosen), *((solver.changed(backend=other), other) for other in others)]


def _timed_run(
    solver: Solver, problem: Problem, report: Callable[[], None]
) -> tuple[Solution, float]:
    """Return the solution and the seconds that it took. `report` is called after each solve."""
    parts, seconds = [], 0.0
    for first, chunk in flat_chunks(problem, 1 if solver.entry.one_by_one else len(problem)):
        part, taken = timed(partial(solver.solve, chunk, first), problem.device)
        parts.append(part)
        seconds += taken
        report()
    return join(parts, problem.batch_shape), seconds


def _with_least_times(runs: list[_Run], device: torch.device) -> list[_Run]:
    """Repeat the brief runs in turn, and return all runs with their least times.

    This comes last, so that it cannot change the draws of a method that is random.
    """
    jobs = {place: run.again for place, run in enumerate(runs) if run.again is not None}
    times = dict(zip(jobs, timed_in_turn(list(jobs.values()), device, seconds=0)[1], strict=True))
    return [run._replace(seconds=times.get(place, run.seconds)) for place, run in enumerate(runs)]


class _Gauges(NamedTuple):
    """What every run is measured against."""

    valid: Tensor
    subset: int | None
    reference: Tensor | None  # the classical loop's rates
    bound: Tensor | None
    outage_rate: float | None

    def row(self, run: _Run) -> Row:
        kept = self.valid[: len(run.rate)]
        rate = run.rate.double().where(kept, torch.nan)
        block = [each[:, None].numpy(force=True) for each in (rate, run.exhausted)]
        (summary,) = summaries(lambda: [block], self.outage_rate)
        difference = gap = proven = iterations = None
        if self.reference is not None:
            differences = rate[: len(self.reference)] - self.reference
            difference = float(differences.abs().nan_to_num(0).max())
        if self.bound is not None and run.solution is not None:
            bound = self.bound[: len(rate)]
            gap = float((bound - rate)[kept].mean())
            proven = float(is_proven(rate, bound)[kept].double().mean())
        # Neither a baseline in closed form nor a function that returns no `Solution` counts any.
        if run.solution is not None and run.solution.iterations.any():
            iterations = float(run.solution.iterations[kept].double().mean())
        details = Details(
            backend=run.backend,
            subset_rate=None if self.subset is None else float(rate[: self.subset].nanmean()),
            largest_difference=difference,
            iterations=iterations,
            seconds_per_channel=None if run.seconds is None else run.seconds / len(rate),
            gap=gap,
            proven_share=proven,
        )
        return Row(run.contender, summary, details, rate[kept].numpy(force=True))
