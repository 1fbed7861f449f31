"""`upper_bound`: the lowest rate that any of several certificates proves."""

import itertools
import math

import torch
from torch import Tensor

from ...layers.beamformer import BeamformerLayer
from ...layers.channels import path_amplitudes, scale
from ...memory import check_batch_fits
from ...problem import Problem, check_papers_model, check_problem, flat_chunks, mask_invalid
from ..chunking import chunk_size
from ..eager import never_compiled
from ..loop import take
from ..methods import BEST
from ..solve import solve
from .certificate import Certificate
from .relaxation import Relaxation, multipliers_at

PROVEN_GAP = 1e-3  # bits below the bound within which a rate counts as optimal
# At the best multipliers a condition can hold with equality, so larger ones are tried too.
_INFLATIONS = (1e-5, 1e-3, 1e-2, 1e-1, 1.0)
# A sample is dropped once its bound is this near to the best that any multipliers could prove.
_PROVEN_SLACK, _RELAXED_SLACK, _SHARE_OF_GAP = 3e-5, 2e-4, 0.005
_STAGES = 12


@never_compiled
def upper_bound(problem: Problem) -> Tensor:
    """Per sample, a proven ceiling on the secrecy rate in bit/s/Hz, shaped ``(...)``.

    An optimiser only proposes the multipliers of a Lagrangian certificate, which is checked in
    double precision; poor ones give a loose bound, never a wrong one. Invalid samples give NaN.
    """
    check_problem(problem)
    check_papers_model(problem, "the proof behind upper_bound")
    real = problem.power.dtype
    check_batch_fits(problem.batch_shape, 32, problem.device)
    with torch.inference_mode():
        chunks = flat_chunks(problem, max(1, chunk_size(problem) // 6))
        bound = torch.cat([_bound_flat(chunk.to(torch.complex128)) for _, chunk in chunks])
    # Stored phasors and beams miss their constraints by rounding, and may gain as much.
    slack = 8 * torch.finfo(real).eps * (bound + bound.clamp_max(1))
    return (bound + slack).to(real).reshape(problem.batch_shape)


def _bound_flat(problem: Problem) -> Tensor:
    masked, valid = mask_invalid(problem)
    channels = scale(masked)
    # Bob's rate with every path in phase and no Eve is crude, but needs no certificate.
    bound = torch.add(*path_amplitudes(channels)).square().log1p() / math.log(2)
    solution = solve(masked, BEST, tol=1e-8, max_iterations=80)
    rate, beam = solution.rate, BeamformerLayer()(channels, solution.theta).direction
    sent = solution.theta[..., None] * (channels.incoming @ beam[..., None])
    own = multipliers_at(channels, beam[..., None], sent)
    target = rate + _PROVEN_SLACK * rate.clamp(1e-4, 1)
    proven = Certificate.of(channels, own, _INFLATIONS[0]).proves(target)
    bound = bound.minimum(target).where(proven, bound)

    left = (valid & ~proven).nonzero()[:, 0]
    relaxation = Relaxation.near(*take((channels, beam, solution.theta), left))
    for _ in range(_STAGES):
        if len(left) == 0:
            break
        relaxation = relaxation.climbed()
        floor = relaxation.rate.maximum(rate[left])
        slack = _RELAXED_SLACK * floor.clamp(1e-4, 1) + _SHARE_OF_GAP * (floor - rate[left])
        certificate = Certificate.of(relaxation.channels, relaxation.multipliers(), _INFLATIONS[0])
        proven = certificate.proves(floor + slack)
        bound[left] = bound[left].minimum(floor + slack).where(proven, bound[left])
        left, relaxation = take((left, relaxation), (~proven).nonzero()[:, 0])
    else:
        for each, share in itertools.product((relaxation.multipliers(), own[left]), _INFLATIONS):
            certificate = Certificate.of(relaxation.channels, each, share)
            bound[left] = certificate.tighten(rate[left], bound[left])
    return bound.where(valid, math.nan)
