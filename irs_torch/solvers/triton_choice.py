"""Whether ``backend="auto"`` may take a Triton kernel: it must fit, and prove itself first."""

import importlib.util
from functools import cache

import torch

from ..checks import warn
from ..init.spectral import spectral_phases
from ..layers.channels import ScaledChannels
from ..outcome import Runner, StopRule
from ..problem import Problem
from ..scenario import Scenario
from ..tuning import TRITON_LIMITS

DEVICE_TYPE = "cuda"
# More channels than fill a warp, and too few iterations for a saddle to amplify rounding.
_CHANNELS, _RULE, _TOLERANCE = 5, StopRule(0.0, 2, history=True), 1e-3


def misfit(problem: Problem) -> str | None:
    """Why the kernels do not cover this problem, if they do not."""
    if problem.dtype != torch.complex64:
        return f"takes complex64, got {problem.dtype}"
    for name, limit in TRITON_LIMITS.items():
        if (size := getattr(problem, name)) > limit:
            return f"takes {name} up to {limit}, got {size}"
    return None


def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def is_usable(kernel: Runner, layers: Runner, problem: Problem) -> bool:
    if problem.device.type != DEVICE_TYPE or misfit(problem):
        return False
    sizes = problem.antennas, problem.elements, problem.eve_antennas
    return _is_proven(kernel, layers, problem.device, *sizes)


@cache
def _is_proven(
    kernel: Runner,
    layers: Runner,
    device: torch.device,
    antennas: int,
    elements: int,
    eve_antennas: int,
) -> bool:
    """Solve a few channels from each kind of start. The layers run on the CPU, in complex128."""
    if not has_triton():
        return _fall_back(device, "Triton is not installed")
    scenario = Scenario(antennas=antennas, elements=elements, eve_antennas=eve_antennas)
    problem = scenario.sample(_CHANNELS, seed=0)[:]

    # Not all ones: from there ψ may have several roots, and two sound searches may part ways.
    given = spectral_phases(ScaledChannels.of(problem))

    def objectives(run: Runner, problem: Problem) -> torch.Tensor:
        starts = given.to(problem.h_ai), 0
        solutions = [run(problem, start, _RULE).solution() for start in starts]
        return torch.stack([each.history for each in solutions]).cpu()  # type: ignore[misc]

    with torch.no_grad():
        try:
            found = objectives(kernel, problem.to(device))
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler, a linker or a driver may fail in any way
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            return _fall_back(device, "Triton cannot compile or run its kernel", cause)
        difference = float((found - objectives(layers, problem.to(torch.complex128))).abs().max())
    if difference <= _TOLERANCE:
        return True
    detail = f"by {difference:.2g} bit at N={antennas}, L={elements}, M={eve_antennas}"
    return _fall_back(device, "the Triton kernel disagrees with the layers", detail)


def _fall_back(device: torch.device, reason: str, detail: str = "") -> bool:
    if reason not in (given := _reasons_given(device)):
        given.add(reason)
        warn(
            f"{reason}{f' ({detail})' if detail else ''}, so the much slower layers run on "
            f"{device}; pass backend='torch' to choose them yourself"
        )
    return False


@cache
def _reasons_given(device: torch.device) -> set[str]:
    return set()
