"""Each default's share of the best rate known, on every kind of structured channel."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from ..model.problem import Problem
from ..model.solution import Solution
from ..solvers.methods.table import BEST, JOINT, PAPER, WITHOUT_SURFACE
from ..solvers.solve import solve
from ..solvers.unrolled.solver import UnrolledSolver
from .channel_kinds import ONE_USER, SEVERAL_USERS
from .measurement import Measurement

_MOST_CHANNELS, _MANY_STARTS = 256, 16
_COUNTED = 0.1  # a draw under this share of the mean rate is not taken for the worst


def structured_figures(
    solve_one_user: Callable[..., Solution], count: int, device: torch.device
) -> Iterator[Measurement]:
    """Yield each method's share of the best known rate, on each kind of channel.

    `solve_one_user` is `solve` on the backend that is being measured.
    """
    count = min(count, _MOST_CHANNELS)
    for name, kind in ONE_USER.items():
        problem = kind.sample(count, seed=0).to(device)
        run = partial(solve_one_user, problem)
        rates = {method: run(method).rate for method in (BEST, PAPER)}
        for layers in (0, 5):
            rates[f"network, {layers} layers"] = _of_layers(problem, layers, "learned")
        yield from _shares(name, rates, run(BEST, starts=_MANY_STARTS, tol=1e-6).rate)
    for name, kind in SEVERAL_USERS.items():
        problem = kind.sample(count, seed=0).to(device)
        rates = {JOINT: solve(problem).rate, "joint, starts=4": solve(problem, starts=4).rate}
        for layers in (10, 30):
            rates[f"{layers} layers"] = _of_layers(problem, layers, "spectral")
        yield from _shares(name, rates, solve(problem, starts=_MANY_STARTS).rate)
        if problem.h_ab.any():
            rate = solve(problem, WITHOUT_SURFACE).rate
            yield from _shares(name, {WITHOUT_SURFACE: rate}, _best_without_surface(problem))


@torch.no_grad()
def _of_layers(problem: Problem, layers: int, init: Any) -> Tensor:
    return UnrolledSolver(layers, init).to(problem.device)(problem).rate


def _best_without_surface(problem: Problem) -> Tensor:
    """Return the best of runs from random beams, since further starts add few where phases stay."""
    direct, generator = problem.without_surface(), torch.Generator().manual_seed(0)

    def random_beams(chunk: Problem) -> tuple[Tensor, Tensor]:
        shape = len(chunk), chunk.antennas, chunk.users
        beams = torch.randn(shape, generator=generator, dtype=chunk.dtype).to(chunk.device)
        beams = beams / torch.linalg.matrix_norm(beams, keepdim=True)
        return torch.ones_like(chunk.h_ai[..., 0]), beams * chunk.power.sqrt()[:, None, None]

    starts = (solve(direct, random_beams) for _ in range(_MANY_STARTS))
    return reduce(torch.maximum, (solve(direct, "beams-only", init=each).rate for each in starts))


def _shares(kind: str, rates: dict[str, Tensor], reference: Tensor) -> Iterator[Measurement]:
    """Yield each method's share of the best mean rate, and the share of its worst draw."""
    best = reduce(torch.maximum, rates.values(), reference).double()
    counted = best > _COUNTED * best.mean()
    for method, rate in rates.items() if counted.any() else ():
        yield Measurement(f"{kind}: {method}", 100 * float(rate.mean() / best.mean()), "%")
        worst = (rate[counted] / best[counted]).min()
        yield Measurement(f"{kind}: {method}, the worst draw", 100 * float(worst), "%")
