"""The classical loop and the batched solvers on the same channels."""

from functools import partial
from typing import NamedTuple

import torch

from ..common.checks import check_choice, check_integer
from ..model.batches import flat_chunks, mask_invalid
from ..model.problem import Problem
from ..model.solution import Solution, Status, join
from ..runs.chunked import Progress, no_progress
from ..runs.solver import Solver
from ..runs.timing import timed
from ..solvers.bound import PROVEN_GAP, upper_bound
from ..solvers.methods import BEST, METHODS, PAPER, REFERENCE
from ..solvers.search import Search

DEFAULT_METHODS = (PAPER, REFERENCE, BEST, "element-wise", "random", "no-irs")
WIDER_METHODS = tuple(name for name, row in METHODS.items() if row.wider)


class Row(NamedTuple):
    method: str
    backend: str
    channels: int
    rate: float
    subset_rate: float
    largest_difference: float | None  # from the classical loop, on its subset
    iterations: float
    exhausted: int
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

    With the backend "auto", a method runs on every backend that "auto" would ever choose here.
    """
    subset = min(check_integer("--subset", subset, 1), len(problem))
    methods = sorted(
        dict.fromkeys(check_choice("--methods", each, METHODS) for each in methods),
        key=REFERENCE.__ne__,
    )
    runs = []
    for each in solver.for_methods(methods, problem):
        backend = each.backend(problem)
        runs.append((each, backend))
        is_own = isinstance(METHODS[each.method].papers, Search)  # and no wrapper of another
        if each.options.backend == "auto" and backend in ("numba", "triton") and is_own:
            runs.append((each.changed(backend="torch"), "torch"))
    for each, _ in runs:  # checks every option before the slow part, and compiles
        each.solve(problem[: 0 if each.slow else 1])

    total, done = len(runs) + (subset - 1) * sum(METHODS[each].one_by_one for each in methods), 0
    results: list[tuple[Solution, float]] = []
    for each, _ in runs:
        one_by_one = METHODS[each.method].one_by_one
        samples = problem[:subset] if one_by_one else problem
        parts, seconds = [], 0.0
        for first, chunk in flat_chunks(samples, 1 if one_by_one else len(samples)):
            part, taken = timed(partial(each.solve, chunk, first), problem.device)
            parts.append(part)
            seconds, done = seconds + taken, done + 1
            progress(done, total + certify)
        results.append((join(parts, samples.batch_shape), seconds / len(samples)))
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
                proven_share=None if gap is None else float((gap <= PROVEN_GAP).double().mean()),
            )
        )
    mean_bound = None if bound is None else float(bound[valid].mean())
    return Comparison(rows, subset, int((~valid).sum()), mean_bound)


def _largest(rate: torch.Tensor, reference: torch.Tensor | None) -> float | None:
    return None if reference is None else float((rate - reference).abs().nan_to_num(0).max())
