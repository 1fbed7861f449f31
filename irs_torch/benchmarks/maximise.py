"""`maximise` on the paper's problem, against SciPy's L-BFGS-B on the same torch objective."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from ..model.problem import Problem
from ..model.rate import secrecy_rate
from ..model.scenario import Scenario
from ..runs.timing import timed_in_turn
from ..solvers.maximise.optimum import maximise
from ..solvers.maximise.variables import Phasors, PowerLimited
from .measurement import Measurement

_CHANNELS, _SCIPY_CHANNELS = 1024, 32


def maximise_figures(count: int, device: torch.device, seconds: float) -> Iterator[Measurement]:
    """Both begin at all ones, with their default options. SciPy gets the first few channels."""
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


def _secrecy(problem: Problem, theta: Tensor, w: Tensor) -> Tensor:
    return secrecy_rate(problem, w, theta, signed=True)


def _ours(problem: Problem) -> np.ndarray:
    theta, w = (problem.h_ai.new_ones(1, size) for size in (problem.elements, problem.antennas))
    variables = {
        "theta": Phasors(theta),
        "w": PowerLimited(w * problem.power.sqrt(), problem.power),
    }
    return maximise(_secrecy, variables, problem).objective.numpy(force=True)


def _scipy(channel: Problem) -> float:
    """Over the angles and a beam of full power, in the double precision that its tests need."""

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        x = torch.from_numpy(point).requires_grad_()
        angles, real, imag = x.split([channel.elements, channel.antennas, channel.antennas])
        w = torch.complex(real, imag)
        rate = _secrecy(channel, torch.exp(1j * angles), w * (channel.power.sqrt() / w.norm()))
        return -rate.item(), -torch.autograd.grad(rate, x)[0].numpy()

    start = np.repeat([0.0, 1.0, 0.0], [channel.elements, channel.antennas, channel.antennas])
    return -float(scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B").fun)
