"""Starts, depths and trained steps against the exact algorithm, and against the best method."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from torch import Tensor, nn

from ..common.checks import warn
from ..common.user_code import in_precision
from ..init.network import WarmStartNet
from ..layers.linalg import to_unit_modulus
from ..layers.precoder_layer import check_one_antenna_each
from ..model.batches import flat_chunks
from ..model.problem import Problem
from ..model.rate import warn_of_real_start
from ..model.receivers import Receivers
from ..model.solution import Solution, join
from ..runs.chunked import Progress, no_progress
from ..runs.timing import timed_in_turn
from ..solvers.methods.table import BEST, JOINT, METHODS, PAPER, backend_for
from ..solvers.shared.chunking import chunk_size
from ..solvers.shared.options import Options
from ..solvers.solve import solve
from ..solvers.unrolled.returned import as_iterate
from ..solvers.unrolled.solver import UnrolledSolver, resized
from ..solvers.unrolled.trained_for import warn_if_trained_for_others
from .plots import draw, new_axes, plot_paths, save_figure

STEPS, LAYERS, PERFECT = "steps", "layers", "perfect knowledge"
_LABELS = {
    "ones": "All ones, untrained layers",
    "spectral": "Spectral start, untrained layers",
    "learned": "Network, untrained layers",
    STEPS: "Trained steps",
    BEST: f"{METHODS[BEST].label} iterations",
    JOINT: f"{METHODS[JOINT].label} iterations",
}
_LEAST_SHORTFALL = 1e-5  # what a log axis shows in place of zero


class Score(NamedTuple):
    """The means of one run over the channels."""

    rate: float
    shortfall: float  # below the best that any run here found for each sample
    seconds_per_channel: float


class Evaluation(NamedTuple):
    curves: dict[str, dict[int, Score]]  # by depth, with the start's own time included
    converged: dict[str, Score]  # by method
    backend: str


def evaluate(
    problem: Problem,
    model: UnrolledSolver,
    depths: list[int],
    backend: str = "auto",
    progress: Progress = no_progress,
    truth: Problem | None = None,
) -> Evaluation:
    """Score and time the model, untrained layers and the exact methods, on a flat batch.

    All of them see `problem`, have the model's `phase_bits`, and are scored on any `truth`.
    """
    single_user, asked = Receivers.of(problem).is_single_user, backend
    if model.stack is None:
        check_one_antenna_each(problem, "evaluate")
    warn_if_trained_for_others(model.several_users, problem)
    exact, best_method = (PAPER, BEST) if single_user else (JOINT, JOINT)
    backend = backend_for(exact, problem, Options(backend=asked))
    in_precision(model.to(problem.device).eval(), problem.dtype)
    bits = model.phase_bits

    def solved(method: str, seen: Problem = problem, **options: Any) -> list[Solution]:
        chosen = asked if method == JOINT else backend
        return [solve(seen, method, backend=chosen, phase_bits=bits, **options)]

    def unrolled(layers: UnrolledSolver) -> list[Solution]:
        return [layers(part) for _, part in flat_chunks(problem, chunk_size(problem))]

    def untrained(init: Any, depth: int) -> list[Solution]:
        if single_user and not bits:
            return solved(PAPER, init=init, max_iterations=depth, tol=0)
        return unrolled(UnrolledSolver(depth, init, phase_bits=bits))

    def rate_of(parts: list[Solution]) -> Tensor:
        found = join(parts, problem.batch_shape)
        # A solution's rate is NaN for an invalid estimate too.
        return found.rate if truth is None else found.rate_on(truth) + 0 * found.rate

    starts: dict[str, Any] = {"ones": "ones", "spectral": "spectral"}
    if isinstance(model.init, nn.Module):
        ours = isinstance(model.init, WarmStartNet)
        starts["learned"] = model.init if ours else partial(_unit_phases, model.init)
    runs: dict[tuple[str, int | None], Callable[[], list[Solution]]] = {
        (name, depth): partial(untrained, init, depth)
        for (name, init), depth in itertools.product(starts.items(), depths)
        if problem.bob_antennas == 1
    }
    if model.learn_steps or model.stack is not None:
        for layers in sorted({model.layers, *(each for each in depths if each < model.layers)}):
            trained = resized(model, layers, model.init, asked if single_user else "auto")
            runs[STEPS if model.stack is None else LAYERS, layers] = partial(unrolled, trained)
    for most in () if bits else depths:  # on a grid, refining would do the work at any depth
        runs[best_method, most] = partial(solved, best_method, max_iterations=most, tol=0)
    runs |= {(method, None): partial(solved, method) for method in (exact, best_method)}
    if truth is not None:
        runs[PERFECT, None] = partial(solved, best_method, truth)

    with torch.no_grad():
        known = problem if truth is None else truth
        best = solved(best_method, known, starts=starts_for_the_best(best_method))
        results, seconds = timed_in_turn(list(runs.values()), problem.device, progress)
        rates = torch.stack([rate_of(each) for each in (best, *results)]).double()
    counted = rates.isfinite().all(0)  # every mean is over the same samples
    if failed := int((rates[0].isfinite() & ~counted).sum()):
        warn(f"the model gave NaN for {failed:,} valid channels, which every row leaves out")
    rates = rates[:, counted]
    means, ceiling = rates[1:].mean(1).tolist(), float(rates.amax(0).mean())

    times = dict(zip(runs, seconds, strict=True))
    found = Evaluation({}, {}, backend)
    for (name, depth), rate in zip(runs, means, strict=True):
        if depth is None:
            found.converged[name] = Score(rate, ceiling - rate, times[name, None] / len(problem))
            continue
        # A deeper run does all of this one's work, so its time also bounds this one's.
        least = min(
            t for (other, k), t in times.items() if other == name and k is not None and k >= depth
        )
        found.curves.setdefault(name, {})[depth] = Score(rate, ceiling - rate, least / len(problem))
    return found


def starts_for_the_best(method: str) -> int:
    """Return how many starts find the best rate. A start of the joint method is several runs."""
    return 4 if method == JOINT else 16


def _unit_phases(network: nn.Module, problem: Problem) -> Tensor:
    """Return a network's phases at unit modulus, as training takes them and `solve` needs them."""
    theta = as_iterate("the network", network(problem)).theta
    warn_of_real_start("the network's output", theta)
    return to_unit_modulus(theta)


