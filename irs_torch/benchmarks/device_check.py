"""Checking every accelerator path against the CPU's answers, on every sample."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..scenario import Scenario
from ..solvers.bound import upper_bound
from ..solvers.graphed import GraphedSolver
from ..solvers.methods import METHODS
from ..solvers.solve import solve
from ..solvers.triton_choice import has_triton
from ..solvers.unrolled import UnrolledSolver
from .measurement import describe

Path = Callable[[Problem], Tensor]
TOLERANCE = 1e-3
NETWORK, GRADIENT, GRAPH, BOUND = "network and layers", "gradient", "CUDA graph", "upper bound"
# A deeper trajectory may pass near a saddle, which amplifies rounding. And from all ones, a few
# first steps need more trials than the layers make off the CPU, so the paths start elsewhere.
_DEPTH = 3


class Verdict(NamedTuple):
    path: str
    eve_antennas: int
    difference: float  # the most over all samples, in bits
    error: str = ""  # what the path raised; the difference is then NaN


def device_verdicts(
    device: torch.device, backend: str = "auto", count: int = 64
) -> Iterator[Verdict]:
    """For the paths of one `backend`, or of all."""
    for name, (tested, reference) in _paths(device, backend).items():
        for eve_antennas in (1, 4):
            problem = Scenario(eve_antennas=eve_antennas).sample(count, seed=0)
            try:
                found = tested(problem.to(device)).detach().cpu()
            except Exception as error:  # whatever stops one path must not hide the others
                yield Verdict(name, eve_antennas, math.nan, describe(error))
            else:
                difference = (found - reference(problem).detach()).abs().max()
                yield Verdict(name, eve_antennas, float(difference))


def _paths(device: torch.device, backend: str) -> dict[str, tuple[Path, Path]]:
    def objectives(problem: Problem, method: str, backend: str = "auto") -> Tensor:
        found = solve(
            problem, method, backend=backend, init="spectral", max_iterations=_DEPTH, tol=0
        )
        return torch.stack([found.objective, found.rate])

    def unrolled(problem: Problem, init: str = "learned") -> Tensor:
        return UnrolledSolver(_DEPTH, init).to(problem.device)(problem).rate

    def gradient(problem: Problem) -> Tensor:
        link = problem.h_ib.clone().requires_grad_()
        rate = unrolled(dataclasses.replace(problem, h_ib=link), "spectral")
        # Times the link's size, so that it is in bits too.
        return torch.autograd.grad(rate.sum(), link)[0] * link.abs().mean()

    def graphed(problem: Problem) -> Tensor:
        # Captured on other channels, so that a replay which ignored its input would be caught.
        example = dataclasses.replace(problem, h_ai=problem.h_ai.flip(0))
        return GraphedSolver(UnrolledSolver(_DEPTH, "learned").to(device), example)(problem).rate

    backends = ["torch", *["triton"] * has_triton()] if backend == "auto" else [backend]
    paths: dict[str, tuple[Path, Path]] = {
        f"{method}, {each}": (
            partial(objectives, method=method, backend=each),
            partial(objectives, method=method),
        )
        for each in backends
        for method, row in METHODS.items()
        if each in row.backends and "tol" in row.options and row.heeds_eve and not row.slow
    }
    if "torch" in backends:
        paths |= {NETWORK: (unrolled,) * 2, GRADIENT: (gradient,) * 2, BOUND: (upper_bound,) * 2}
        if device.type == "cuda":
            paths[GRAPH] = graphed, unrolled
    return paths
