"""Runs that begin from the beams of a solution."""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....common.checks import warn
from ....init.starts import prepare
from ....model.joint_sizes import JointSizes
from ....model.outcome import JointStart
from ....model.problem import Problem
from ....model.solution import Solution, better_of
from ...shared.options import Options
from ..baselines import flat_history
from .parameters import BeamParameters, fitted_to
from .runs import Engine
from .streams import orthogonal_streams

_LEAST_ROOT = 0.03  # of an equal share's; a column of no power would never gain any


def check_beams_fit(given: Solution, problem: Problem, options: Options) -> None:
    antennas, columns = given.precoder.shape[-2:]
    most = problem.users * options.streams_for(problem)
    if antennas != problem.antennas or columns % problem.users or columns > most:
        raise ValueError(
            f"init has a precoder of shape {tuple(given.precoder.shape)}, but (..., "
            f"{problem.antennas}, {most}) fits, or fewer streams for each user; pass init.theta to "
            "begin from its phases alone"
        )
    if given.jamming is not None and not options.artificial_noise:
        warn("init has artificial noise, which is dropped; pass artificial_noise=True to keep it")


def parameters_of(given: Solution, problem: Problem, sizes: JointSizes) -> BeamParameters:
    """Streams and noise that it lacks get no power."""
    masked, _, channels, theta = prepare(problem, given.theta)
    each = given.precoder.unflatten(2, (sizes.users, -1))
    sent = pad(each, (0, sizes.streams - each.shape[-1])).flatten(2).to(torch.complex128)
    if sizes.columns > sent.shape[-1] and given.jamming is not None:
        sent = torch.cat([sent, orthogonal_streams(given.jamming.to(sent.dtype))], -1)
    sent = pad(sent, (0, sizes.columns - sent.shape[-1]))  # which also cuts
    beams = sent.nan_to_num(0, 0, 0) / masked.power.sqrt()[:, None, None]
    return fitted_to(beams, channels.effective(theta), sizes)


def run_from(
    given: Solution,
    engine: Engine,
    problem: Problem,
    sizes: JointSizes,
    options: Options,
    free: Tensor | bool,
) -> Solution:
    """It ends no lower than `given`, which smoothing and waking silent columns could cause."""
    exact = parameters_of(given, problem, sizes)
    woken = exact._replace(roots=exact.roots.clamp_min(_LEAST_ROOT))
    moved = engine.run(problem, JointStart(given.theta, woken.packed(), free), sizes, options)
    kept = engine.run(
        problem, JointStart(given.theta, exact.packed(), free), sizes, Options(max_iterations=0)
    )
    kept = dataclasses.replace(kept, status=moved.status, history=flat_history(kept, options))
    return better_of(moved, kept)
