"""Run the kernels of the layers for several users, for `kernels.gradient_layers`."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ....layers import gradient_rule
from ....layers.gradient_rule import MOMENTUM, Rule
from ....model import joint_sizes
from ....model.joint_sizes import JointSizes
from ....model.problem import Problem
from ....model.rate import mean_weight
from ...joint_limits import ascent_bytes, tape_bytes
from ..arrays import Inputs, as_matrices
from ..compiling import Kernel, Recipe, compiled
from ..joint import beams, channels, objective, space, transfer
from ..simd.masks import SLOTS
from ..threads import run_threads
from . import driver


class Outputs(NamedTuple):
    """What the layers give, or the gradients in that. An invalid sample's rates are NaN."""

    theta: np.ndarray
    precoder: np.ndarray
    rates: np.ndarray  # each user's signed secrecy rate in bits, in double precision
    history: np.ndarray
    variables: np.ndarray


class Ascent:
    """One run of layers on a flat batch, which keeps what its backward pass needs."""

    def __init__(self, problem: Problem, steps: np.ndarray, damped: bool) -> None:
        """`steps` has a row of factors on the strides, and one of additions to the momentum."""
        self.inputs, self.sizes = Inputs.of(problem), JointSizes.of(problem, streams=1)
        rule, weights = Rule.of(self.sizes, damped), problem.weights or (1.0,) * problem.users
        mean, made = mean_weight(problem), range(steps.shape[1])
        # Strides and momenta are rounded to the steps' precision, as they are in torch.
        strides = np.array([rule.stride(each) for each in made], steps.dtype) * steps[0]
        self.schedule = np.empty((len(made), 5))
        self.schedule[:, :3] = np.outer(strides, rule[:3])
        self.schedule[:, 3] = MOMENTUM + steps[1]
        self.schedule[:, 4] = [rule.temperature(each) for each in made]
        settings = rule.floor, rule.damping, rule.harmonic, rule.eve_move, mean / math.log(2)
        self.constants = tuple(self.sizes), settings, np.array(weights) / mean, self.schedule
        self.tapes = np.empty((0, 0), np.uint8)

    def forward(self, start: np.ndarray, variables: np.ndarray | None, taped: bool) -> Outputs:
        """Run the layers from the phases `start`, and from the default beams or `variables`."""
        return self.run_forward(compiled(FORWARD, self.inputs.dtype), start, variables, taped)[0]

    def backward(self, found: Outputs, given: Outputs) -> tuple[np.ndarray, ...]:
        """Return each sample's gradients in the starting angles, the variables and the steps."""
        return self.run_backward(compiled(BACKWARD, self.inputs.dtype), found, given)[0]

    def run_forward(
        self, kernel: Kernel, start: np.ndarray, variables: np.ndarray | None, taped: bool
    ) -> tuple[Outputs, int]:
        """Run a forward kernel, and also return its fingerprint."""
        sizes, count, dtype = self.sizes, self.inputs.sizes.samples, self.inputs.dtype
        if taped:
            shape = -(-count // SLOTS), tape_bytes(sizes, len(self.schedule))
            self.tapes = np.empty(shape, np.uint8)
        moved = np.empty((count, sizes.rows + sizes.users))
        moved[:] = -math.log(sizes.users) if variables is None else variables
        theta = np.ones((count, sizes.elements), dtype)
        sent = np.zeros((count, sizes.users * sizes.antennas), dtype)
        rates = np.full((count, sizes.users), math.nan)
        history: np.ndarray = np.full((count, len(self.schedule) + 1), math.nan, self.inputs.real)
        arrays = as_matrices(start[..., None, :]), moved, theta, sent, rates, history
        fingerprint = self._run(kernel, arrays)
        precoder = sent.reshape(count, sizes.users, sizes.antennas).transpose(0, 2, 1).copy()
        return Outputs(theta, precoder, rates, history, moved), fingerprint

    def run_backward(
        self, kernel: Kernel, found: Outputs, given: Outputs
    ) -> tuple[tuple[np.ndarray, ...], int]:
        """Run a backward kernel, and also return its fingerprint."""
        sizes, valid = self.sizes, np.isfinite(found.rates).all(1)
        angles = (found.theta.conj() * given.theta).imag.astype(float, order="C")
        variables = given.variables.astype(float, order="C")
        sent = given.precoder.conj().transpose(0, 2, 1)
        sent = sent.reshape(len(valid), sizes.users * sizes.antennas)
        steps = np.zeros((len(valid), 2, len(self.schedule)))
        others = sent, given.rates / math.log(2), given.history
        arrays = valid, angles, variables, *(np.array(x, order="C") for x in others), steps
        fingerprint = self._run(kernel, arrays)
        angles[~valid], variables[~valid] = 0, 0
        return (angles, variables, steps), fingerprint

    def _run(self, kernel: Kernel, arrays: tuple[np.ndarray, ...]) -> int:
        job = partial(kernel, *self.inputs.arrays, *self.constants, self.tapes, *arrays)
        # In iterations of the paper's method, for the size of a job that Ctrl-C can wait for.
        work = 4 * (8 + self.sizes.users) * len(self.schedule)
        return run_threads(job, self.inputs.sizes, work, ascent_bytes(self.sizes))


def _empty(dtype: np.dtype) -> tuple[Ascent, np.ndarray]:
    """Return a run on no samples, and a start for it."""
    link = np.zeros((0, 1, 1), dtype)
    problem = Problem(link, link, link, link, link, 1.0, 1.0)
    return Ascent(problem, np.zeros((2, 0)), damped=True), np.ones((0, 1), dtype)


def _probe_forward(kernel: Kernel, dtype: np.dtype) -> int:
    ascent, start = _empty(dtype)
    return ascent.run_forward(kernel, start, None, taped=False)[1]


def _probe_backward(kernel: Kernel, dtype: np.dtype) -> int:
    ascent, start = _empty(dtype)
    found = ascent.run_forward(lambda *_: 0, start, None, taped=False)[0]
    return ascent.run_backward(kernel, found, found)[1]


_SHARED = beams, channels, objective, space, transfer, joint_sizes, gradient_rule
FORWARD = Recipe("users_layers", driver.forward_source, _probe_forward, _SHARED)
BACKWARD = Recipe("users_layers_backward", driver.backward_source, _probe_backward, _SHARED)
