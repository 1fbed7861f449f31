"""Warm starts: runs that begin from the phases and beams of an earlier solution."""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....common.checks import warn
from ....init.starts import prepare
from ....layers.linalg import norm
from ....model.joint_sizes import JointSizes
from ....model.outcome import JointStart, Outcome, Scores
from ....model.problem import Problem
from ....model.solution import Solution, chosen
from ...shared.options import Options
from ..baselines import flat_history
from .engines import with_square_jamming
from .parameters import BeamParameters, fitted_to
from .runs import Runs
from .streams import orthogonal_streams

_LEAST_ROOT = 0.03  # of an equal share's amplitude; a column of no power would never gain any
_ROUNDING = 1e-6  # beams may exceed the power by this share of their norm


def check_beams_fit(given: Solution, problem: Problem, options: Options) -> None:
    """Raise if the given precoder does not fit the problem, and warn if its noise is dropped."""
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
    """Return the parameters of a solution's beams. Streams and noise that it lacks get no power."""
    masked, _, channels, theta = prepare(problem, given.theta)
    sent = _sent(given, sizes)
    sent = pad(sent, (0, sizes.columns - sent.shape[-1]))  # a negative pad drops spare columns
    beams = sent / masked.power.sqrt()[:, None, None]
    return fitted_to(beams, channels.effective(theta), sizes)


def run_from(runs: Runs, given: Solution, sizes: JointSizes | None = None) -> Solution:
    """Run from a solution's phases and beams, and return the better of the result and that start.

    The run can end lower, since it maximises a smoothed objective, gives silent columns some power,
    and counts negative rates too.
    """
    problem, sizes = runs.problem, sizes or runs.sizes
    exact = parameters_of(given, problem, sizes)
    woken = exact._replace(roots=exact.roots.clamp_min(_LEAST_ROOT))
    start = JointStart(runs.off_saddles(given.theta), woken.packed(), runs.turning)
    moved = runs.engine.run(problem, start, sizes, runs.options)
    moved = moved if moved.jamming is None else with_square_jamming(moved)
    kept = _rescored(given, problem, sizes, moved.status)
    kept = dataclasses.replace(kept, history=flat_history(kept, runs.options))
    return chosen(kept.rate > moved.rate, kept, moved)


def _sent(given: Solution, sizes: JointSizes) -> Tensor:
    """Return a solution's precoder, and after it the columns of its noise if `sizes` has any.

    Streams that the solution lacks are zero.
    """
    each = given.precoder.unflatten(2, (sizes.users, -1))
    sent = pad(each, (0, sizes.streams - each.shape[-1])).flatten(2).to(torch.complex128)
    if sizes.columns > sent.shape[-1] and given.jamming is not None:
        sent = torch.cat([sent, orthogonal_streams(given.jamming.to(sent.dtype))], -1)
    return sent.nan_to_num(0, 0, 0)


def _rescored(given: Solution, problem: Problem, sizes: JointSizes, status: Tensor) -> Solution:
    """Return a solution scored on `problem`, with its beams scaled down to the power limit."""
    beams = _sent(given, sizes)
    excess = (norm(beams.flatten(1)) / problem.power[:, None].sqrt())[..., None]
    beams = (beams / excess.where(excess > 1 + _ROUNDING, 1)).to(problem.dtype)
    precoder, noise = beams.tensor_split([sizes.users * sizes.streams], 2)
    jamming = None
    if sizes.columns > precoder.shape[2]:
        jamming = pad(noise, (0, problem.antennas - noise.shape[2]))
    theta, precoder = given.theta.to(problem.dtype), precoder.contiguous()
    scores = Scores.of(problem, precoder, theta, jamming)
    kept = Outcome(theta, precoder, scores, torch.zeros_like(status), status, None, jamming)
    return kept.solution(with_precoder=True)
