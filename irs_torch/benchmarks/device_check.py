"""Checking every accelerator path against the CPU's answers, on every sample, and where it ran."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..common.checks import describe
from ..kernels.gpu.requirements import has_triton
from ..model.problem import Problem
from ..model.scenario import Scenario
from ..solvers.bound import upper_bound
from ..solvers.methods.table import BEST, JOINT, PAPER, backend_names
from ..solvers.unrolled.graphed import GraphedSolver
from ..solvers.unrolled.solver import UnrolledSolver
from . import device_paths as paths
from .device_paths import Path

TOLERANCE = 1e-3
NETWORK, GRAPH, BOUND = "network and layers", "CUDA graph", "upper bound"
FUSED = "fused network, layers and gradients"


class Agreement(NamedTuple):
    """How far one path's answers on a device are from those on the CPU."""

    path: str
    eve_antennas: int
    difference: float  # the most over all samples, in bits
    error: str = ""  # what the path raised, or where it strayed; the difference is then NaN


def gpu_backends() -> list[str]:
    return ["torch", "triton"] if has_triton() else ["torch"]


def device_agreements(
    device: torch.device, backend: str = "auto", count: int = 64
) -> Iterator[Agreement]:
    """Yield how each path on `device` agrees with the CPU, for one `backend` or for all."""
    for name, path in _paths(device, backend).items():
        for eve_antennas in (1, 4):
            problem = Scenario(eve_antennas=eve_antennas).sample(count, seed=0)
            try:
                found = _on_the_device(path, problem.to(device))
            except Exception as error:  # whatever stops one path must not hide the others
                yield Agreement(name, eve_antennas, math.nan, describe(error))
            else:
                difference = (found - path.reference(problem).detach()).abs().max()
                yield Agreement(name, eve_antennas, float(difference))


def _on_the_device(path: Path, problem: Problem) -> Tensor:
    """Return a path's answer, or raise if the path did not run on the device that it should."""
    with _Departures() as departures:
        found = path.tested(problem).detach()
    if found.device != problem.device:
        raise RuntimeError(f"its answer is on {found.device}, and not on {problem.device}")
    if problem.device.type != "cpu" and departures.seen != path.goes_to_cpu:
        places = ("the CPU", problem.device) if departures.seen else (problem.device, "the CPU")
        raise RuntimeError("it ran on {}, and not on {}".format(*places))
    return found.cpu()


class _Departures(TorchFunctionMode):
    """A torch mode that notes whether a batch of links is copied from a device to the CPU."""

    seen = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") in ("to", "cpu") and isinstance(result, Tensor):
            leaves = result.device.type == "cpu" and args[0].device.type != "cpu"
            self.seen |= leaves and result.is_complex() and result.ndim > 2
        return result


def _graphed(problem: Problem) -> Tensor:
    """Return the rates from a replayed CUDA graph of the network and the layers.

    It is captured on other channels, so that a replay which ignored its input would be caught.
    """
    example = dataclasses.replace(problem, h_ai=problem.h_ai.flip(0))
    model = UnrolledSolver(paths.DEPTH, "learned").to(problem.device)
    return GraphedSolver(model, example)(problem).rate


def _paths(device: torch.device, backend: str) -> dict[str, Path]:
    """Return the paths to check for a device and a backend, by name."""
    backends = gpu_backends() if backend == "auto" else [backend]
    found = {
        f"{method}, {each}": Path(
            partial(paths.objectives, method=method, backend=each),
            partial(paths.objectives, method=method),
        )
        for each in backends
        for method in (PAPER, BEST, "element-wise", JOINT)
        if each in backend_names(method)
    }
    if "triton" in backends:
        stalled = partial(paths.stalled, method=BEST)
        for name, work in ((FUSED, paths.fused), ("leaving a plateau, triton", stalled)):
            found[name] = Path(partial(work, backend="triton"), partial(work, backend="torch"))
    if "torch" in backends:
        found |= {
            NETWORK: Path.alike(paths.unrolled),
            "gradient": Path.alike(paths.layers_gradient),
            "training step": Path.alike(paths.training),
            "the network's training step": Path.alike(partial(paths.stabilised, hooked=True)),
            "a small such step": Path.alike(partial(paths.stabilised, hooked=False), True),
            BOUND: Path.alike(upper_bound),
            "discrete phases": Path.alike(paths.discrete),
            "leaving a plateau": Path.alike(
                partial(paths.stalled, method="element-wise", backend="torch")
            ),
            "several streams": Path.alike(paths.streams),
            "several users": Path(paths.users, partial(paths.users, backend="auto")),
            "a small batch of those": Path.alike(partial(paths.users, backend="auto"), True),
            "training for several users": Path(
                partial(paths.users_training, backend="torch"),
                partial(paths.users_training, backend="auto"),
            ),
            "a small batch of that": Path.alike(
                partial(paths.users_training, backend="auto"), True
            ),
            "their gradients": Path.alike(paths.users_gradient),
            "maximise": Path.alike(paths.maximised),
        }
        if device.type == "cuda":
            found[GRAPH] = Path(_graphed, paths.unrolled)
    return found
