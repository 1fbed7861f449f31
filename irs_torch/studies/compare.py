"""The classical loop and the batched solvers on the same channels."""

import dataclasses
from functools import partial
from typing import NamedTuple

import torch

from ..checks import check_choice, check_integer
from ..problem import Problem, flat_chunks
from ..runs.batch import PROVEN_GAP
from ..runs.chunked import Progress, no_progress
from ..runs.options import SolverOptions
from ..runs.timing import timed
from ..solution import Status, join
from ..solvers.backends import METHODS, resolve_backend
from ..solvers.bound import upper_bound

DEFAULT_METHODS = tuple(method for method in METHODS if method != "grid")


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
    options: SolverOptions,
    subset: int,
    certify: bool = True,
    progress: Progress = no_progress,
) -> Comparison:
    """Run each method on a flat batch; the classical loop gets the first `subset` samples.

    With the backend "auto", a method runs on every backend that "auto" would ever choose here.
    """
    subset = min(check_integer("--subset", subset, 1), len(problem))
    methods = sorted(
        dict.fromkeys(check_choice("--methods", each, METHODS) for each in methods),
        key="classical".__ne__,
    )
    runs = []
    for each in options.for_methods(methods):
        backend = resolve_backend(each.method, each.backend, problem.device)
        runs.append((each, backend))
        if each.backend == "auto" and backend == "numba":
            runs.append((dataclasses.replace(each, backend="torch"), "torch"))
    for each, _ in runs:  # checks every option before the slow part, and compiles
        dataclasses.replace(each, max_iterations=min(1, each.max_iterations)).solve(problem[:1])

    total = subset * ("classical" in methods) + len(runs) + certify
    rows, done, reference = [], 0, None
    bound = upper_bound(problem) if certify else None
    for each, backend in runs:
        samples = problem[:subset] if each.method == "classical" else problem
        parts, seconds = [], 0.0
        for first, chunk in flat_chunks(samples, 1 if each.method == "classical" else len(samples)):
            part, taken = timed(partial(each.solve, chunk, first), problem.device)
            parts.append(part)
            seconds, done = seconds + taken, done + 1
            progress(done, total)
        solution = join(parts, samples.batch_shape)
        rate, valid = solution.rate.double(), solution.status != int(Status.INVALID_INPUT)
        reference = rate if each.method == "classical" else reference
        gap = None if bound is None else (bound[: len(rate)] - rate)[valid]
        rows.append(
            Row(
                method=each.method,
                backend=backend,
                channels=len(samples),
                rate=float(rate.nanmean()),
                subset_rate=float(rate[:subset].nanmean()),
                largest_difference=_largest(rate[:subset], reference),
                iterations=float(solution.iterations[valid].double().mean()),
                exhausted=int((solution.status == int(Status.MAX_ITERATIONS)).sum()),
                seconds_per_channel=seconds / len(samples),
                gap=None if gap is None else float(gap.mean()),
                proven_share=None if gap is None else float((gap <= PROVEN_GAP).double().mean()),
            )
        )
        invalid = int((~valid).sum())
    return Comparison(rows, subset, invalid, None if bound is None else float(bound.nanmean()))


def _largest(rate: torch.Tensor, reference: torch.Tensor | None) -> float | None:
    return None if reference is None else float((rate - reference).abs().nan_to_num(0).max())