def plot_evaluation(evaluation: Evaluation, stem: Path, named: Path | None = None) -> list[Path]:
    """Plot each shortfall against depth and against time, and return the files' paths."""
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    below = "Mean shortfall from the best (bit/s/Hz)"
    if PERFECT in evaluation.converged:
        below = "Mean shortfall from perfect knowledge (bit/s/Hz)"
    by_depth = new_axes("Layers or iterations", below, figure, 121)
    where = "" if JOINT in evaluation.converged else f" on {evaluation.backend}"
    by_time = new_axes(f"Time per channel{where}, start included (µs)", "", figure, 122)
    by_time.sharey(by_depth)
    for name, points in evaluation.curves.items():
        shortfalls = [max(point.shortfall, _LEAST_SHORTFALL) for point in points.values()]
        times = [1e6 * point.seconds_per_channel for point in points.values()]
        for axes, x in ((by_depth, list(points)), (by_time, times)):
            style = list(_LABELS).index(STEPS if name == LAYERS else name)
            draw(axes, x, shortfalls, _LABELS.get(name, "The model's own layers"), style)
    converged = [each for each in evaluation.converged.items() if each[0] != PERFECT]
    for style, (method, point) in enumerate(converged, 6):
        shortfall = max(point.shortfall, _LEAST_SHORTFALL)
        label = f"{METHODS[method].label}, converged"
        draw(by_time, [1e6 * point.seconds_per_channel], [shortfall], label, style, dashes="none")
        by_time.lines[-1].set(markersize=10, markeredgewidth=1.6)
        by_depth.axhline(shortfall, color=by_time.lines[-1].get_color(), linewidth=0.8, zorder=1)
    depths = sorted({depth for points in evaluation.curves.values() for depth in points})
    by_depth.set_xscale("symlog", linthresh=1, linscale=0.4)
    by_depth.set_xticks(depths, map(str, depths))
    by_depth.set_xlim(-0.2, 1.2 * max(*depths, 1))
    by_depth.set_yscale("log")
    by_time.set_xscale("log")
    by_time.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    by_time.xaxis.set_minor_formatter("")
    return save_figure(by_time, plot_paths(stem, named), columns=3, place="outside lower center")
