"""`solve`: one entry point for every method."""

import dataclasses
from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from ..checks import check_integer, check_number
from ..init.random import random_phases
from ..init.starts import Init, batched_start, check_init, further_starts
from ..layers.beamformer import BeamformerLayer
from ..layers.linalg import nonzero, norm, variation, wants_gradient
from ..outcome import Start, StopRule
from ..problem import Problem, check_problem, flat_chunks, mask_invalid
from ..random_numbers import resolve_seed
from ..rate import signed_rate
from ..solution import Solution, Status, better_of, join
from .backends import resolve_backend, runner_for
from .chunking import chunk_size
from .grid import best_on_grid, grid_size
from .quantise import quantise, round_phases

_ONE_SHOT_METHODS = ("random", "no-irs", "grid")
MAX_PHASE_BITS = 16


def solve(
    problem: Problem,
    method: str = "alternating",
    *,
    init: Init = None,
    tol: float = 1e-4,
    max_iterations: int = 1000,
    backend: str = "auto",
    history: bool = False,
    starts: int = 1,
    phase_bits: int | None = None,
    grid_points: int | None = None,
    seed: int | None = None,
    first: int = 0,
) -> Solution:
    """Maximise the secrecy rate of every sample, each on its own.

    If the problem requires gradients, `rate` and `objective` have them by the envelope theorem,
    which holds at convergence. `theta` and `w` have none.

    Args:
        method: "alternating" (the paper), "classical" (the paper to the letter, slowly),
            "quasi-newton" (faster and better), or a baseline: "element-wise", "random", "no-irs"
            (the rate without the surface) or "grid".
        init: "ones", "spectral", "random", "learned", unit phasors ``(..., L)``, or a module that
            maps a problem to them. Quasi-Newton defaults to "spectral" and the others to "ones".
        tol: a sample stops when an iteration gains at most ``tol * min(1, |objective|)``;
            quasi-Newton waits for three such iterations in a row.
        max_iterations: the most Θ updates.
        backend: "torch", "numba", "triton", or "auto": Numba on the CPU, else torch.
        history: also return the objective after 0 to `max_iterations` iterations.
        starts: keep the best of this many starts. `init` is the first.
        phase_bits: return phases on the grid of ``2 ** phase_bits`` points.
        grid_points: the points per element for method "grid".
        seed: for random phases.
        first: the position of the first sample in a longer run, which random phases depend on.
    """
    check_problem(problem)
    backend = resolve_backend(method, backend, problem.device)
    if not isinstance(history, bool):
        raise ValueError(f"history must be True or False, got {history!r}")
    rule = StopRule(
        check_number("tol", tol, 0), check_integer("max_iterations", max_iterations), history
    )
    starts, first = check_integer("starts", starts, 1), check_integer("first", first)
    levels = None
    if phase_bits is not None:
        levels = 2 ** check_integer("phase_bits", phase_bits, 1, MAX_PHASE_BITS)
    if grid_points is not None:
        grid_points = check_integer("grid_points", grid_points, 2)
    _refuse_unused(method, check_init(init), starts, levels, grid_points)
    points = grid_size(problem.elements, levels or grid_points) if method == "grid" else 0
    sample_seed = resolve_seed(seed)
    if init is None:
        init = "spectral" if method == "quasi-newton" else "ones"
    if method == "no-irs":
        problem = problem.without_surface()
    run = runner_for(method, backend)

    def starts_for(chunk: Problem, offset: int, start: Start) -> Iterator[Start]:
        if method == "grid":
            yield best_on_grid(chunk, points)
        elif method == "random":
            for draw in range(starts):
                phases = random_phases(chunk, sample_seed, first + offset, draw)
                yield round_phases(phases, levels) if levels else phases
        else:
            yield start[offset : offset + len(chunk)] if isinstance(start, Tensor) else start
            yield from further_starts(chunk, start, starts - 1, seed or 0)

    chunks = []
    with torch.no_grad():
        fixed, start = batched_start(problem.detach(), init, sample_seed, first)
        for offset, chunk in flat_chunks(fixed, chunk_size(fixed)):
            runs = (run(chunk, each, rule).solution() for each in starts_for(chunk, offset, start))
            best = reduce(better_of, runs)
            if levels and method not in _ONE_SHOT_METHODS:
                best = quantise(chunk, best, levels, rule.tol)
            chunks.append(best)
    solution = join(chunks, fixed.batch_shape)
    return _with_envelope(problem, solution) if wants_gradient(*problem.tensors) else solution


def unused_options(method: str) -> list[str]:
    """The options that would have no effect on a method."""
    unused = {
        "init": method in _ONE_SHOT_METHODS,
        "starts": method in ("no-irs", "grid"),
        "grid_points": method != "grid",
    }
    return [name for name, is_unused in unused.items() if is_unused]


def _refuse_unused(
    method: str, init: Init, starts: int, levels: int | None, grid_points: int | None
) -> None:
    given = {"init": init is not None, "starts": starts > 1, "grid_points": grid_points is not None}
    for name in unused_options(method):
        if given[name]:
            raise ValueError(f"{name} has no effect on method {method!r}; leave it out")
    if levels and grid_points not in (None, levels):
        raise ValueError(f"phase_bits sets a grid of {levels} points; leave grid_points out")


def _with_envelope(problem: Problem, solution: Solution) -> Solution:
    """At a maximum, the rate's derivative is that of the formula with the solution held fixed."""
    masked, _ = mask_invalid(problem)
    valid = solution.status != int(Status.INVALID_INPUT)
    direction = solution.w / nonzero(norm(solution.w))
    if (silent := valid & ~(solution.objective > 0)).any():
        # There `w` is zero, but the objective belongs to the beam at full power.
        with torch.no_grad():
            beam = BeamformerLayer()(masked, solution.theta)
        direction = beam.direction.to(direction.dtype).where(silent[..., None], direction)
    w = direction * masked.power.sqrt()[..., None]
    change = variation(signed_rate(masked, w, solution.theta))
    return dataclasses.replace(
        solution,
        rate=solution.rate + change.where(solution.rate > 0, 0),
        objective=solution.objective + change.where(valid, 0),
    )
