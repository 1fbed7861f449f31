"""The joint method against its JAX peer, and at larger sizes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ..model.problem import Problem
from ..model.scenario import Scenario
from ..runs.timing import timed_in_turn
from ..solvers.methods.table import JOINT
from ..solvers.solve import solve
from ..solvers.unrolled.solver import UnrolledSolver
from . import footprint
from .measurement import Measurement, has_jax


class _Case(NamedTuple):
    scenario: Scenario
    most_channels: int
    artificial_noise: bool = False


_near = partial(Scenario, bob_x=48)
_AGAINST_JAX = {
    "K=2, M=2": _Case(_near(bob_antennas=2, eve_antennas=2), 1024),
    "4 Eves, artificial noise": _Case(_near(eves=4), 512, True),
    "8 Eves, artificial noise, 35 dBW": _Case(_near(eves=8, power=10**3.5), 256, True),
    "3 users, 25 dBW": _Case(_near(users=3, power=10**2.5), 256),
}
_LARGER: dict[str, dict[str, float]] = {
    "3 users, 55 dBW": {"users": 3, "power": 10**5.5},
    "4 users, 35 dBW": {"users": 4, "power": 10**3.5},
    "3 users, L=320": {"users": 3, "elements": 320},
    "16 users": {"users": 16},
    "16 users, N=16": {"users": 16, "antennas": 16},
    "8 users, N=32, L=100": {"users": 8, "antennas": 32, "elements": 100},
    "32 users, N=64, L=100": {"users": 32, "antennas": 64, "elements": 100},
}
_LARGER_COUNT = 32
_LARGE_AGAINST_JAX, _JAX_LAYERS = _near(users=8, antennas=32, elements=100, power=10**2.5), 50


def joint_figures(
    count: int, device: torch.device, backend: str, seconds: float
) -> Iterator[Measurement]:
    """Yield the joint method's speed and rate against JAX, and its cost at larger sizes."""
    with_jax = has_jax(device)
    for case, (scenario, most, noise) in _AGAINST_JAX.items():
        problem = scenario.sample(min(count, most), seed=0, device=device)
        jobs: list[Callable[[], np.ndarray]] = [partial(_rates, problem, backend, noise)]
        if with_jax:
            from .jax_joint import jax_joint

            jobs.append(jax_joint(problem, noise))
        rates, times = timed_in_turn(jobs, device, seconds=2 * seconds)
        yield Measurement(f"{case}: a channel", 1e6 * times[0] / len(problem), "µs")
        if with_jax:
            yield from _lead(case, rates, times)
    if with_jax:
        from .jax_users import jax_layers_rate

        problem = _LARGE_AGAINST_JAX.sample(min(count, 2 * _LARGER_COUNT), seed=0)
        angles = UnrolledSolver(0, "spectral")(problem).theta.angle()
        peers = [
            jax_layers_rate(problem, angles, _JAX_LAYERS, parts, damped=False) for parts in (1, 2)
        ]
        jobs = [partial(_rates, problem, backend), *peers]
        rates, times = timed_in_turn(jobs, device, seconds=2 * seconds)
        yield from _lead("8 users, N=32, L=100", rates, [times[0], min(times[1:])])
    for case, sizes in _LARGER.items():
        fields = {"bob_x": 48, "power": 10**2.5, **sizes}
        problem = Scenario(**fields).sample(min(count, _LARGER_COUNT), seed=0, device=device)  # type: ignore[arg-type]
        work = partial(solve, problem, JOINT, backend=backend)
        (solution,), (time,) = timed_in_turn([work], device, seconds=seconds)
        yield Measurement(f"{case}: a run", float(solution.iterations.double().mean()), "steps")
        yield Measurement(f"{case}: a channel", 1e6 * time / len(problem), "µs")
        if footprint.MEASURABLE and device.type == "cpu":
            found = footprint.measure(backend, len(problem), JOINT, fields)
            yield Measurement(f"{case}: memory beyond the input", found["gigabytes"], "GB")


def _lead(case: str, rates: list[np.ndarray], times: list[float]) -> Iterator[Measurement]:
    """Yield our speed-up and our gain in mean rate over JAX. In each list, ours comes first."""
    yield Measurement(f"{case}: speed over JAX", times[1] / times[0], "x")
    excess = float((rates[0] - rates[1]).mean(dtype=float))
    yield Measurement(f"{case}: mean rate minus JAX's", excess, "bit")


def _rates(problem: Problem, backend: str, artificial_noise: bool = False) -> np.ndarray:
    found = solve(problem, JOINT, backend=backend, artificial_noise=artificial_noise)
    return found.rate.numpy(force=True)
