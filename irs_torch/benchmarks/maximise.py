"""`maximise` on the paper's problem, against SciPy's L-BFGS-B on the same torch objective."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from ..layers.precoder_layer import PrecoderLayer
from ..model.problem import Problem
from ..model.rate import precoded_rate, secrecy_rate
from ..model.scenario import Scenario
from ..runs.timing import timed_in_turn
from ..solvers.maximise.optimum import maximise
from ..solvers.maximise.variables import Phasors, PowerLimited
from .audit import LaunchCount
from .measurement import Measurement

_CHANNELS, _SCIPY_CHANNELS = 1024, 32
_RATE_SIZES, _RATE_BATCHES = ((4, 32), (8, 100)), (16, 256, 4096)


def maximise_figures(count: int, device: torch.device, seconds: float) -> Iterator[Measurement]:
    """Yield the speed and the rate of `maximise` against SciPy, and the cost of its steps.

    Both begin at all ones, with their default options. SciPy gets only the first few channels.
    """
    problem = Scenario().sample(min(count, _CHANNELS), seed=0, device=device)
    few = problem[: min(count, _SCIPY_CHANNELS)].to("cpu", torch.complex128)
    jobs: list[Callable[[], np.ndarray]] = [
        partial(_ours, problem),
        lambda: np.array([_scipy(few[k]) for k in range(len(few))]),
    ]
    (ours, theirs), (our_time, their_time) = timed_in_turn(jobs, device, seconds=seconds)
    yield Measurement(f"maximise on {len(problem)} channels", our_time, "s")
    ratio = their_time / len(few) / (our_time / len(problem))
    yield Measurement("its speed over SciPy's, a channel at a time", ratio, "x")
    yield Measurement(
        "its mean rate minus SciPy's", float((ours[: len(few)] - theirs).mean()), "bit"
    )
    for name, constrained in (("a step", False), ("a step with a constraint", True)):
        yield Measurement(name, operations_per_step(constrained), "operations")
    yield from rate_figures(device, seconds)


def operations_per_step(constrained: bool) -> float:
    """Return the tensor operations in a step on a trivial objective, as a mean of two rounds."""
    constraints = (lambda _, x: 1 + x) if constrained else None

    def count(steps: int) -> int:
        with LaunchCount() as counted:
            start = {"x": torch.ones(4, 3)}
            maximise(lambda _, x: x.sum(1), start, constraints=constraints, max_iterations=steps)
        return counted.launches.total()

    return (count(120) - count(60)) / 60


def rate_figures(device: torch.device, seconds: float) -> Iterator[Measurement]:
    """Yield the time of `precoded_rate` over `_plain_rate`'s: 3 users, forward and backward."""
    for (antennas, elements), count in itertools.product(_RATE_SIZES, _RATE_BATCHES):
        scenario = Scenario(users=3, antennas=antennas, elements=elements)
        problem = scenario.sample(count, seed=0, device=device)
        theta = problem.h_ai.new_ones(count, problem.elements)
        given = [each.requires_grad_() for each in (PrecoderLayer()(problem, theta), theta)]

        def step(
            rate: Callable[..., Tensor], problem: Problem = problem, given: Any = given
        ) -> Any:
            return torch.autograd.grad(rate(problem, *given).sum(), given)

        jobs = [partial(step, rate) for rate in (precoded_rate, _plain_rate)]
        _, (ours, plain) = timed_in_turn(jobs, device, seconds=seconds)
        case = f"{count} channels, N={antennas}, L={elements}"
        yield Measurement(f"precoded_rate on {case}, over a plain formula", ours / plain, "x")


def _plain_rate(problem: Problem, precoder: Tensor, theta: Tensor) -> Tensor:
    """Return the sum secrecy rate by the plain formula, with no checks, in the data's precision.

    It covers receivers of one antenna, and one Eve.
    """

    def rates(outgoing: Tensor, direct: Tensor, noise: Tensor) -> Tensor:
        received = (((outgoing * theta[:, None]) @ problem.h_ai + direct) @ precoder).abs().square()
        return (1 + received / (noise + received.sum(2, keepdim=True) - received)).log2()

    own = rates(problem.h_ib, problem.h_ab, problem.noise_bob).diagonal(0, 1, 2)
    return (own - rates(problem.h_ie, problem.h_ae, problem.noise_eve)[:, 0]).clamp_min(0).sum(1)


def _secrecy(problem: Problem, theta: Tensor, w: Tensor) -> Tensor:
    return secrecy_rate(problem, w, theta, signed=True)


def _ours(problem: Problem) -> np.ndarray:
    """Return the objectives that `maximise` reaches from all ones."""
    theta, w = (problem.h_ai.new_ones(1, size) for size in (problem.elements, problem.antennas))
    variables = {
        "theta": Phasors(theta),
        "w": PowerLimited(w * problem.power.sqrt(), problem.power),
    }
    return maximise(_secrecy, variables, problem).objective.numpy(force=True)


def _scipy(channel: Problem) -> float:
    """Return the objective that L-BFGS-B reaches on one channel, with a beam of full power.

    It works in double precision, which its stopping tests need.
    """

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        x = torch.from_numpy(point).requires_grad_()
        angles, real, imag = x.split([channel.elements, channel.antennas, channel.antennas])
        w = torch.complex(real, imag)
        rate = _secrecy(channel, torch.exp(1j * angles), w * (channel.power.sqrt() / w.norm()))
        return -rate.item(), -torch.autograd.grad(rate, x)[0].numpy()

    start = np.repeat([0.0, 1.0, 0.0], [channel.elements, channel.antennas, channel.antennas])
    return -float(scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B").fun)
