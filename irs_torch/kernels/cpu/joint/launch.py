"""Run the joint method's kernel on a flat batch."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from ....common import joint_tuning
from ....model import joint_sizes
from ....model.joint_sizes import JointSizes
from ....model.outcome import Outcome, Scores, StopRule
from ....model.problem import Problem
from ....model.solution import Status
from ...joint_limits import scratch_bytes
from ..arrays import Inputs, as_array, as_matrices
from ..compiling import Kernel, Recipe, compiled
from ..threads import run_threads
from . import driver


def run_joint(
    problem: Problem,
    start: Tensor,
    rule: StopRule,
    sizes: JointSizes,
    probes: Tensor,
    free: Tensor | bool,
    initial: Tensor | None,
) -> Outcome:
    inputs = Inputs.of(problem)
    weights = np.array(problem.weights or [1.0] * sizes.users)
    movable = np.full((1, sizes.elements), free) if isinstance(free, bool) else as_array(free)
    given = weights, as_matrices(as_array(start)[..., None, :]), as_array(probes), movable
    kernel = compiled(JOINT, inputs.dtype)
    arrays, _ = _run(kernel, inputs, sizes, given, rule, initial)
    iterations, status, history, sent, theta, rates = map(torch.from_numpy, arrays)
    beams = sent.unflatten(1, (sizes.antennas, sizes.columns))
    precoder, jamming = beams.tensor_split([sizes.users * sizes.streams], 2)
    trace = history.to(problem.power.dtype) if rule.history else None
    noise = jamming if jamming.shape[2] else None
    return Outcome(
        theta=theta,
        precoder=precoder,
        scores=Scores.of_users(problem, rates),
        iterations=iterations,
        status=status,
        history=trace,
        jamming=noise,
    )


def _run(
    kernel: Kernel,
    inputs: Inputs,
    sizes: JointSizes,
    given: tuple[np.ndarray, ...],
    rule: StopRule,
    initial: Tensor | None,
) -> tuple[tuple[np.ndarray, ...], int]:
    count, entries = inputs.sizes.samples, sizes.antennas * sizes.columns
    beams, phases = np.zeros((count, entries), complex), np.empty((count, sizes.elements), complex)
    if initial is not None:
        beams[:] = np.nan_to_num(as_array(initial), posinf=0, neginf=0).reshape(count, entries)
    outputs = (
        np.zeros(count, np.int64),
        np.full(count, int(Status.MAX_ITERATIONS), np.int64),
        np.zeros((count, rule.max_iterations + 1 if rule.history else 0)),
        np.zeros((count, entries), inputs.dtype),
        np.ones((count, sizes.elements), inputs.dtype),
        np.zeros((count, sizes.users)),
    )
    arguments = *inputs.arrays, tuple(sizes), *map(np.ascontiguousarray, given), beams, phases
    job = partial(kernel, *arguments, *outputs, float(rule.tol), rule.max_iterations)
    # In iterations of the paper's method, for the size of a job that Ctrl-C can wait for.
    cost, room = 8 + sizes.rank * sizes.length // 64, scratch_bytes(sizes)
    for stage, work in (
        (driver.BEGIN, 1),
        (driver.ITERATE, rule.max_iterations),
        (driver.FINISH, 1),
    ):
        fingerprint = run_threads(partial(job, stage), inputs.sizes, cost * work, room)
    return outputs, fingerprint


def _probe(kernel: Kernel, dtype: np.dtype) -> int:
    inputs, sizes = (
        Inputs.none(dtype),
        JointSizes(
            antennas=1,
            elements=1,
            users=1,
            bob_antennas=1,
            eves=1,
            eve_antennas=1,
            streams=1,
            columns=1,
            worst=0,
            least=0,
            length=4,
            rank=2,
        ),
    )
    given = np.ones(1), inputs.arrays[0], np.ones((1, 1), complex), np.ones((1, 1), bool)
    rule = SimpleNamespace(tol=0.0, max_iterations=0, history=False)
    return _run(kernel, inputs, sizes, given, rule, None)[1]


JOINT = Recipe("joint", driver.kernel_source, _probe, (joint_tuning, joint_sizes))
