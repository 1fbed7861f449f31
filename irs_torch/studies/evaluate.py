"""Starts and depths of the unrolled solver against the exact algorithm."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..init.network import WarmStartNet
from ..problem import Problem, flat_chunks
from ..runs.chunked import Progress, no_progress
from ..runs.timing import timed
from ..solvers.chunking import chunk_size
from ..solvers.methods import BEST, METHODS, PAPER, resolve_backend
from ..solvers.solve import solve
from ..solvers.unrolled import UnrolledSolver
from .plots import draw, new_axes, save_figure


class Point(NamedTuple):
    rate: float
    seconds_per_channel: float


class Evaluation(NamedTuple):
    depths: list[int]
    starts: dict[str, list[Point]]  # a point per depth, with the start's own time included
    exact: Point
    quasi_newton: Point
    backend: str


def evaluate(
    problem: Problem,
    network: WarmStartNet,
    depths: list[int],
    backend: str = "auto",
    progress: Progress = no_progress,
) -> Evaluation:
    """On a flat batch. `backend` is the exact algorithm's."""
    backend = resolve_backend(PAPER, backend, problem)
    inits = {"ones": "ones", "spectral": "spectral", "learned": network.to(problem.device)}
    models = [UnrolledSolver(depth, init) for init in inits.values() for depth in depths]  # type: ignore[arg-type]

    def unrolled(model: UnrolledSolver, batch: Problem) -> Tensor:
        return torch.cat([model(chunk).rate for _, chunk in flat_chunks(batch, chunk_size(batch))])

    def converged(method: str, backend: str, batch: Problem) -> Tensor:
        return solve(batch, method, backend=backend).rate

    runs = [
        partial(converged, PAPER, backend),
        partial(converged, BEST, backend),
        *(partial(unrolled, model) for model in models),
    ]
    points = []
    with torch.no_grad():
        for run in runs:
            run(problem[:1])  # off the clock: compiling and first-use costs
            rate, seconds = timed(partial(run, problem), problem.device, repeats=2)
            points.append(Point(float(rate.double().nanmean()), seconds / len(problem)))
            progress(len(points), len(runs))
    starts = {name: points[2 + k * len(depths) :][: len(depths)] for k, name in enumerate(inits)}
    return Evaluation(depths, starts, points[0], points[1], backend)


def plot_evaluation(evaluation: Evaluation, stem: Path) -> list[Path]:
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    by_depth = new_axes("Paper layers", figure=figure, place=121)
    by_time = new_axes("Wall time per channel, start included (µs)", figure=figure, place=122)
    for style, (name, points) in enumerate(evaluation.starts.items()):
        rates, label = [point.rate for point in points], f"{name.capitalize()} start"
        draw(by_depth, evaluation.depths, rates, label, style)
        draw(by_time, [1e6 * point.seconds_per_channel for point in points], rates, label, style)
    by_depth.axhline(
        evaluation.exact.rate, color="0.7", linewidth=3, zorder=1, label="Exact algorithm"
    )
    for style, label, point in (
        (3, f"Exact algorithm ({evaluation.backend})", evaluation.exact),
        (7, METHODS[BEST].label, evaluation.quasi_newton),
    ):
        draw(by_time, [1e6 * point.seconds_per_channel], [point.rate], label, style, dashes="none")
    by_depth.set_xscale("symlog", linthresh=1, linscale=0.4)
    by_depth.set_xticks(evaluation.depths, map(str, evaluation.depths))
    by_depth.set_xlim(-0.2, 1.2 * max(*evaluation.depths, 1))
    by_depth.legend(fontsize=8.5, handlelength=3, framealpha=1)
    by_time.set_xscale("log")
    return save_figure(by_time, stem)
