"""Checking every accelerator path against the CPU's answers, on every sample."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels.gpu.requirements import has_triton
from ..model.loss import shortfall
from ..model.problem import Problem
from ..model.rate import energy
from ..model.scenario import Scenario
from ..solvers.bound import upper_bound
from ..solvers.methods.table import BEST, JOINT, PAPER, backend_names
from ..solvers.solve import solve
from ..solvers.unrolled.graphed import GraphedSolver
from ..solvers.unrolled.solver import UnrolledSolver
from .measurement import describe

Path = Callable[[Problem], Tensor]
TOLERANCE = 1e-3
NETWORK, GRADIENT, GRAPH, BOUND = "network and layers", "gradient", "CUDA graph", "upper bound"
STREAMS, DISCRETE, TRAINING = "several streams", "discrete phases", "training step"
FUSED = "fused network, layers and gradients"
# A deeper trajectory may pass near a saddle, which amplifies rounding. And from all ones, a few
# first steps need more trials than the layers make off the CPU, so the paths start elsewhere.
_DEPTH = 3


class Agreement(NamedTuple):
    path: str
    eve_antennas: int
    difference: float  # the most over all samples, in bits
    error: str = ""  # what the path raised; the difference is then NaN


def gpu_backends() -> list[str]:
    return ["torch", "triton"] if has_triton() else ["torch"]


def device_agreements(
    device: torch.device, backend: str = "auto", count: int = 64
) -> Iterator[Agreement]:
    """For the paths of one `backend`, or of all."""
    for name, (tested, reference) in _paths(device, backend).items():
        for eve_antennas in (1, 4):
            problem = Scenario(eve_antennas=eve_antennas).sample(count, seed=0)
            try:
                found = tested(problem.to(device)).detach().cpu()
            except Exception as error:  # whatever stops one path must not hide the others
                yield Agreement(name, eve_antennas, math.nan, describe(error))
            else:
                difference = (found - reference(problem).detach()).abs().max()
                yield Agreement(name, eve_antennas, float(difference))


def _paths(device: torch.device, backend: str) -> dict[str, tuple[Path, Path]]:
    def objectives(problem: Problem, method: str, backend: str = "auto") -> Tensor:
        found = solve(
            problem, method, backend=backend, init="spectral", max_iterations=_DEPTH, tol=0
        )
        return torch.stack([found.objective, found.rate])

    def unrolled(problem: Problem, init: str = "learned", backend: str = "torch") -> Tensor:
        return UnrolledSolver(_DEPTH, init, backend=backend).to(problem.device)(problem).rate

    def gradient(problem: Problem, backend: str = "torch") -> Tensor:
        link = problem.h_ib.clone().requires_grad_()
        rate = unrolled(dataclasses.replace(problem, h_ib=link), "spectral", backend)
        # Times the link's size, so that it is in bits too.
        return torch.autograd.grad(rate.sum(), link)[0] * link.abs().mean()

    def streams(problem: Problem) -> Tensor:
        h_ib, h_ab = (torch.cat([link, link.flip(-1)], -2) for link in (problem.h_ib, problem.h_ab))
        wide = dataclasses.replace(
            problem, h_ib=h_ib, h_ab=h_ab, bob_antennas=2, eves=problem.eve_antennas
        )
        found = solve(wide, JOINT, artificial_noise=True, max_iterations=_DEPTH, tol=0)
        return torch.stack([found.rate, energy(found.w) / wide.power])

    def discrete(problem: Problem) -> Tensor:
        # From phases that no device has rounded, or a tie could send two devices apart.
        options: dict[str, Any] = {
            "init": "random",
            "seed": 0,
            "max_iterations": 0,
            "phase_bits": 2,
        }
        return solve(problem.to(torch.complex128), backend="torch", **options).objective

    def training(problem: Problem, backend: str = "torch") -> Tensor:
        model = UnrolledSolver(_DEPTH, "spectral", learn_steps=True, backend=backend)
        model.to(problem.device)
        shortfall(
            model(problem).objective, solve(problem, backend="torch", max_iterations=0).rate
        ).backward()
        torch.optim.SGD(model.parameters(), lr=10).step()
        return torch.cat([model.log_stride, model.momentum, model(problem).rate])

    def fused(problem: Problem, backend: str) -> Tensor:
        with torch.no_grad():
            rate = unrolled(problem, "learned", backend)
        return torch.cat([rate, training(problem, backend), gradient(problem, backend).flatten()])

    def graphed(problem: Problem) -> Tensor:
        # Captured on other channels, so that a replay which ignored its input would be caught.
        example = dataclasses.replace(problem, h_ai=problem.h_ai.flip(0))
        return GraphedSolver(UnrolledSolver(_DEPTH, "learned").to(device), example)(problem).rate

    backends = gpu_backends() if backend == "auto" else [backend]
    paths: dict[str, tuple[Path, Path]] = {
        f"{method}, {each}": (
            partial(objectives, method=method, backend=each),
            partial(objectives, method=method),
        )
        for each in backends
        for method in (PAPER, BEST, "element-wise", JOINT)
        if each in backend_names(method)
    }
    if "triton" in backends:
        paths[FUSED] = partial(fused, backend="triton"), partial(fused, backend="torch")
    if "torch" in backends:
        paths |= {NETWORK: (unrolled,) * 2, GRADIENT: (gradient,) * 2, BOUND: (upper_bound,) * 2}
        paths |= {STREAMS: (streams,) * 2, DISCRETE: (discrete,) * 2, TRAINING: (training,) * 2}
        if device.type == "cuda":
            paths[GRAPH] = graphed, unrolled
    return paths
