"""Checking every accelerator path against the CPU's answers."""

import dataclasses
import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..problem import Problem
from ..scenario import Scenario
from ..solvers.bound import upper_bound
from ..solvers.graphed import GraphedSolver
from ..solvers.solve import solve
from ..solvers.unrolled import UnrolledSolver

Path = Callable[[Problem], Tensor]
TOLERANCE = 1e-3


def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def device_differences(
    device: torch.device, count: int = 64, depth: int = 10
) -> Iterator[tuple[str, float]]:
    """How far each path is from the CPU: in bits, or relative for the gradient.

    It is the most over the closest nine samples in ten, since a trajectory that passes near a
    saddle amplifies rounding. Any NaN gives NaN.
    """

    def rates(problem: Problem, method: str = "alternating", backend: str = "auto") -> Tensor:
        return solve(problem, method, backend=backend, max_iterations=depth, tol=0).rate

    def unrolled(problem: Problem, init: str = "learned") -> Tensor:
        return UnrolledSolver(depth, init).to(problem.device)(problem).rate

    def gradient(problem: Problem) -> Tensor:
        link = problem.h_ib.clone().requires_grad_()
        (found,) = torch.autograd.grad(
            unrolled(dataclasses.replace(problem, h_ib=link), "ones").sum(), link
        )
        return found / found.abs().amax(-1, keepdim=True)

    def graphed(problem: Problem) -> Tensor:
        # Captured on other channels, so that a replay which ignored its input would be caught.
        example = dataclasses.replace(problem, h_ai=problem.h_ai.flip(0))
        return GraphedSolver(UnrolledSolver(depth, "learned").to(device), example)(problem).rate

    paths: dict[str, tuple[Path, Path]] = {
        method: (partial(rates, method=method, backend="torch"), partial(rates, method=method))
        for method in ("alternating", "quasi-newton", "element-wise")
    }
    paths |= {"network and layers": (unrolled,) * 2, "gradient": (gradient,) * 2}
    paths["upper bound"] = upper_bound, upper_bound
    if has_triton():
        paths["triton"] = partial(rates, backend="triton"), rates
    if device.type == "cuda":
        paths["CUDA graph"] = graphed, unrolled
    for eve_antennas in (1, 4):
        problem = Scenario(eve_antennas=eve_antennas).sample(count, seed=0)
        for name, (tested, reference) in paths.items():
            difference = tested(problem.to(device)).detach().cpu() - reference(problem).detach()
            yield (
                f"{name}, M={eve_antennas}",
                float(
                    difference.abs()
                    .reshape(count, -1)
                    .amax(1)
                    .quantile(0.9, interpolation="higher")
                ),
            )
