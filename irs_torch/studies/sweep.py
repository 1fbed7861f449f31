"""Mean rates along one field, for several methods on the same draws."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..common.checks import check_choice, check_number, dtype_name, warn
from ..common.files import check_output
from ..io.sources import DrawnSource, Source
from ..model.fields import POWERS
from ..model.problem import Problem
from ..runs.chunked import Execution, Statistics, file_stamps, spooled
from ..runs.solver import Solver
from ..solvers.bound import upper_bound
from ..solvers.methods import METHODS
from ..solvers.options import OPTIONS
from .curves import BOUND, WITH_NOISE, Curve, plot_curves, write_curves
from .knowledge import EVE_DRAWS, Knowledge
from .plots import rate_label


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
) -> list[Curve] | None:
    """One curve per method. Solvers see an estimate, and are scored on the truth.

    `output` is a CSV file, and its plot goes beside it. Ranks other than the first return None.
    """
    noisy = [k + WITH_NOISE for k, x in METHODS.items() if "artificial_noise" in x.papers.takes]
    choices = [*METHODS, *noisy, BOUND]
    methods = [check_choice("--methods", each, choices) for each in dict.fromkeys(methods)]
    if outage_rate is not None:
        check_number("--outage-rate", outage_rate, positive=True)
    if output is not None:
        execution.ranks.on_the_first(lambda: check_output(output, (".csv",), source.inputs))
    points = [_point(source, field, value) for value in values]
    changes = [{field: int(value)} if field in OPTIONS else {} for value in values]
    solvers = [
        _solvers(methods, solver.changed(**change), read(0, 0))
        for change, (_, read) in zip(changes, points, strict=True)
    ]
    jamming = any(each.options.artificial_noise for each in solvers[0].values())
    if knowledge.eve_draws and not (jamming and (knowledge.eve_nmse or field == "eve_nmse")):
        warn("--eve-draws has no effect without artificial noise and an error in Eve's links")

    def work(start: int, stop: int) -> dict[str, np.ndarray]:
        rates, exhausted = [], []
        for value, (_, read), by_name in zip(values, points, solvers, strict=True):
            truth = read(start, stop).to(execution.device)
            varied: dict[str, Any] = {field: value} if field in Knowledge._fields else {}
            known = knowledge._replace(**varied)
            for method in methods:
                if method == BOUND:
                    rate = upper_bound(truth)
                    ran_out = torch.zeros_like(rate, dtype=torch.bool)
                else:
                    rate, ran_out = known.score(by_name[method], truth, start)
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
    settings = source.settings | solver.settings | knowledge._asdict()
    settings |= {"method": methods, "field": field, "values": values, "outage_rate": outage_rate}
    settings |= {"eve_draws": knowledge.eve_draws or EVE_DRAWS, "count": source.count}
    settings |= {"dtype": dtype_name(source.dtype)}
    with spooled(
        work, source.count, chunk_size, output, settings | file_stamps(source), execution
    ) as spool:
        if spool is None:
            return None
        statistics = Statistics.of(lambda: (rate for _, (rate,) in spool.blocks("rate")))
        exhausted = sum(flags.sum(0) for _, (flags,) in spool.blocks("exhausted"))
        columns = [
            statistics.mean,
            statistics.standard_error,
            statistics.valid,
            np.asarray(exhausted),
        ]
        if outage_rate is not None:
            below = sum((rate < outage_rate).sum(0) for _, (rate,) in spool.blocks("rate"))
            columns.append(below / np.maximum(statistics.valid, 1))
        curves = [
            Curve(method, field, values, *(column[index :: len(methods)] for column in columns))
            for index, method in enumerate(methods)
        ]
        if output is not None:
            write_curves(output, [({}, curve) for curve in curves], settings)
            plot_curves(curves, output.with_suffix(""), rate_label(points[-1][0].receivers))
    return curves


def _solvers(methods: list[str], solver: Solver, problem: Problem) -> dict[str, Solver]:
    names = [each for each in methods if each != BOUND]
    plain = [each.removesuffix(WITH_NOISE) for each in names]
    noisy = solver.changed(artificial_noise=True).for_methods(plain, problem)
    return {
        name: pair[name.endswith(WITH_NOISE)]
        for name, *pair in zip(names, solver.for_methods(plain, problem), noisy, strict=True)
    }


def _point(
    source: Source, field: str, value: float
) -> tuple[Source, Callable[[int, int], Problem]]:
    """The source at one value of the field, and how to read it."""
    if field in (*Knowledge._fields, *OPTIONS):
        return source, source.read
    if isinstance(source, DrawnSource):
        varied = source.changed(field, value)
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
