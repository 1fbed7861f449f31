"""`solve`: one entry point for every method."""

from collections.abc import Callable, Iterable
from functools import partial, reduce

import torch
from torch import Tensor

from ..eager import never_compiled, outside_transforms
from ..init.network import WarmStartNet
from ..init.starts import Init, batched_start, further_starts
from ..layers.implicit import wants_gradient
from ..memory import check_batch_fits
from ..outcome import Design, Runner, Start
from ..problem import Problem, check_problem
from ..solution import Solution, better_of, join
from ..tuning import GRID_MOVES
from . import joint
from .backends import network_is_fused
from .chunking import grid_moves_bytes, joint_bytes, map_chunks
from .envelope import with_envelope
from .fused import network_phases
from .ignore_eve import scored_with_eve, unheard
from .methods import FUSED_GRIDS, Method, method_named, resolve_backend
from .quantise import quantise
from .request import Request


@never_compiled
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
    streams: int | None = None,
    artificial_noise: bool = False,
) -> Solution:
    """Maximise the secrecy rate of every sample, each on its own.

    If the problem requires gradients, `rate` and `objective` have them by the envelope theorem,
    which holds at convergence. `theta` and `w` have none, and a second derivative raises.
    `torch.compile` breaks its graph here.

    Args:
        method: "alternating" (the paper), "classical" (the paper to the letter, slowly),
            "quasi-newton" (faster and better), "joint" (for several streams or Eves, and artificial
            noise), or a baseline: "element-wise", "sdr", "grid", "ignore-eve", "random" or "no-irs"
            (the rate without the surface). The last three take the wider model too.
        init: "ones", "spectral", "random", "learned", unit phasors ``(..., L)``, or a module that
            maps a problem to them. By default "ones", or "spectral" for those that use L-BFGS.
        tol: a sample stops when an iteration gains at most ``tol * min(1, |objective|)``;
            quasi-Newton waits for three in a row, unless its gains have been shrinking steadily.
        max_iterations: the most Θ updates.
        backend: "torch", "numba", "triton", or "auto": Numba on the CPU, Triton on CUDA where
            it fits and has passed its check, and else torch.
        history: also return the objective after 0 to `max_iterations` iterations.
        starts: keep the best of this many starts. `init` is the first.
        phase_bits: return phases on the grid of ``2 ** phase_bits`` points.
        grid_points: the points per element for method "grid".
        seed: for random phases.
        first: the position of the first sample in a longer run, which random phases depend on.
        streams: the precoder's columns; by default, and at most, ``min(N, bob_antennas)``.
        artificial_noise: also spend power on jamming the Eves.
    """
    check_problem(problem)
    asked = backend
    row, backend = method_named(method), resolve_backend(method, backend, problem)
    request = Request(
        init,
        tol,
        max_iterations,
        history,
        starts,
        phase_bits,
        grid_points,
        seed,
        first,
        streams,
        artificial_noise,
    )
    widened, design = row.is_widened(problem, artificial_noise), request.design(problem)
    request.check_unused(method, row.used_options(widened))
    batch = problem.batch_shape
    _check_fits(problem, batch, request)
    if init is None and isinstance(row.start, str):
        request.init = row.start
    solved = problem if row.uses_surface else problem.without_surface()
    solved = solved if row.heeds_eve else unheard(solved)
    differentiable = wants_gradient(*solved.tensors)
    run = partial(row.wider, design=design) if widened and row.wider else row.backends[backend]

    def search(problem: Problem, init: Init) -> Solution:
        request.init = init
        if backend == "numba" and request.is_plain and len(batch) <= 1:
            # The kernel needs no chunks, and the rest would take far longer than a lone channel.
            start = 0 if init == "spectral" else problem.h_ai.new_ones(problem.elements)
            return run(problem, start, request.rule).solution()
        with torch.no_grad():
            return _in_chunks(problem.detach(), row, run, backend, asked, request, design)

    solution = outside_transforms(search, solved, request.init)
    if not row.heeds_eve:
        return scored_with_eve(problem, solution)
    return with_envelope(solved, solution) if differentiable else solution


def _in_chunks(
    problem: Problem,
    row: Method,
    run: Runner,
    backend: str,
    asked: str,
    request: Request,
    design: Design,
) -> Solution:
    def fused_start(network: WarmStartNet) -> Callable[[Problem], Tensor] | None:
        if network_is_fused(network, problem, backend, asked):
            return partial(network_phases, network, backend=backend)
        return None

    problem, start = batched_start(problem, request.init, request.seed, request.first, fused_start)
    _check_fits(problem, problem.batch_shape, request)

    def starts_for(chunk: Problem, offset: int) -> Iterable[Start]:
        if callable(row.start):
            yield from row.start(chunk, request.at(offset))
        else:
            yield start[offset : offset + len(chunk)] if isinstance(start, Tensor) else start
            yield from further_starts(chunk, start, request.starts - 1, request.given_seed or 0)

    # A method that proposes its own phases puts them on the grid itself.
    points = request.points if "phase_bits" in row.options and not callable(row.start) else None

    def solve_chunk(chunk: Problem, offset: int) -> Solution:
        best = reduce(
            better_of,
            (run(chunk, each, request.rule).solution() for each in starts_for(chunk, offset)),
        )
        if points is None:
            return best
        if best.beams is None:
            return quantise(chunk, best, points, request.tol, FUSED_GRIDS.get(backend))
        return joint.quantise(chunk, best, points, request.rule, design)

    if row.is_widened(problem, design.artificial_noise) or run is joint.run:
        sample_bytes = joint_bytes(problem, design)
    else:
        sample_bytes = grid_moves_bytes(problem, min(points or 0, len(GRID_MOVES)))
    return join(map_chunks(problem, sample_bytes, solve_chunk), problem.batch_shape)


def _check_fits(problem: Problem, batch: torch.Size, request: Request) -> None:
    """The result is held twice: in chunks, and joined."""
    elements, antennas = problem.h_ai.shape[-2:]
    columns = 1 + problem.bob_antennas + antennas * request.artificial_noise
    reals = 2 * (elements + antennas * columns + 3)
    reals += request.history * (request.max_iterations + 1)
    check_batch_fits(batch, 2 * reals * problem.power.itemsize, problem.device)
