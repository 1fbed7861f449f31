"""Every way that work can take on an accelerator, each as a function that gives numbers in bits."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..init.network import WarmStartNet
from ..layers.beamformer import BeamformerLayer
from ..model.loss import shortfall
from ..model.problem import Problem
from ..model.rate import energy, secrecy_rate
from ..solvers.maximise.optimum import maximise
from ..solvers.maximise.variables import Phasors, PowerLimited
from ..solvers.methods.table import JOINT, WITHOUT_SURFACE
from ..solvers.solve import solve
from ..solvers.unrolled.solver import UnrolledSolver
from .channel_kinds import ONE_USER

Work = Callable[[Problem], Tensor]
# A deeper trajectory may pass near a saddle, which amplifies rounding. And from all ones, a few
# first steps need more trials than the layers make off the CPU, so the paths start elsewhere.
DEPTH = 3


class Path(NamedTuple):
    """Work to check on a device, and the same work on the CPU to hold it to."""

    tested: Work  # on the device
    reference: Work  # on the CPU
    goes_to_cpu: bool = False  # whether it is meant to take its problem to the CPU's kernels

    @staticmethod
    def alike(work: Work, goes_to_cpu: bool = False) -> "Path":
        return Path(work, work, goes_to_cpu)


def objectives(problem: Problem, method: str, backend: str = "auto") -> Tensor:
    found = solve(problem, method, backend=backend, init="spectral", max_iterations=DEPTH, tol=0)
    return torch.stack([found.objective, found.rate])


def unrolled(problem: Problem, init: str = "learned", backend: str = "torch") -> Tensor:
    return UnrolledSolver(DEPTH, init, backend=backend).to(problem.device)(problem).rate


def link_gradient(problem: Problem, rate: Work) -> Tensor:
    """Return a rate's gradient in `h_ib`, times the link's size so that it is in bits too."""
    link = problem.h_ib.clone().requires_grad_()
    total = rate(dataclasses.replace(problem, h_ib=link)).sum()
    return torch.autograd.grad(total, link)[0] * link.abs().mean()


def layers_gradient(problem: Problem, backend: str = "torch") -> Tensor:
    return link_gradient(problem, partial(unrolled, init="spectral", backend=backend))


def training(problem: Problem, backend: str = "torch") -> Tensor:
    """Return the steps and the rates after one step of training."""
    model = UnrolledSolver(DEPTH, "spectral", learn_steps=True, backend=backend)
    model.to(problem.device)
    exact = solve(problem, backend="torch", max_iterations=0).rate
    shortfall(model(problem).objective, exact).backward()
    torch.optim.SGD(model.parameters(), lr=10).step()
    return torch.cat([model.log_stride, model.momentum, model(problem).rate])


def fused(problem: Problem, backend: str) -> Tensor:
    """Return rates, a training step and a gradient, all through the fused layers."""
    with torch.no_grad():
        rate = unrolled(problem, "learned", backend)
    gradient = layers_gradient(problem, backend).flatten()
    return torch.cat([rate, training(problem, backend), gradient])


def stabilised(problem: Problem, hooked: bool) -> Tensor:
    """Return the light network's training gradient. A hook keeps the network in torch."""
    network, problem = WarmStartNet.pretrained().double(), problem.to(torch.complex128)
    if hooked:
        network.register_forward_hook(lambda *_: None)
    theta = network.to(problem.device)(problem, stabilised=True)
    objective = BeamformerLayer()(problem, theta).objective.mean()
    return torch.cat([x.flatten() for x in torch.autograd.grad(objective, [*network.parameters()])])


def discrete(problem: Problem) -> Tensor:
    """Return the objective on a grid, from random phases, so that no tie splits two devices."""
    options: dict[str, Any] = {"init": "random", "seed": 0, "max_iterations": 0, "phase_bits": 2}
    return solve(problem.to(torch.complex128), backend="torch", **options).objective


def stalled(problem: Problem, method: str, backend: str) -> Tensor:
    """Return 1 for each run that got off its plateau. Rounding decides exactly where it ends."""
    kind = dataclasses.replace(ONE_USER["line of sight, loud Eve"], elements=8)
    kind = dataclasses.replace(kind, eve_antennas=problem.eve_antennas, sight_out=0)
    found = solve(
        kind.sample(4, seed=0).to(problem.device),
        method,
        backend=backend,
        init="ones",
        max_iterations=30,
    )
    return (found.rate > 0.1).float()


def streams(problem: Problem) -> Tensor:
    """Return the rate and the first stream's power, with two streams and artificial noise."""
    wide = _with_rows(problem, 2, bob_antennas=2)
    found = _joint(wide, JOINT, "torch", artificial_noise=True)
    return torch.stack([found.rate, energy(found.w) / wide.power])


def users(problem: Problem, backend: str = "torch") -> Tensor:
    """Return the rates of a few users, of too many to serve, and of the baselines."""
    few, many = _with_rows(problem, 3, users=3, fairness="min"), _with_rows(problem, 5, users=5)
    jobs = (few, JOINT), (many, JOINT), (many, WITHOUT_SURFACE), (many, "ignore-eve")
    return torch.stack([_joint(*job, backend).rate for job in jobs])


def users_gradient(problem: Problem) -> Tensor:
    """Return the gradients through the layers for several users, and by the envelope theorem."""
    three = _with_rows(problem, 3, users=3, weights=(1, 2, 1))
    rates = partial(unrolled, init="spectral"), lambda each: _joint(each, JOINT, "torch").objective
    return torch.stack([link_gradient(three, rate) for rate in rates])


def users_training(problem: Problem, backend: str) -> Tensor:
    """Return the steps' gradient for several users, on a grid and scored on other channels."""
    truth = _with_rows(problem, 5, users=5)
    estimate = dataclasses.replace(truth, h_ae=truth.h_ae / 2)
    model = UnrolledSolver(DEPTH, "spectral", learn_steps=True, backend=backend, phase_bits=3)
    objective = model.to(problem.device)(estimate, truth=truth).objective
    return torch.cat([objective, *torch.autograd.grad(objective.mean(), [*model.parameters()])])


def maximised(problem: Problem) -> Tensor:
    """Return the objectives and violations after a few steps from a start that is infeasible."""
    problem = problem.to(torch.complex128)[:]
    theta, w = torch.ones_like(problem.h_ai[..., 0]), torch.ones_like(problem.h_ab[:, 0])
    found = maximise(
        lambda data, theta, w: secrecy_rate(data, w, theta, signed=True),
        {"theta": Phasors(theta), "w": PowerLimited(w, problem.power)},
        problem,
        constraints=lambda _, theta, w: 0.9 - theta.real.mean(1),
        max_iterations=5 * DEPTH,
    )
    return torch.stack([found.objective, found.violation])


def _joint(problem: Problem, method: str, backend: str, **options: Any) -> Any:
    return solve(problem, method, backend=backend, max_iterations=DEPTH, tol=0, **options)


def _with_rows(problem: Problem, count: int, **receivers: Any) -> Problem:
    """Return the problem with `count` rows for Bob, taken from its other samples, and several Eves.

    It is in double precision, where no race between two runs ends in a near tie.
    """
    h_ib, h_ab = (
        torch.cat([link.roll((k, k), (0, 2)) for k in range(count)], 1)
        for link in (problem.h_ib, problem.h_ab)
    )
    changes = {"h_ib": h_ib, "h_ab": h_ab, "eves": problem.eve_antennas, **receivers}
    return dataclasses.replace(problem, **changes).to(torch.complex128)
