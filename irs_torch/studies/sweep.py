"""Mean rates along one field, for several methods on the same draws."""

import csv
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks import check_choice, check_number, warn
from ..estimation import EVES_LINKS, estimate_channels, uncertain_eve, with_errors
from ..files import atomic_path, check_output
from ..io.catalogue import SWEEP_FORMAT
from ..io.sources import DrawnSource, Source
from ..io.writers import write_sidecar
from ..problem import POWERS, Problem
from ..runs.chunked import Execution, Statistics, file_stamps, spooled
from ..runs.options import SolverOptions
from ..solution import Status
from ..solvers.bound import upper_bound
from ..solvers.methods import METHODS, method_named
from .plots import along, draw, new_axes, save_figure

EVE_DRAWS = 64
BOUND, WITH_NOISE = "upper-bound", "+an"


class Knowledge(NamedTuple):
    """How far the links that solvers see are from those that they are scored on."""

    nmse: float = 0.0
    eve_nmse: float = 0.0  # in Eve's links alone
    eve_draws: int | None = None  # EVE_DRAWS unless given


_PERFECT = Knowledge()


class Curve(NamedTuple):
    method: str
    field: str
    values: list[float]
    mean: np.ndarray
    standard_error: np.ndarray
    draws: np.ndarray
    exhausted: np.ndarray  # samples that ran out of iterations
    outage: np.ndarray | None = None  # the share of samples below the target rate


def sweep(
    source: Source,
    field: str,
    values: list[float],
    methods: Sequence[str],
    options: SolverOptions,
    execution: Execution,
    knowledge: Knowledge = _PERFECT,
    output: Path | None = None,
    outage_rate: float | None = None,
) -> list[Curve] | None:
    """One curve per method. Solvers see an estimate, and are scored on the truth.

    `output` is a CSV file, and its plot goes beside it. Ranks other than the first return None.
    """
    noisy = [
        name + WITH_NOISE for name, row in METHODS.items() if "artificial_noise" in row.options
    ]
    choices = [*METHODS, *noisy, BOUND]
    methods = [check_choice("--methods", each, choices) for each in dict.fromkeys(methods)]
    if outage_rate is not None:
        check_number("--outage-rate", outage_rate, positive=True)
    if output is not None:
        execution.ranks.first(lambda: check_output(output, (".csv",), source.inputs))
    points = [_point(source, field, value) for value in values]
    solvers = [
        _solvers(
            methods,
            dataclasses.replace(options, phase_bits=int(value))
            if field == "phase_bits"
            else options,
            read(0, 0),
        )
        for value, (_, read) in zip(values, points, strict=True)
    ]
    jamming = any(each.artificial_noise for each in solvers[0].values())
    if knowledge.eve_draws and not (jamming and (knowledge.eve_nmse or field == "eve_nmse")):
        warn("--eve-draws has no effect without artificial noise and an error in Eve's links")

    def work(start: int, stop: int) -> dict[str, np.ndarray]:
        rates, exhausted = [], []
        for value, (_, read), by_name in zip(values, points, solvers, strict=True):
            truth = read(start, stop).to(execution.device)
            varied: dict[str, Any] = {field: value} if field in Knowledge._fields else {}
            known = knowledge._replace(**varied)
            for method in methods:
                rate, ran_out = _score(by_name.get(method), truth, known, start)
                rates.append(rate)
                exhausted.append(ran_out)
        table = torch.stack(rates, 1)
        valid = table.isfinite().all(1, keepdim=True)  # every mean is over the same samples
        return {
            "rate": table.where(valid, torch.nan).numpy(force=True),
            "exhausted": (torch.stack(exhausted, 1) & valid).numpy(force=True),
        }

    slow = any(each.slow for each in solvers[0].values())
    chunk_size = min(execution.chunk_for(varied, slow) for varied, _ in points)
    work(0, 0)  # checks every option before the long part
    settings: dict[str, Any] = {
        **source.settings,
        **options.settings,
        **{
            "method": methods,
            "field": field,
            "values": values,
            **knowledge._asdict(),
            "eve_draws": knowledge.eve_draws or EVE_DRAWS,
            "outage_rate": outage_rate,
            "count": source.count,
        },
        "dtype": source.dtype_name,
    }
    with spooled(
        work, source.count, chunk_size, output, settings | file_stamps(source), execution
    ) as spool:
        if spool is None:
            return None
        statistics = Statistics.of(lambda: (rate for _, (rate,) in spool.blocks("rate")))
        exhausted = sum(flags.sum(0) for _, (flags,) in spool.blocks("exhausted"))
        columns: tuple[np.ndarray, ...] = (
            statistics.mean,
            statistics.standard_error,
            statistics.valid,
            np.asarray(exhausted),
        )
        if outage_rate is not None:
            below = sum((rate < outage_rate).sum(0) for _, (rate,) in spool.blocks("rate"))
            columns += (below / np.maximum(statistics.valid, 1),)
        curves = [
            Curve(method, field, values, *(column[index :: len(methods)] for column in columns))
            for index, method in enumerate(methods)
        ]
        if output is not None:
            write_curves(output, [({}, curve) for curve in curves], settings)
            axes = new_axes(field)
            for index, curve in enumerate(curves):
                draw(
                    axes,
                    along(field, values),
                    curve.mean,
                    curve.method,
                    index,
                    curve.standard_error,
                )
            save_figure(axes, output.with_suffix(""))
    return curves


