"""Mean rates along one field, for several methods on the same draws."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..common.checks import check_number, dtype_name, warn
from ..io.sources import DrawnSource, Source
from ..io.spool import Spool
from ..model.fields import POWERS, as_power
from ..model.problem import Problem, with_fields
from ..runs.chunked import Arrays, Execution, Statistics, check_result_file, file_stamps, spooled
from ..runs.own_methods import check_method, is_own
from ..runs.solver import Solver
from ..solvers.bound import upper_bound
from ..solvers.methods.table import METHODS
from .curves import BOUND, WITH_NOISE, Curve, plot_curves, write_curves
from .knowledge import EVE_DRAWS, Knowledge
from .plots import plot_paths, rate_label

# The options of `solve` that a sweep can vary. The seed is also that of the draws.
SWEPT_OPTIONS = ("tol", "max_iterations", "starts", "phase_bits", "grid_points", "streams", "seed")


class Sweep(NamedTuple):
    curves: list[Curve]
    files: list[Path]  # that were written


class _Setting(NamedTuple):
    """One point of a sweep: the channels, solvers and channel knowledge at one swept value."""

    source: Source
    read: Callable[[int, int], Problem]
    solvers: dict[str, Solver]
    knowledge: Knowledge


def sweep(
    source: Source,
    field: str,
    values: list[float],
    methods: Sequence[str],
    solver: Solver,
    execution: Execution,
    knowledge: Knowledge,
    output: Path | None = None,
    outage_rate: float | None = None,
) -> Sweep | None:
    """Return each method's curve of mean rates along `field`, and write any `output`.

    Solvers see an estimate, and are scored on the truth. `output` is a CSV file, and its plot goes
    beside it. Ranks other than the first return None.
    """
    methods = list(dict.fromkeys(methods))
    noisy = [name + WITH_NOISE for name, entry in METHODS.items() if entry.can_jam]
    for method in methods:
        name = method.removesuffix(WITH_NOISE) if is_own(method) else method
        check_method("--methods", name, [*METHODS, *noisy, BOUND])
    if outage_rate is not None:
        check_number("--outage-rate", outage_rate, positive=True)
    if output is not None:
        execution.ranks.on_the_first(lambda: check_result_file(output, (".csv",), source))
    points = [_setting(source, field, value, methods, solver, knowledge) for value in values]
    _warn_of_unused_draws(points)
    works = [partial(_rates, point, methods, execution.device) for point in points]
    for work in works:  # checks every option before the long part
        work(0, 0)

    settings = source.settings | solver.settings | knowledge._asdict()
    settings |= {"method": methods, "field": field, "values": values, "outage_rate": outage_rate}
    settings |= {"eve_draws": knowledge.eve_draws or EVE_DRAWS, "count": source.count}
    settings |= {"dtype": dtype_name(source.dtype)}
    identity = settings | file_stamps(source)
    for each in points[0].solvers.values():
        identity |= each.code_stamp
    chunk_size = min(execution.chunk_for(point.source) for point in points)
    with spooled(works, source.count, chunk_size, output, identity, execution) as spool:
        if spool is None:
            return None
        columns = _statistics(spool, outage_rate)
        curves = [
            Curve(method, field, values, *(column[index :: len(methods)] for column in columns))
            for index, method in enumerate(methods)
        ]
        if output is None:
            return Sweep(curves, [])
        write_curves(output, [({}, curve) for curve in curves], settings)
        plots = plot_paths(output.with_suffix(""))
        plot_curves(curves, plots, rate_label(points[-1].source.receivers))
        return Sweep(curves, [output, *plots])


def _rates(
    point: _Setting, methods: list[str], device: torch.device, start: int, stop: int
) -> Arrays:
    """Return each sample's rate and whether it ran out of iterations, with a column per method."""
    truth = point.read(start, stop).to(device)
    rates, exhausted = [], []
    for method in methods:
        if method == BOUND:
            rate = upper_bound(truth)
            ran_out = torch.zeros_like(rate, dtype=torch.bool)
        else:
            rate, ran_out = point.knowledge.score(point.solvers[method], truth, start)
        rates.append(rate)
        exhausted.append(ran_out)
    return {
        "rate": torch.stack(rates, 1).numpy(force=True),
        "exhausted": torch.stack(exhausted, 1).numpy(force=True),
    }


def _statistics(spool: Spool, outage_rate: float | None) -> list[np.ndarray]:
    """Return the arrays of a `Curve` in order, each with an entry for every value and method."""

    def blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for _, (rate, exhausted) in spool.blocks("rate", "exhausted"):
            valid = np.isfinite(rate).all(1)  # every mean is over the same samples
            yield rate[valid], exhausted[valid]

    statistics = Statistics.of(lambda: (rate for rate, _ in blocks()))
    exhausted = np.sum([flags.sum(0) for _, flags in blocks()], 0)
    columns = [statistics.mean, statistics.standard_error, statistics.valid, exhausted]
    if outage_rate is not None:
        below = sum((rate < outage_rate).sum(0) for rate, _ in blocks())
        columns.append(below / np.maximum(statistics.valid, 1))
    return columns


def _warn_of_unused_draws(points: Sequence[_Setting]) -> None:
    jamming = any(each.options.artificial_noise for each in points[0].solvers.values())
    uncertain = any(point.knowledge.eve_nmse for point in points)
    if points[0].knowledge.eve_draws and not (jamming and uncertain):
        warn("--eve-draws has no effect without artificial noise and an error in Eve's links")


def _setting(
    source: Source,
    field: str,
    value: float,
    methods: list[str],
    solver: Solver,
    knowledge: Knowledge,
) -> _Setting:
    """Return the point of the sweep at which `field` has this value."""
    change: dict[str, Any] = {field: value}
    if field in SWEPT_OPTIONS:
        solver = solver.changed(**change)
    if field in Knowledge._fields:
        knowledge = knowledge._replace(**change)
    source, read = _channels_at(source, field, value)
    return _Setting(source, read, _solvers(methods, solver, read(0, 0)), knowledge)


def _solvers(methods: list[str], solver: Solver, problem: Problem) -> dict[str, Solver]:
    """Return a solver for each method but the bound, with artificial noise if it ends in +an."""
    names = [each for each in methods if each != BOUND]
    plain = [each.removesuffix(WITH_NOISE) for each in names]
    as_given = solver.for_methods(plain, problem)
    noisy = solver.changed(artificial_noise=True).for_methods(plain, problem)
    return {
        name: with_noise if name.endswith(WITH_NOISE) else without
        for name, without, with_noise in zip(names, as_given, noisy, strict=True)
    }


def _channels_at(
    source: Source, field: str, value: float
) -> tuple[Source, Callable[[int, int], Problem]]:
    """Return the source at one value of the field, and the function that reads its samples."""
    if field in (*Knowledge._fields, *SWEPT_OPTIONS) and field != "seed":
        return source, source.read
    if isinstance(source, DrawnSource):
        varied = source.changed(field, value)
        return varied, varied.read
    if field not in POWERS:
        raise ValueError(
            f"a file fixes {field}; vary one of {', '.join(POWERS)}, nmse, eve_nmse or an option "
            "of the solver such as phase_bits, or draw the channels instead"
        )
    names = [field]
    if field == "noise_bob" and not source.settings["own_noise_eve"]:
        names.append("noise_eve")  # as in a scenario, hers follows Bob's

    def read(start: int, stop: int) -> Problem:
        problem = source.read(start, stop)
        return with_fields(problem, **dict.fromkeys(names, as_power(field, value, problem.h_ai)))

    return source, read
