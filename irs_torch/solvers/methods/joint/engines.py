"""The joint method's two engines, Numba and torch, behind one interface."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ....init.starts import prepare
from ....kernels import runners
from ....model.fields import LINKS
from ....model.joint_sizes import JointSizes
from ....model.narrowing import has_spare_antennas, narrowed
from ....model.outcome import JointStart, Outcome, Spectral, StopRule
from ....model.problem import Problem, assemble
from ....model.solution import Solution
from ...shared.backends import Runner
from ...shared.options import Options
from ..quasi_newton import IN_TORCH, ON_NUMBA
from .iteration import run_in_torch


class Engine(NamedTuple):
    """The functions of one backend from which a joint solve is built."""

    name: str
    iterate: Callable[[Problem, JointStart, JointSizes, StopRule], Outcome]  # one run
    heat: Callable[[Problem, JointStart, JointSizes, StopRule], Tensor]  # a run's objective alone
    align: Callable[[Problem, Spectral], Tensor]  # the spectral start on the paper's model
    quasi_newton: Runner

    def run(
        self, problem: Problem, start: JointStart, sizes: JointSizes, rule: StopRule
    ) -> Solution:
        """Make one run from `start`, and return it as a `Solution` with its precoder."""
        return self.iterate(problem, start, sizes, rule).solution(with_precoder=True)

    def spectral_phases(self, problem: Problem, row: Tensor | int, rank: int = 0) -> Tensor:
        """Return the spectral start for the users' antenna `row`, which may differ by sample.

        `rank` picks the eigenvector, as in `Spectral`. The start ignores the Eves, so the problem
        that it is found from keeps only one row of theirs.
        """
        links = {name: getattr(problem, name) for name in LINKS}
        for name in ("h_ie", "h_ae"):
            links[name] = links[name][..., :1, :]
        for name in ("h_ib", "h_ab"):
            if isinstance(row, int):
                links[name] = links[name][..., row : row + 1, :]
            else:
                links[name] = links[name][torch.arange(len(row), device=row.device), row, None]
        lone = assemble((*links.values(), *problem.tensors[len(LINKS) :]))
        return self.align(narrowed(lone) if has_spare_antennas(lone) else lone, Spectral(rank))


def with_square_jamming(solution: Solution) -> Solution:
    """Return the solution with its jamming matrix padded with zero columns to N by N."""
    precoder = solution.precoder
    jamming = precoder[..., :0] if solution.jamming is None else solution.jamming
    missing = precoder.shape[-2] - jamming.shape[-1]
    return dataclasses.replace(solution, jamming=torch.nn.functional.pad(jamming, (0, missing)))


def _align_on_numba(problem: Problem, start: Spectral) -> Tensor:
    """Return the spectral start's phases, from a run of the kernel with no iterations."""
    return runners.quasi_newton_on_numba(problem, start, Options(max_iterations=0)).solution.theta


def _align_in_torch(problem: Problem, start: Spectral) -> Tensor:
    return prepare(problem, start)[-1]


def _heat_in_torch(
    problem: Problem, start: JointStart, sizes: JointSizes, rule: StopRule
) -> Tensor:
    """Make a run in torch, and return only its final objective."""
    return run_in_torch(problem, start, sizes, rule).scores.objective


NUMBA = Engine(
    "numba", runners.joint_on_numba, runners.heat_on_numba, _align_on_numba, ON_NUMBA.run
)
TORCH = Engine("torch", run_in_torch, _heat_in_torch, _align_in_torch, IN_TORCH.run)
