"""The classical loop and the batched solvers on the same channels."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

from ..common.checks import check_integer
from ..model.batches import flat_chunks, mask_invalid
from ..model.problem import Problem
from ..model.receivers import Receivers
from ..model.solution import Solution, Status, join
from ..runs.chunked import Progress, no_progress
from ..runs.own_methods import check_method
from ..runs.solver import Solver
from ..runs.timing import timed
from ..solvers.bound import is_proven, upper_bound
from ..solvers.methods.table import BEST, METHODS, PAPER, REFERENCE

DEFAULT_METHODS = (PAPER, REFERENCE, BEST, "element-wise", "random", "no-irs")


def methods_covering(receivers: Receivers) -> list[str]:
    """Return the names of the methods that can solve a problem with these receivers."""
    return [name for name, entry in METHODS.items() if entry.covers(receivers)]


class Row(NamedTuple):
    """The results of one method on one backend."""

    method: str
    backend: str
    channels: int
    rate: float
    subset_rate: float
    largest_difference: float | None  # from the classical loop, on its subset
    iterations: float
    exhausted: int  # samples that ran out of iterations
    seconds_per_channel: float
    gap: float | None  # to the upper bound
    proven_share: float | None


class Comparison(NamedTuple):
    rows: list[Row]
    subset: int
    invalid: int
    mean_bound: float | None


def compare(
    problem: Problem,
    methods: list[str],
    solver: Solver,
    subset: int,
    certify: bool = True,
    progress: Progress = no_progress,
) -> Comparison:
    """Run each method on a flat batch; the slowest get the first `subset` samples.

    With the backend "auto", a method may run on several, and gets a row for each.
    """
    subset = min(check_integer("--subset", subset, 1), len(problem))
    names = dict.fromkeys(check_method("--methods", each, METHODS) for each in methods)
    reference_first = sorted(names, key=lambda name: name != REFERENCE)
    runs = _on_each_backend(solver.for_methods(reference_first, problem), problem)
    for each, _ in runs:  # checks every option before the slow part, and compiles
        each.solve(problem[: 0 if each.entry.one_by_one else 1])

    total = sum(subset if each.entry.one_by_one else 1 for each, _ in runs) + int(certify)
    done = itertools.count(1)
    results = [
        _timed_run(each, problem, subset, lambda: progress(next(done), total)) for each, _ in runs
    ]
    bound = upper_bound(problem) if certify else None

    # A sample that any method could not solve is left out of every row.
    valid = mask_invalid(problem)[1].expand(len(problem)).clone()
    for solution, _ in results:
        valid[: len(solution.rate)] &= solution.rate.isfinite()
    rows, reference = [], None
    for (each, backend), (solution, seconds) in zip(runs, results, strict=True):
        kept = valid[: len(solution.rate)]
        rate = solution.rate.double().where(kept, torch.nan)
        reference = rate if each.method == REFERENCE else reference
        gap = None if bound is None else (bound[: len(rate)] - rate)[kept]
        proven = None if bound is None else is_proven(rate, bound[: len(rate)])[kept]
        rows.append(
            Row(
                method=each.method,
                backend=backend,
                channels=len(rate),
                rate=float(rate.nanmean()),
                subset_rate=float(rate[:subset].nanmean()),
                largest_difference=_largest(rate[:subset], reference),
                iterations=float(solution.iterations[kept].double().mean()),
                exhausted=int((solution.status[kept] == int(Status.MAX_ITERATIONS)).sum()),
                seconds_per_channel=seconds,
                gap=None if gap is None else float(gap.mean()),
                proven_share=None if proven is None else float(proven.double().mean()),
            )
        )
    mean_bound = None if bound is None else float(bound[valid].mean())
    return Comparison(rows, subset, int((~valid).sum()), mean_bound)


def _on_each_backend(solvers: list[Solver], problem: Problem) -> list[tuple[Solver, str]]:
    """Pair each solver with its backend. With "auto", add a pair for each other one to compare."""
    runs = []
    for solver in solvers:
        chosen = solver.backend(problem)
        runs.append((solver, chosen))
        if solver.options.backend == "auto":
            others = solver.variant(problem).backends_to_compare(chosen)[1:]
            runs += [(solver.changed(backend=other), other) for other in others]
    return runs


def _timed_run(
    solver: Solver, problem: Problem, subset: int, report: Callable[[], None]
) -> tuple[Solution, float]:
    """Solve the problem, and return the solution and the seconds per channel.

    A method that solves one channel at a time gets only the first `subset`. `report` is called
    after each solve.
    """
    one_by_one = solver.entry.one_by_one
    samples = problem[:subset] if one_by_one else problem
    parts, seconds = [], 0.0
    for first, chunk in flat_chunks(samples, 1 if one_by_one else len(samples)):
        part, taken = timed(partial(solver.solve, chunk, first), problem.device)
        parts.append(part)
        seconds += taken
        report()
    return join(parts, samples.batch_shape), seconds / len(samples)


def _largest(rate: torch.Tensor, reference: torch.Tensor | None) -> float | None:
    """Return the largest absolute difference from `reference`, if there is one, ignoring NaN."""
    return None if reference is None else float((rate - reference).abs().nan_to_num(0).max())
