"""Solving or writing out every channel of a source."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.checks import dtype_name
from ..common.files import check_output
from ..io.links.catalogue import CHANNELS_FORMAT, RESULT_FORMAT
from ..io.sources import Source
from ..io.spool import Spool
from ..io.writers import ARRAY_SUFFIXES, write_arrays
from ..model.fields import FIELDS
from ..model.problem import check_papers_model
from ..model.receivers import Receivers
from ..model.solution import Status, tensors_of
from ..solvers.bound import PROVEN_GAP, upper_bound
from ..solvers.methods import PAPER, REFERENCE, WITHOUT_SURFACE
from .chunked import Execution, Statistics, check_result_file, file_stamps, spooled
from .sanity import SecondOpinion, count_without_path, second_opinion
from .solver import Solver
from .timing import timed


class Summary(NamedTuple):
    backend: str
    mean_rate: float
    standard_error: float
    mean_iterations: float
    statuses: dict[Status, int]
    seconds: float  # in this process's solver
    mean_gap: float | None
    proven_share: float | None
    without_path: int = 0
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

    def work(start: int, stop: int) -> dict[str, np.ndarray]:
        nonlocal seconds
        problem = source.read(start, stop).to(device)
        solution, taken = timed(lambda: solver.solve(problem, start), device)
        seconds += taken
        tensors = {
            "precoder" if name == "beams" else name: each
            for name, each in tensors_of(solution).items()
        }
        if solver.method == WITHOUT_SURFACE:  # the settings say so, as in earlier releases' files
            del tensors["reflection"]
        if certify:
            tensors["upper_bound"] = upper_bound(problem)
        # Scalars first, which is the order of a table's columns.
        names = sorted(
            (
                name
                for name, each in tensors.items()
                if output or each.ndim == 1 or name == "user_rates"
            ),
            key=lambda name: tensors[name].ndim,
        )
        return {name: tensors[name].numpy(force=True) for name in names}

    chunk_size = execution.chunk_for(source)
    if certify:
        check_papers_model(empty, "the proof behind --certify")
    solver.solve(empty)  # checks the options and compiles, off the clock
    identity = settings | file_stamps(source)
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


def write_channels(source: Source, output: Path, execution: Execution) -> None:
    check_output(output, ARRAY_SUFFIXES)

    def work(start: int, stop: int) -> dict[str, np.ndarray]:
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
            table = np.column_stack([rate, iterations, bound - rate, bound - rate <= PROVEN_GAP])
            yield table[status != Status.INVALID_INPUT]

    statistics = Statistics.of(columns)
    rate, iterations, gap, proven = statistics.mean.tolist()
    statuses = {
        code: sum(int((status == code).sum()) for _, (status,) in spool.blocks("status"))
        for code in Status
    }
    error = float(statistics.standard_error[0])
    certificate = (gap, proven) if certified else (None, None)
    return Summary(backend, rate, error, iterations, statuses, seconds, *certificate)


def _least_and_mean_user(spool: Spool) -> tuple[float, float]:
    def columns() -> Iterator[np.ndarray]:
        yield np.empty((0, 2))
        for _, (rates,) in spool.blocks("user_rates"):
            yield np.column_stack([rates.min(1), rates.mean(1)])

    least, mean = Statistics.of(columns).mean.tolist()
    return least, mean
