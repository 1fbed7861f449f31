"""Solving or writing out every channel of a source."""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.checks import dtype_name
from ..common.files import check_output
from ..io.links.catalogue import CHANNELS_FORMAT, RESULT_FORMAT
from ..io.sources import Source
from ..io.spool import Spool
from ..io.writers import ARRAY_SUFFIXES, write_arrays
from ..model.batches import joined, mask_invalid
from ..model.fields import FIELDS
from ..model.problem import Problem, check_single_user
from ..model.receivers import Receivers
from ..model.solution import Solution, Status, tensors_of
from ..solvers.bound import is_proven, upper_bound
from ..solvers.methods.table import PAPER, REFERENCE, WITHOUT_SURFACE
from .chunked import Arrays, Execution, Statistics, check_result_file, file_stamps, spooled
from .own_methods import is_own
from .sanity import SecondOpinion, count_without_path, second_opinion
from .solver import Solver
from .timing import timed


class Summary(NamedTuple):
    """The figures that `irs-torch solve` reports after a run."""

    backend: str
    mean_rate: float
    standard_error: float
    mean_iterations: float
    statuses: dict[Status, int]
    seconds: float  # in this process's solver
    mean_gap: float | None
    proven_share: float | None
    without_path: int = 0  # samples in which nothing reaches one of the users
    stalled: SecondOpinion | None = None
    user_rates: tuple[float, float] | None = None  # the least and the mean user's, on average


def solve_source(
    source: Source,
    solver: Solver,
    output: Path | None,
    execution: Execution,
    certify: bool = False,
) -> Summary | None:
    """Solve every sample and write `output`. Ranks other than the first return None."""
    device = execution.device
    empty = source.read(0, 0).to(device)
    (solver,) = solver.for_methods([solver.method], empty)
    backend = solver.backend(empty)
    if output is None and solver.options.history:
        raise ValueError("--history is written to the result file, so it needs --output")
    if output is not None:
        suffixes = (*ARRAY_SUFFIXES, ".csv")
        execution.ranks.on_the_first(lambda: check_result_file(output, suffixes, source))
    settings = source.settings | solver.settings
    settings |= {"backend": backend, "dtype": dtype_name(source.dtype), "certify": certify}
    seconds = 0.0
    solve = _in_one_form(solver, source, execution) if is_own(solver.method) else solver.solve

    def work(start: int, stop: int) -> Arrays:
        nonlocal seconds
        problem = source.read(start, stop).to(device)
        solution, taken = timed(lambda: solve(problem, start), device)
        seconds += taken
        tensors = tensors_of(solution)
        if solver.method == WITHOUT_SURFACE:  # the settings say so, as in earlier releases' files
            del tensors["reflection"]
        if certify:
            tensors["upper_bound"] = upper_bound(problem)
        return _as_columns(tensors, for_a_file=output is not None)

    chunk_size = execution.chunk_for(source)
    if certify:
        check_single_user(empty, "the proof behind --certify")
    solver.solve(empty)  # checks the options and compiles, off the clock
    identity = settings | file_stamps(source) | solver.code_stamp
    with spooled([work], source.count, chunk_size, output, identity, execution) as spool:
        if spool is None:
            return None
        if output is not None:
            write_arrays(output, RESULT_FORMAT, spool, source.batch_shape, settings)
        may_stall = solver.method in (PAPER, REFERENCE) and solver.options.phase_bits is None
        return _summarise(spool, backend, seconds)._replace(
            without_path=count_without_path(source, spool, execution.chunk_for(source)),
            stalled=second_opinion(source, spool) if may_stall else None,
            user_rates=_least_and_mean_user(spool) if "user_rates" in spool.fields else None,
        )


def _as_columns(tensors: dict[str, Tensor], for_a_file: bool) -> Arrays:
    """Return a solution's tensors as arrays for the spool, with scalars first as in a table.

    Unless they are `for_a_file`, only those that the summary needs are kept.
    """
    kept = {
        "precoder" if name == "beams" else name: tensor
        for name, tensor in tensors.items()
        if for_a_file or tensor.ndim == 1 or name == "user_rates"
    }
    names = sorted(kept, key=lambda name: kept[name].ndim)
    return {name: kept[name].numpy(force=True) for name in names}


def _in_one_form(
    solver: Solver, source: Source, execution: Execution
) -> Callable[[Problem, int], Solution]:
    """Return a solve function whose results have the same fields and shapes for every chunk.

    Only a valid sample shows what a user's method returns, so a chunk without one borrows one.
    """

    @cache
    def first_valid() -> Problem:
        """Return the source's first valid sample as a batch, which is empty if there is none."""
        size = execution.chunk_for(source)
        for start in range(0, source.count, size):
            chunk = source.read(start, min(start + size, source.count))
            if len(valid := chunk[mask_invalid(chunk)[1]]):
                return valid[:1]
        return source.read(0, 0)

    def solve(problem: Problem, first: int) -> Solution:
        if mask_invalid(problem)[1].any():
            return solver.solve(problem, first)
        found = solver.solve(joined([problem, first_valid().to(problem.device)]), first)
        return Solution(**{name: x[: len(problem)] for name, x in tensors_of(found).items()})

    return solve


def write_channels(source: Source, output: Path, execution: Execution) -> None:
    check_output(output, ARRAY_SUFFIXES)

    def work(start: int, stop: int) -> Arrays:
        problem = source.read(start, stop)[:]
        return {name: getattr(problem, name).numpy() for name in FIELDS}

    settings = {**source.settings, "dtype": dtype_name(source.dtype)}
    chunk_size = execution.chunk_for(source)
    with spooled([work], source.count, chunk_size, output, settings, execution) as spool:
        assert spool is not None
        model = Receivers.of(source.read(0, 0)).changes()
        write_arrays(output, CHANNELS_FORMAT, spool, source.batch_shape, settings, model)


def _summarise(spool: Spool, backend: str, seconds: float) -> Summary:
    certified = "upper_bound" in spool.fields
    names = ("rate", "iterations", "status", "upper_bound" if certified else "rate")

    def columns() -> Iterator[np.ndarray]:
        yield np.empty((0, 4))
        for _, (rate, iterations, status, bound) in spool.blocks(*names):
            proven = is_proven(torch.tensor(rate), torch.tensor(bound)).numpy()
            table = np.column_stack([rate, iterations, bound - rate, proven])
            yield table[status != Status.INVALID_INPUT]

    statistics = Statistics.of(columns)
    rate, iterations, gap, proven = statistics.mean.tolist()
    statuses = {
        code: sum(int((status == code).sum()) for _, (status,) in spool.blocks("status"))
        for code in Status
    }
    return Summary(
        backend=backend,
        mean_rate=rate,
        standard_error=float(statistics.standard_error[0]),
        mean_iterations=iterations,
        statuses=statuses,
        seconds=seconds,
        mean_gap=gap if certified else None,
        proven_share=proven if certified else None,
    )


def _least_and_mean_user(spool: Spool) -> tuple[float, float]:
    """Return the lowest and the mean of the users' rates, each averaged over the samples."""

    def columns() -> Iterator[np.ndarray]:
        yield np.empty((0, 2))
        for _, (rates,) in spool.blocks("user_rates"):
            yield np.column_stack([rates.min(1), rates.mean(1)])

    least, mean = Statistics.of(columns).mean.tolist()
    return least, mean
