"""Whether ``backend="auto"`` may take a Triton kernel: it must fit, and prove itself first.

A proof runs a few built-in channels on the kernel, and in torch in complex128 on the CPU.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch
from torch import Tensor

from ...common.checks import describe, warn
from ...init.spectral import spectral_phases
from ...kernels.gpu.layout import lanes_for_elements, misfit
from ...kernels.gpu.requirements import certain_obstacle, likely_obstacle
from ...layers.channels import ScaledChannels
from ...model.problem import Problem
from ...model.scenario import Scenario

DEVICE_TYPE = "cuda"
DEPTH = 2  # too few iterations for a saddle to amplify rounding
_CHANNELS = 5  # more than fill a warp
_TOLERANCE, _ROUNDING_MARGIN = 1e-3, 4
# What is compared, from a problem and whether to use the kernel. It is in bits, or of that size.
Trial = Callable[[Problem, bool], Tensor]


def fits(problem: Problem) -> bool:
    """Return whether the problem is on a GPU, and within the Triton kernels' limits."""
    return problem.device.type == DEVICE_TYPE and not misfit(problem)


def sizes_of(problem: Problem) -> tuple[int, ...]:
    """Return N, L and M as plain numbers, into which `range` turns a traced size."""
    sizes = problem.antennas, problem.elements, problem.eve_antennas
    return tuple(len(range(each)) for each in sizes)


def is_proven(kernel: Hashable, trial: Trial, problem: Problem) -> bool:
    """Return whether a kernel fits the problem, and has passed its trial at those sizes."""
    return fits(problem) and is_proven_at(kernel, trial, problem.device, *sizes_of(problem))


def is_proven_at(kernel: Hashable, trial: Trial, device: torch.device, *sizes: int) -> bool:
    """Return whether a kernel passes its trial, and warn once if it does not.

    The trial runs once for each compiled kernel, which serves a range of L.
    """
    antennas, elements, eve_antennas = sizes
    proofs, key = _proofs(device), (kernel, antennas, lanes_for_elements(elements), eve_antennas)
    if key not in proofs:
        scenario = Scenario(antennas=antennas, elements=elements, eve_antennas=eve_antennas)
        # A thread of its own is outside the caller's modes: tracing, inference and transforms.
        with ThreadPoolExecutor(1) as pool:
            failure = pool.submit(_failure, trial, scenario, device).result()
        proofs[key] = failure is None
        if failure is not None and failure[0] not in (given := _reasons_given(device)):
            given.add(failure[0])
            warn(
                f"{''.join(failure)}. So on {device} the much slower torch code runs, and "
                "`irs-torch train` takes the CPU's kernels; backend='torch' confirms that",
                while_tracing=True,
            )
    return proofs[key]


def _failure(trial: Trial, scenario: Scenario, device: torch.device) -> tuple[str, str] | None:
    """Run a trial, and return why it failed and the details, or None if it passed."""
    if obstacle := certain_obstacle():
        return obstacle, ""
    problem = scenario.sample(_CHANNELS, seed=0)[:]
    try:
        found = trial(problem.to(device), True).cpu()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # a compiler, a linker or a driver may fail in any way
        return (
            likely_obstacle() or "Triton cannot compile or run its kernel",
            f" ({describe(error)})",
        )
    exact = trial(problem.to(torch.complex128), False)
    difference = float((found - exact).abs().max())
    if difference <= _TOLERANCE:
        return None
    # At some sizes single precision itself is that far off, in torch too.
    if difference <= _ROUNDING_MARGIN * float((trial(problem, False) - exact).abs().max()):
        return None
    sizes = f"N={scenario.antennas}, L={scenario.elements}, M={scenario.eve_antennas}"
    return "the Triton kernel disagrees with the layers", f" (by {difference:.2g} at {sizes})"


def given_start(problem: Problem) -> Tensor:
    """Return spectral phases for a trial.

    From all ones the Θ step may have several roots, and two sound searches may part ways.
    """
    return spectral_phases(ScaledChannels.of(problem.to("cpu", torch.complex64))).to(problem.h_ai)


@cache
def _proofs(device: torch.device) -> dict[Hashable, bool]:
    return {}


@cache
def _reasons_given(device: torch.device) -> set[str]:
    return set()