def write_curves(
    path: Path, curves: Iterable[tuple[dict[str, float], Curve]], settings: dict[str, Any]
) -> None:
    """A row per point and method. Each curve comes with the fields that set it apart."""
    rows = [
        {curve.field: value, **fixed, "method": curve.method, "mean_rate": mean}
        | {"standard_error": error, "draws": draws, "out_of_iterations": exhausted}
        | ({} if curve.outage is None else {"outage_probability": curve.outage[k]})
        for fixed, curve in curves
        for k, (value, mean, error, draws, exhausted) in enumerate(
            zip(curve.values, *curve[3:7], strict=True)
        )
    ]
    with atomic_path(path) as temporary, temporary.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        write_sidecar(path, SWEEP_FORMAT, settings)


def _solvers(
    methods: list[str], options: SolverOptions, problem: Problem
) -> dict[str, SolverOptions]:
    names = [each for each in methods if each != BOUND]
    plain = [each.removesuffix(WITH_NOISE) for each in names]
    noisy = dataclasses.replace(options, artificial_noise=True).for_methods(plain, problem)
    return {
        name: pair[name.endswith(WITH_NOISE)]
        for name, *pair in zip(names, options.for_methods(plain, problem), noisy, strict=True)
    }


def _point(
    source: Source, field: str, value: float
) -> tuple[Source, Callable[[int, int], Problem]]:
    """The source at one value of the field, and how to read it."""
    if field in ("nmse", "eve_nmse", "phase_bits"):
        return source, source.read
    if isinstance(source, DrawnSource):
        scenario = dataclasses.replace(source.scenario, **{field: value})  # type: ignore[arg-type]
        varied = DrawnSource(scenario, source.count, source.seed, source.dtype)
        return varied, varied.read
    if field not in POWERS:
        raise ValueError(
            f"a file fixes {field}; vary one of {', '.join(POWERS)}, nmse, eve_nmse or "
            "phase_bits, or draw the channels instead"
        )
    # As in a scenario, Eve's noise follows Bob's unless it is her own.
    shared = field == "noise_bob" and not source.settings["own_noise_eve"]
    changes: dict[str, Any] = dict.fromkeys([field, *["noise_eve"] * shared], value)
    return source, lambda start, stop: dataclasses.replace(source.read(start, stop), **changes)


def _score(
    solver: SolverOptions | None, truth: Problem, known: Knowledge, first: int
) -> tuple[Tensor, Tensor]:
    """The rate on the truth, and whether iterations ran out. No solver means the bound."""
    if solver is None:
        bound = upper_bound(truth)
        return bound, torch.zeros_like(bound, dtype=torch.bool)
    seen = estimate_channels(truth, known.nmse, solver.seed, first=first) if known.nmse else truth
    if known.eve_nmse:
        # Its own seed, or with `nmse` too the two errors would be one.
        seen = with_errors(seen, EVES_LINKS, known.eve_nmse, solver.seed + bool(known.nmse), first)
        # Without artificial noise, designing on draws does no better than trusting the estimate.
        if solver.artificial_noise and (seen.eves == 1 or seen.leakage == "mean"):
            seen = uncertain_eve(
                seen, known.eve_nmse, known.eve_draws or EVE_DRAWS, solver.seed, first=first
            )
    solution = solver.solve(seen, first)
    rate = solution.rate
    if seen is not truth:
        scored = truth if method_named(solver.method).uses_surface else truth.without_surface()
        rate = solution.rate_on(scored)
    return rate, solution.status == int(Status.MAX_ITERATIONS)
