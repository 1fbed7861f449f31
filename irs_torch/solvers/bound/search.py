"""`upper_bound`: the lowest rate that any of several certificates proves."""

import math

import torch
from torch import Tensor

from ...layers.beamformer import BeamformerLayer
from ...layers.channels import path_amplitudes, scale
from ...memory import check_batch_fits
from ...problem import Problem, check_papers_model, check_problem, flat_chunks, mask_invalid
from ..chunking import chunk_size
from ..eager import never_compiled
from ..methods import BEST
from ..solve import solve
from .certificate import Certificate
from .relaxation import multipliers_at, relaxed_multipliers

PROVEN_GAP = 1e-3  # bits below the bound within which a rate counts as optimal
# At the best multipliers a condition can hold with equality, so larger ones are tried too.
_INFLATIONS = (1e-5, 1e-3, 1e-2, 1e-1, 1.0)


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
    # Not the fused kernel: compiling it would take longer than a thousand bounds.
    solution = solve(masked, BEST, backend="torch", tol=1e-8, max_iterations=80)
    beam = BeamformerLayer()(channels, solution.theta).direction
    sent = solution.theta[..., None] * (channels.incoming @ beam[..., None])
    for multipliers in (
        multipliers_at(channels, beam[..., None], sent),
        relaxed_multipliers(channels, beam, solution.theta),
    ):
        certificate = Certificate.of(channels, multipliers)
        for inflation in _INFLATIONS:
            inflated = certificate._replace(
                incoming=certificate.incoming * (1 + inflation),
                outgoing=certificate.outgoing / (1 + inflation),
            )
            bound = inflated.tighten(solution.rate, bound)
    return bound.where(valid, math.nan)
