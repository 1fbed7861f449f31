"""Whether ``backend="auto"`` may take a Triton kernel: it must fit, and prove itself first.

A proof runs a few built-in channels on the kernel, and on the layers in complex128 on the CPU.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import torch
from torch import Tensor

from ..common.checks import warn
from ..init.network import WarmStartNet
from ..init.spectral import spectral_phases
from ..kernels.gpu.layout import lanes_for_elements, misfit
from ..kernels.gpu.requirements import certain_obstacle, likely_obstacle
from ..layers.beamformer import BeamformerLayer
from ..layers.channels import ScaledChannels
from ..model.outcome import Spectral
from ..model.problem import Problem, with_tensors
from ..model.scenario import Scenario
from . import fused
from .options import Options, Runner
from .saving import STEPS

DEVICE_TYPE = "cuda"
# More channels than fill a warp, and too few iterations for a saddle to amplify rounding.
_CHANNELS, _DEPTH, _TOLERANCE = 5, 2, 1e-3
_ROUNDING_MARGIN = 4
# What is compared, from a problem and whether to use the kernel. It is in bits, or of that size.
Trial = Callable[[Problem, bool], Tensor]


def is_usable(kernel: Runner, layers: Runner, problem: Problem) -> bool:
    trial = partial(_solver_trial, kernel, layers)
    return _fits(problem) and _is_proven(kernel, trial, problem.device, *_sizes(problem))


def layers_are_usable(problem: Problem) -> bool:
    return _fits(problem) and _is_proven_even_if_traced("layers", problem.device, *_sizes(problem))


def network_is_usable(problem: Problem) -> bool:
    return _fits(problem) and _is_proven_even_if_traced("network", problem.device, *_sizes(problem))


def _fits(problem: Problem) -> bool:
    return problem.device.type == DEVICE_TYPE and not misfit(problem)


def _sizes(problem: Problem) -> tuple[int, ...]:
    """`range` makes a traced size a plain number."""
    return tuple(
        len(range(each)) for each in (problem.antennas, problem.elements, problem.eve_antennas)
    )


def _is_proven_even_if_traced(name: str, device: torch.device, *sizes: int) -> bool:
    return _is_proven(
        name, {"layers": _layers_trial, "network": _network_trial}[name], device, *sizes
    )


# What `torch.compiler.assume_constant_result` sets, without its seconds of imports.
_is_proven_even_if_traced._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _is_proven(
    kernel: Hashable,
    trial: Trial,
    device: torch.device,
    antennas: int,
    elements: int,
    eve_antennas: int,
) -> bool:
    """Once for each compiled kernel, which serves a range of L."""
    verdicts, key = (
        _verdicts(device),
        (kernel, antennas, lanes_for_elements(elements), eve_antennas),
    )
    if key not in verdicts:
        scenario = Scenario(antennas=antennas, elements=elements, eve_antennas=eve_antennas)
        # A thread of its own is outside the caller's modes: tracing, inference and transforms.
        with ThreadPoolExecutor(1) as pool:
            failure = pool.submit(_failure, trial, scenario, device).result()
        verdicts[key] = failure is None
        if failure is not None and failure[0] not in (given := _reasons_given(device)):
            given.add(failure[0])
            warn(
                f"{''.join(failure)}. So on {device} the much slower torch code runs, and "
                "`irs-torch train` takes the CPU's kernels; backend='torch' confirms that"
            )
    return verdicts[key]


def _failure(trial: Trial, scenario: Scenario, device: torch.device) -> tuple[str, str] | None:
    """The reason, and its details."""
    if obstacle := certain_obstacle():
        return obstacle, ""
    problem = scenario.sample(_CHANNELS, seed=0)[:]
    try:
        found = trial(problem.to(device), True).cpu()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # a compiler, a linker or a driver may fail in any way
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        return likely_obstacle() or "Triton cannot compile or run its kernel", f" ({cause})"
    exact = trial(problem.to(torch.complex128), False)
    difference = float((found - exact).abs().max())
    if difference <= _TOLERANCE:
        return None
    # At some sizes single precision itself is that far off, in torch too.
    if difference <= _ROUNDING_MARGIN * float((trial(problem, False) - exact).abs().max()):
        return None
    sizes = f"N={scenario.antennas}, L={scenario.elements}, M={scenario.eve_antennas}"
    return "the Triton kernel disagrees with the layers", f" (by {difference:.2g} at {sizes})"


def _given_start(problem: Problem) -> Tensor:
    """Not all ones: from there ψ may have several roots, and two sound searches may part ways."""
    return spectral_phases(ScaledChannels.of(problem.to("cpu", torch.complex64))).to(problem.h_ai)


def _solver_trial(kernel: Runner, layers: Runner, problem: Problem, on_kernel: bool) -> Tensor:
    run, rule = kernel if on_kernel else layers, Options(tol=0, max_iterations=_DEPTH, history=True)
    solutions = [run(problem, start, rule) for start in (_given_start(problem), Spectral())]
    return torch.stack([each.history for each in solutions])  # type: ignore[misc]


def _layers_trial(problem: Problem, on_kernel: bool) -> Tensor:
    """The objectives, and the gradient of a loss on every output, times each input's size."""
    from .unrolled import UnrolledSolver  # which imports this module

    backend = "triton" if on_kernel else "torch"
    model = UnrolledSolver(_DEPTH, "spectral", learn_steps=True, backend=backend).to(problem.device)
    for parameter in model.parameters():
        torch.nn.init.constant_(parameter, 0.25)
    with torch.no_grad():
        from_its_own_start = model(problem).objective
    inputs = [each.clone().requires_grad_() for each in (*problem.tensors, _given_start(problem))]
    found = model(with_tensors(problem, inputs[:-1]), inputs[-1], history=True)
    direction = found.w / problem.power[:, None].sqrt()
    loss = found.history.sum() + found.theta.real.mean() + direction.imag.mean()
    inputs += model.parameters()
    # Single precision holds a gradient less well than a value, hence the 10. The steps' gradients
    # are small, but the batch and the elements average their rounding out.
    sizes = [each.abs().amax() / 10 for each in inputs[: -len(STEPS)]] + [1.0] * len(STEPS)
    gradients = [
        (gradient * size).flatten()
        for gradient, size in zip(torch.autograd.grad(loss, inputs), sizes, strict=True)
    ]
    return torch.cat([from_its_own_start, found.history.flatten(), *gradients]).detach()


@torch.no_grad()
def _network_trial(problem: Problem, on_kernel: bool) -> Tensor:
    """With the shipped network's first blocks."""
    network = WarmStartNet.pretrained().to(problem.device)
    del network.blocks[_DEPTH:]
    theta = fused.network_phases(network, problem, "triton") if on_kernel else network(problem)
    return BeamformerLayer()(problem, theta).objective


@cache
def _verdicts(device: torch.device) -> dict[Hashable, bool]:
    return {}


@cache
def _reasons_given(device: torch.device) -> set[str]:
    return set()
