"""`upper_bound`: the lowest rate that any of several certificates proves."""

import itertools
import math

import torch
from torch import Tensor

from ...common.eager import never_compiled, outside_transforms
from ...common.memory import check_batch_fits
from ...layers.beamformer import BeamformerLayer
from ...layers.channels import ScaledChannels, path_amplitudes, scale
from ...model.batches import mask_invalid
from ...model.problem import Problem, check_problem, check_single_user
from ..methods.table import BEST
from ..shared.chunking import bound_bytes, interior_bytes, map_chunks, within_budget
from ..shared.loop import take
from ..solve import solve
from .certificate import Certificate
from .difference import Difference
from .interior import InteriorPoint
from .relaxation import Relaxation, multipliers_at

# Bits in these constants are shares of the rate, where that is under one bit.
_PROVEN_GAP = 1e-3  # below the bound, within which a rate counts as optimal
PROVEN_WITHIN = "within 0.001 bit, or 0.1% of a lower rate"
_NO_RATE = 1e-8  # bits; a bound this near to a rate of 0 proves it
# At the best multipliers a condition can hold with equality, so larger ones are tried too.
_INFLATIONS = (1e-5, 1e-3, 1e-2, 1e-1, 1.0)
# A sample is dropped once its bound is this near to the best that any multipliers could prove.
_PROVEN_SLACK, _RELAXED_SLACK, _SHARE_OF_GAP = 3e-5, 2e-4, 0.005
_STAGES = 13  # of the relaxation's steps, the first of them in single precision
# A sample that is still this many bits loose gets interior-point steps. Their cost grows steeply
# with L + N, so past the first of these sizes it must be looser, and past the second none does.
_LOOSE, _CHEAP_SIZE, _LARGEST_SIZE = 0.002, 40, 600
_MOST_INTERIOR_STEPS = 80


@never_compiled
def upper_bound(problem: Problem) -> Tensor:
    """For each sample, a rate in bit/s/Hz that no beam and phases can exceed, shaped ``(...)``.

    It covers the paper's model. The proof is a Lagrangian certificate, checked in double precision,
    so a difficult channel gets a loose bound and not a wrong one. Invalid samples give NaN.

    Example:
        >>> problem = irs.Scenario().sample(8, seed=0)
        >>> bool((irs.solve(problem).rate <= irs.upper_bound(problem)).all())
        True
    """
    check_problem(problem)
    check_single_user(problem, "the proof behind upper_bound")
    real = problem.power.dtype
    check_batch_fits(problem.batch_shape, 32, problem.device)
    bound = outside_transforms(_in_chunks, problem)
    # Stored phasors and beams miss their constraints by rounding, and may gain as much.
    slack = 8 * torch.finfo(real).eps * (bound + bound.clamp_max(1))
    return (bound + slack).to(real).reshape(problem.batch_shape)


def is_proven(rate: Tensor, bound: Tensor) -> Tensor:
    """Return where the bound proves the rate optimal, as `PROVEN_WITHIN` says."""
    return bound - rate <= (_PROVEN_GAP * rate.clamp_max(1)).masked_fill(rate == 0, _NO_RATE)


def _in_chunks(problem: Problem) -> Tensor:
    with torch.inference_mode():
        parts = map_chunks(problem, bound_bytes(problem), lambda chunk, _: _bound_flat(chunk))
    return torch.cat(parts)


def _bound_flat(problem: Problem) -> Tensor:
    """Return the bound for a flat batch, trying dearer multipliers only where it is still loose.

    Those of a quasi-Newton solution come first, then the relaxation's, and then the interior-point
    method's.
    """
    masked, valid = mask_invalid(problem.to(torch.complex128))
    channels = scale(masked)
    # Bob's rate with every path in phase and no Eve is crude, but needs no certificate.
    bound = torch.add(*path_amplitudes(channels)).square().log1p() / math.log(2)
    least_unit = 1e-4 * bound.clamp_max(1)
    difference = Difference.of(channels)
    bound = bound.minimum(difference.crude_bound())
    # In the problem's own precision, which spares a kernel. Any point gives a valid certificate.
    theta = solve(problem, BEST, tol=1e-8, max_iterations=80).theta.to(masked.dtype).sgn()
    beam, _, objective = BeamformerLayer()(channels, theta)
    rate = objective.clamp_min(0)
    unit = rate.clamp_max(1).maximum(least_unit)
    sent = theta[:, None] * (beam[:, None] @ channels.incoming.mT)
    own = multipliers_at(channels, beam[:, None], sent)
    target = rate + _PROVEN_SLACK * unit
    proven = Certificate.of(difference, own, _INFLATIONS[0]).proves(target)
    bound = bound.minimum(target).where(proven, bound)

    left = (valid & ~proven & (bound > target)).nonzero()[:, 0]
    relaxation = Relaxation.near(*take((channels, beam, theta), left))
    for stage in range(_STAGES):
        if len(left) == 0:
            break
        relaxation = relaxation.stepped() if stage else relaxation.roughly_stepped()
        floor = relaxation.rate.maximum(rate[left])
        # Capped, since the gap may be wide only because `rate` is poor.
        excused = (_SHARE_OF_GAP * (floor - rate[left])).minimum(_LOOSE * unit[left])
        slack = _RELAXED_SLACK * floor.clamp_max(1).maximum(least_unit[left]) + excused
        certificate = Certificate.of(
            take(difference, left), relaxation.multipliers(), _INFLATIONS[0]
        )
        proven = certificate.proves(floor + slack)
        bound[left] = bound[left].minimum(floor + slack).where(proven, bound[left])
        left, relaxation = take((left, relaxation), (~proven).nonzero()[:, 0])
    else:
        for each, share in itertools.product((relaxation.multipliers(), own[left]), _INFLATIONS):
            certificate = Certificate.of(take(difference, left), each, share)
            bound[left] = certificate.tighten(rate[left], bound[left])
        size = problem.elements + problem.antennas
        gap = bound[left] - relaxation.rate.maximum(rate[left])
        loose = left[gap > _LOOSE * unit[left] * max(1, size / _CHEAP_SIZE) ** 2]
        if len(loose) and size <= _LARGEST_SIZE:
            for group in loose.split(within_budget(interior_bytes(problem), problem.device)):
                bound[group] = _from_inside(*take((channels, difference, rate, unit, bound), group))
    return bound.where(valid, math.nan)


def _from_inside(
    channels: ScaledChannels, difference: Difference, rate: Tensor, unit: Tensor, bound: Tensor
) -> Tensor:
    """Return `bound`, lowered by the multipliers at which the interior-point steps end."""
    path, left = InteriorPoint.inside(channels), torch.arange(len(rate), device=rate.device)
    multipliers = path.multipliers()
    for _ in range(_MOST_INTERIOR_STEPS):
        path = path.stepped()
        multipliers[left] = path.multipliers()
        slack = _RELAXED_SLACK * unit[left]
        going = (path.slack > slack) & (path.rate > rate[left] + slack)
        left, path = take((left, path), going.nonzero()[:, 0])
        if len(left) == 0:
            break
    return Certificate.of(difference, multipliers, 0).tighten(rate, bound)
