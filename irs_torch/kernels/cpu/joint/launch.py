"""Run the joint method's kernel on a flat batch."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....common import joint_tuning
from ....model import joint_sizes
from ....model.joint_sizes import JointSizes
from ....model.outcome import JointStart, Outcome, Scores, StopRule
from ....model.problem import Problem
from ....model.solution import Status
from ...joint_limits import scratch_bytes
from ..arrays import Inputs, as_array, as_matrices
from ..compiling import Kernel, Recipe, compiled
from ..threads import run_threads
from . import driver


class _Limits(NamedTuple):
    tol: float = 0.0
    max_iterations: int = 0
    held_steps: int = 0
    least_noise: float = 0.0


def run_joint(problem: Problem, start: JointStart, sizes: JointSizes, rule: StopRule) -> Outcome:
    """Make one run of the joint method from `start`, and return its beams, phases and rates."""
    arrays = _launch(problem, start, sizes, rule, rule.history, finish=True)
    iterations, status, history, sent, theta, rates = map(torch.from_numpy, arrays)
    beams = sent.unflatten(1, (sizes.columns, sizes.antennas)).mT
    precoder, jamming = beams.tensor_split([sizes.users * sizes.streams], 2)
    return Outcome(
        theta=theta,
        precoder=precoder.contiguous(),
        scores=Scores.of_users(problem, rates),
        iterations=iterations,
        status=status,
        history=history.to(problem.power.dtype) if rule.history else None,
        jamming=jamming if jamming.shape[2] else None,
    )


def run_heat(problem: Problem, start: JointStart, sizes: JointSizes, rule: StopRule) -> Tensor:
    """Return the objective at which a run ends, without forming its beams."""
    iterations, _, history, *_ = _launch(problem, start, sizes, rule, history=True, finish=False)
    return torch.from_numpy(history[np.arange(len(history)), iterations])


def _launch(
    problem: Problem,
    start: JointStart,
    sizes: JointSizes,
    rule: StopRule,
    history: bool,
    finish: bool,
) -> tuple[np.ndarray, ...]:
    """Run the kernel, and return iterations, status, history, beams, phases and users' rates.

    The last three are filled in only with `finish`.
    """
    inputs, free = Inputs.of(problem), start.free
    weights = np.array(problem.weights or [1.0] * sizes.users)
    movable = np.full((1, sizes.elements), free) if isinstance(free, bool) else as_array(free)
    given = weights, as_matrices(as_array(start.theta)[..., None, :]), movable
    kernel, first = compiled(JOINT, inputs.dtype), as_array(start.parameters)
    limits = _Limits(float(rule.tol), rule.max_iterations, start.held_steps, start.least_noise)
    return _run(kernel, inputs, sizes, given, first, limits, history, finish)[0]


def _run(
    kernel: Kernel,
    inputs: Inputs,
    sizes: JointSizes,
    given: tuple[np.ndarray, ...],
    first_parameters: np.ndarray,
    limits: _Limits,
    history: bool,
    finish: bool,
) -> tuple[tuple[np.ndarray, ...], int]:
    """Run the kernel on arrays, and return the outputs that `_launch` lists and its fingerprint."""
    count = inputs.sizes.samples
    parameters = np.empty((count, sizes.parameters))
    parameters[:] = first_parameters
    phases = np.empty((count, sizes.elements), complex)
    outputs = (
        np.zeros(count, np.int64),
        np.full(count, int(Status.MAX_ITERATIONS), np.int64),
        np.zeros((count, limits.max_iterations + 1 if history else 0)),
        np.zeros((count, sizes.columns * sizes.antennas), inputs.dtype),
        np.ones((count, sizes.elements), inputs.dtype),
        np.zeros((count, sizes.users)),
    )
    arguments = *inputs.arrays, tuple(sizes), *map(np.ascontiguousarray, given), parameters, phases
    job = partial(kernel, *arguments, *outputs, *limits)
    # A step's cost in iterations of the paper's method, which sizes the jobs between Ctrl-C checks.
    cost, room = 8 + sizes.columns, scratch_bytes(sizes)
    work = cost * limits.max_iterations
    fingerprint = run_threads(partial(job, driver.ITERATE), inputs.sizes, work, room)
    if finish:
        run_threads(partial(job, driver.FINISH), inputs.sizes, cost, room)
    return outputs, fingerprint


def _probe(kernel: Kernel, dtype: np.dtype) -> int:
    inputs, sizes = Inputs.none(dtype), JointSizes(*[1] * len(JointSizes._fields))
    given = np.ones(1), inputs.arrays[0], np.ones((1, 1), bool)
    first, limits = np.zeros(1), _Limits()
    return _run(kernel, inputs, sizes, given, first, limits, history=False, finish=False)[1]


JOINT = Recipe("joint", driver.kernel_source, _probe, (joint_tuning, joint_sizes))
