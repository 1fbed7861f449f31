"""A training step through the layers: fused, in torch, and in JAX."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..init.network import WarmStartNet
from ..model.problem import Problem
from ..model.scenario import Scenario
from ..runs.timing import timed_in_turn
from ..solvers.unrolled.solver import UnrolledSolver
from .measurement import Measurement, has_jax

_LAYERS, _BATCHES = 10, (64, 256)
_near = partial(Scenario, bob_x=48, power=10**2.5)
_USERS = [
    *(("3 users", batch, _near(users=3)) for batch in _BATCHES),
    ("8 users, N=32, L=100", _BATCHES[0], _near(users=8, antennas=32, elements=100)),
]
_PART = 32  # channels, which XLA keeps in its cache


def training_figures(count: int, device: torch.device, seconds: float) -> Iterator[Measurement]:
    """Time ten layers forward and backward, for the gradient of the starting angles."""
    with_jax = has_jax(device)
    for batch in sorted({min(count, each) for each in _BATCHES}):
        for eve_antennas in (1, 4):
            problem = Scenario(eve_antennas=eve_antennas).sample(batch, seed=0, device=device)
            # Bob's paths, aligned under the beam that is matched to his direct link.
            angles = -(problem.h_ib[:, 0] * (problem.h_ai @ problem.h_ab.mH)[..., 0]).angle()
            jobs: dict[str, Callable[[], np.ndarray]] = {
                name: partial(_step, UnrolledSolver(_LAYERS, backend=backend), problem, angles)
                for name, backend in (("fused", "auto"), ("the torch layers", "torch"))
            }
            if with_jax and eve_antennas == 1:
                from .jax_layers import jax_training_step

                peer = partial(jax_training_step, problem, angles, _LAYERS)
                jobs |= {"JAX": peer(False), "tuned JAX": peer(True)}
                if batch > _BATCHES[0]:
                    jobs["tuned JAX on a split batch"] = peer(True, torch.get_num_threads())
            (ours, *others), (our_time, *times) = timed_in_turn(
                list(jobs.values()), device, seconds=2 * seconds
            )
            case = f"{batch} channels, M={eve_antennas}"
            yield Measurement(f"{case}: a fused step", 1e3 * our_time, "ms")
            for name, found, time in zip(list(jobs)[1:], others, times, strict=True):
                yield Measurement(f"{case}: speed over {name}", time / our_time, "x")
                if name == "JAX":
                    difference = float((ours - found)[:, 0].mean())
                    yield Measurement(f"{case}: mean objective minus JAX's", difference, "bit")


def network_step_figures(count: int, seconds: float) -> Iterator[Measurement]:
    """Time the shipped network forward and backward on the CPU, for its weights' gradient."""
    fused, in_torch = WarmStartNet.pretrained(), WarmStartNet.pretrained()
    in_torch.register_forward_hook(lambda *_: None)  # which no kernel may pass over
    inference = torch.no_grad()(UnrolledSolver(0, fused))

    def step(network: WarmStartNet, problem: Problem) -> object:
        objective = UnrolledSolver(0)(problem, network(problem, stabilised=True)).objective
        return torch.autograd.grad(objective.sum(), list(network.parameters()))

    for eve_antennas in (1, 4):
        problem = Scenario(eve_antennas=eve_antennas).sample(min(count, _BATCHES[0]), seed=0)
        jobs = [
            partial(step, fused, problem),
            partial(step, in_torch, problem),
            partial(inference, problem),
        ]
        _, (ours, plain, alone) = timed_in_turn(jobs, problem.device, seconds=2 * seconds)
        case = f"{len(problem)} channels, M={eve_antennas}"
        yield Measurement(f"{case}: a step of the network", 1e3 * ours, "ms")
        yield Measurement(f"{case}: that over its fused inference", ours / alone, "x")
        yield Measurement(f"{case}: its speed over torch's", plain / ours, "x")


def several_users_figures(
    count: int, device: torch.device, seconds: float
) -> Iterator[Measurement]:
    """Time a step through ten layers for several users."""
    cases = {(name, min(count, batch)): scenario for name, batch, scenario in _USERS}
    for (name, batch), scenario in cases.items():
        problem = scenario.sample(batch, seed=0, device=device)
        angles = UnrolledSolver(0, "spectral")(problem).theta.angle()
        jobs: list[Callable[[], np.ndarray]] = [
            partial(_step, UnrolledSolver(_LAYERS, backend=backend), problem, angles)
            for backend in ("auto", "torch")
        ]
        if has_jax(device):
            from .jax_users import jax_layers_step

            splits = sorted({1, min(2, batch), max(1, batch // _PART)})
            jobs += [jax_layers_step(problem, angles, _LAYERS, parts) for parts in splits]
        found, (ours, in_torch, *in_jax) = timed_in_turn(jobs, device, seconds=2 * seconds)
        case = f"{batch} channels, {name}"
        yield Measurement(f"{case}: a step", 1e3 * ours, "ms")
        yield Measurement(f"{case}: speed over the torch layers", in_torch / ours, "x")
        if in_jax:
            yield Measurement(f"{case}: speed over JAX", in_jax[0] / ours, "x")
            yield Measurement(f"{case}: speed over JAX on a split batch", min(in_jax) / ours, "x")
            difference = float((found[0] - found[2])[:, 0].mean())
            yield Measurement(f"{case}: mean objective minus JAX's", difference, "bit")


def _step(model: UnrolledSolver, problem: Problem, angles: Tensor) -> np.ndarray:
    """Return each sample's objective, and after it its gradient in the starting `angles`."""
    angles = angles.detach().requires_grad_()
    objective = model(problem, torch.exp(1j * angles)).objective
    (gradient,) = torch.autograd.grad(objective.sum(), angles)
    return torch.cat([objective[:, None], gradient], 1).numpy(force=True)
