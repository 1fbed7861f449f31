"""Mean rates along one field, for several methods on the same draws."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..common.checks import check_number, dtype_name
from ..io.sources import DrawnSource, Source
from ..model.fields import POWERS, as_power
from ..model.problem import Problem, with_fields
from ..runs.chunked import Arrays, Execution, check_result_file, file_stamps, spooled
from ..runs.solver import Solver
from ..solvers.bound import upper_bound
from .contenders import BOUND, Contender, as_run, solvers_for
from .curves import Curve, plot_curves, write_curves
from .knowledge import Knowledge, warn_of_unused_draws
from .plots import plot_paths, rate_label
from .summaries import summaries
from .swept import Swept

# The options of `solve` that a sweep can vary. The seed is also that of the draws.
SWEPT_OPTIONS = ("tol", "max_iterations", "starts", "phase_bits", "grid_points", "streams", "seed")
DEPTH = "layers"  # of a trained model


class Sweep(NamedTuple):
    curves: list[Curve]
    files: list[Path]  # that were written


class _Setting(NamedTuple):
    """One point of a sweep: the channels, the methods and what they know."""

    source: Source
    read: Callable[[int, int], Problem]
    contenders: list[Contender]
    shared: Solver  # the options
    knowledge: Knowledge

    def at(self, field: str, value: float) -> "_Setting":
        """Return the point at which `field` has this value."""
        change: dict[str, Any] = {field: None if value == math.inf else value}
        if field == DEPTH:
            return self._replace(contenders=_at_depth(self.contenders, int(value)))
        if field in Knowledge._fields:
            return self._replace(knowledge=self.knowledge._replace(**change))
        if field not in SWEPT_OPTIONS:
            return self._with_channels(field, value)
        changed = self._replace(shared=self.shared.changed(**change))
        return changed._with_channels(field, value) if field == "seed" else changed

    def _with_channels(self, field: str, value: float) -> "_Setting":
        if isinstance(self.source, DrawnSource):
            varied = self.source.changed(field, value)
            return self._replace(source=varied, read=varied.read)
        if field not in POWERS:
            raise ValueError(
                f"a file fixes {field}; vary one of {', '.join(POWERS)}, nmse, eve_nmse or an "
                "option of the solver such as phase_bits, or draw the channels instead"
            )
        names = [field]
        if field == "noise_bob" and not self.source.settings["own_noise_eve"]:
            names.append("noise_eve")  # as in a scenario, hers follows Bob's

        def read(start: int, stop: int) -> Problem:
            problem = self.read(start, stop)
            watts = as_power(field, value, problem.h_ai)
            return with_fields(problem, **dict.fromkeys(names, watts))

        return self._replace(read=read)


def sweep(
    source: Source,
    fields: Sequence[Swept],
    contenders: list[Contender],
    shared: Solver,
    execution: Execution,
    knowledge: Knowledge,
    output: Path | None = None,
    outage_rate: float | None = None,
) -> Sweep | None:
    """Return each method's curve along the first field, for each value of any second one.

    Solvers see an estimate, and are scored on the truth. `output` is a CSV file, and its plots go
    beside it. Ranks other than the first return None.
    """
    if outage_rate is not None:
        check_number("--outage-rate", outage_rate, positive=True)
    if output is not None:
        execution.ranks.on_the_first(lambda: check_result_file(output, (".csv",), source))
    along, *second = fields
    holds: list[Swept | None] = [x._replace(values=[value]) for x in second for value in x.values]
    holds = holds or [None]
    base = _Setting(source, source.read, contenders, shared, knowledge)
    points = [_point(base, along.field, value, held) for held in holds for value in along.values]
    solvers = [solvers_for(each.contenders, each.shared, each.read(0, 0)) for each in points]
    warn_of_unused_draws([each.knowledge for each in points], solvers[0].values())
    works = [partial(_rates, *pair, execution.device) for pair in zip(points, solvers, strict=True)]
    for point, work, by_title in zip(points, works, solvers, strict=True):
        work(0, 0)  # checks every option before the long part
        for model in (x for x in by_title.values() if x.has_fixed_depth):
            model.solve(point.read(0, 1).to(execution.device))  # only a sample reaches its checks

    settings = source.settings | shared.settings | knowledge.settings
    settings |= {"method": [each.name for each in contenders], "outage_rate": outage_rate}
    settings |= {"field": along.field, "values": along.values}
    for each in second:
        settings |= {"second_field": each.field, "second_values": each.values}
    settings |= {"count": source.count, "dtype": dtype_name(source.dtype)}
    identity = settings | file_stamps(source)
    for contender in contenders:
        identity |= {} if contender.own is None else contender.own.checksums
    chunk_size = min(execution.chunk_for(point.source) for point in points)
    with spooled(works, source.count, chunk_size, output, identity, execution) as spool:
        if spool is None:
            return None
        found = summaries(lambda: (x for _, x in spool.blocks("rate", "exhausted")), outage_rate)
        count = len(along.values)
        curves = [
            Curve(contender, along, found[index :: len(contenders)][k * count :][:count], held)
            for index, contender in enumerate(as_run(contenders, solvers[0]))
            for k, held in enumerate(holds)
        ]
        if output is None:
            return Sweep(curves, [])
        write_curves(output, curves, settings)
        return Sweep(curves, [output, *_plots(curves, points[:count], output, outage_rate)])


def _point(base: _Setting, field: str, value: float, held: Swept | None) -> _Setting:
    """Return the point with both fields set. Eve's noise comes last, since Bob's may set it too."""
    changes = [(field, value)] if held is None else [(field, value), (held.field, held.values[0])]
    for name, each in sorted(changes, key=lambda change: change[0] == "noise_eve"):
        base = base.at(name, each)
    return base


def _at_depth(contenders: list[Contender], layers: int) -> list[Contender]:
    """Return the contenders with so many layers in each trained model."""
    deep = [each.own is not None and each.own.is_unrolled for each in contenders]
    if not any(deep):
        raise ValueError(
            "layers is the depth of a trained model, but --methods has none; name its .safetensors "
            "file there, or vary max_iterations"
        )
    return [
        each._replace(own=each.own.at_depth(layers)) if is_deep and each.own else each
        for each, is_deep in zip(contenders, deep, strict=True)
    ]


def _rates(
    point: _Setting, solvers: dict[str, Solver], device: torch.device, start: int, stop: int
) -> Arrays:
    """Return each sample's rate and whether it ran out of iterations, with a column per method."""
    truth = point.read(start, stop).to(device)
    rates, exhausted = [], []
    for contender in point.contenders:
        if contender.name == BOUND:
            rate = upper_bound(truth)
            ran_out = torch.zeros_like(rate, dtype=torch.bool)
        else:
            solver = solvers[contender.title]
            solution = solver.solve(point.knowledge.seen_by(solver, truth, start), start)
            rate, ran_out = point.knowledge.scored(solution, truth).rate, solver.exhausted(solution)
        rates.append(rate)
        exhausted.append(ran_out)
    return {
        "rate": torch.stack(rates, 1).numpy(force=True),
        "exhausted": torch.stack(exhausted, 1).numpy(force=True),
    }


def _plots(
    curves: list[Curve], points: list[_Setting], output: Path, outage_rate: float | None
) -> list[Path]:
    """Plot the rates, and any outage, beside `output`. `points` are those of the first curve."""
    field, values, _ = curves[0].along
    receivers = [point.source.receivers for point in points]
    if counted := re.fullmatch(r"(bobs|eves)\b.*\.count", field):
        total = "users" if counted[1] == "bobs" else "eves"
        if [getattr(each, total) for each in receivers] == values:  # that node holds them all
            field = total
    paths = plot_paths(output.with_suffix(""))
    plot_curves(curves, paths, field, rate_label(receivers[-1]))
    if outage_rate is None:
        return paths
    further = plot_paths(output.with_name(f"{output.stem}_outage"))
    label = f"Probability of a rate below {outage_rate:g} bit/s/Hz"
    plot_curves(curves, further, field, label, outage=True)
    return paths + further
