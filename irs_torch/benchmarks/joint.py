"""The joint method against its JAX peer, and at larger sizes."""

import importlib.util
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
from . import footprint
from .measurement import Measurement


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
_LARGER = {
    "3 users, L=320": {"users": 3, "elements": 320},
    "16 users": {"users": 16},
}
_LARGER_COUNT = 32


def joint_figures(
    count: int, device: torch.device, backend: str, seconds: float
) -> Iterator[Measurement]:
    with_jax = device.type == "cpu" and all(map(importlib.util.find_spec, ("jax", "optax")))
    for case, (scenario, most, noise) in _AGAINST_JAX.items():
        problem = scenario.sample(min(count, most), seed=0, device=device)
        jobs: list[Callable[[], np.ndarray]] = [partial(_rates, problem, backend, noise)]
        if with_jax:
            from .jax_joint import jax_joint

            jobs.append(jax_joint(problem, noise))
        rates, times = timed_in_turn(jobs, device, seconds=2 * seconds)
        yield Measurement(f"{case}: a channel", 1e6 * times[0] / len(problem), "µs")
        if with_jax:
            yield Measurement(f"{case}: speed over JAX", times[1] / times[0], "x")
            excess = float((rates[0] - rates[1]).mean(dtype=float))
            yield Measurement(f"{case}: mean rate minus JAX's", excess, "bit")
    for case, sizes in _LARGER.items():
        fields = {"bob_x": 48, "power": 10**2.5, **sizes}
        problem = Scenario(**fields).sample(min(count, _LARGER_COUNT), seed=0, device=device)  # type: ignore[arg-type]
        _, (time,) = timed_in_turn([partial(_rates, problem, backend)], device, seconds=seconds)
        yield Measurement(f"{case}: a channel", 1e6 * time / len(problem), "µs")
        if footprint.MEASURABLE and device.type == "cpu":
            found = footprint.measure(backend, len(problem), JOINT, fields)
            yield Measurement(f"{case}: memory beyond the input", found["gigabytes"], "GB")


def _rates(problem: Problem, backend: str, artificial_noise: bool = False) -> np.ndarray:
    found = solve(problem, JOINT, backend=backend, artificial_noise=artificial_noise)
    return found.rate.numpy(force=True)
