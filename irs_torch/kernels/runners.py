"""The solving kernels' entry points. Each loads Numba or Triton only when it is called."""

from functools import cache
from types import ModuleType
from typing import Any

from torch import Tensor

from ..model.joint_sizes import JointSizes
from ..model.outcome import JointStart, Outcome, Screened, Start, StopRule
from ..model.problem import Problem
from ..model.solution import Solution
from .gpu import launch as on_gpu


def alternating_on_numba(problem: Problem, start: Start, rule: StopRule) -> Screened:
    return _on_cpu().run_alternating(problem, start, rule)


def quasi_newton_on_numba(problem: Problem, start: Start, rule: StopRule) -> Screened:
    return _on_cpu().run_quasi_newton(problem, start, rule)


def grid_on_numba(problem: Problem, steps: Tensor, grid: Tensor, tol: float) -> Any:
    """Refine the discrete phases ``grid[steps]``, and return `theta`, `w` and the objective."""
    return _on_cpu().run_on_grid(problem, steps, grid, tol)


def joint_on_numba(
    problem: Problem, start: JointStart, sizes: JointSizes, rule: StopRule
) -> Outcome:
    from .cpu.joint.launch import run_joint

    return run_joint(problem, start, sizes, rule)


def heat_on_numba(problem: Problem, start: JointStart, sizes: JointSizes, rule: StopRule) -> Tensor:
    """Make a run of the joint method, and return only its final objective."""
    from .cpu.joint.launch import run_heat

    return run_heat(problem, start, sizes, rule)


def alternating_on_triton(problem: Problem, start: Start, rule: StopRule) -> Solution:
    return on_gpu.run_solver("alternating", problem, start, rule)


def quasi_newton_on_triton(problem: Problem, start: Start, rule: StopRule) -> Solution:
    return on_gpu.run_solver("quasi-newton", problem, start, rule)


@cache
def _on_cpu() -> ModuleType:
    """Return the module that launches the CPU kernels, importing it and Numba on first use."""
    from .cpu import launch

    return launch
