"""A continuation method: runs that follow an optimum as the Eves' SNR rises to its true value.

A loud Eve hears several messages far above her noise, so turning the surface a little away from her
changes nothing, and no run finds the phases that null her. A quiet one still leaves a slope.
"""

import dataclasses

import torch
from torch import Tensor

from ....model.problem import Problem, with_fields
from ....model.rate import energy
from ....model.solution import Solution, better_of, samples_of
from .runs import Runs
from .warm import run_from

_STAGES = 5  # runs in the chain, at equal steps of the Eves' SNR in dB
_LONE = 3  # trials of one stream each, against the quietest Eves
_LOUD = 10  # an Eve is loud above this ratio of her SNR to the best user's


def has_loud_eves(problem: Problem) -> Tensor:
    """Return where some Eve hears far more than any user does."""
    users = _typical_snr(problem, problem.h_ib, problem.h_ab, problem.noise_bob)
    return _eves_snr(problem) > _LOUD * users


def run_as_eves_grow(unaware: Solution, runs: Runs, samples: Tensor) -> Solution:
    """Make a chain of runs against ever louder Eves, and return the last, at their true SNR.

    It begins from the given `samples` of `unaware`, the solution that ignores the Eves.
    """
    snr = _eves_snr(runs.problem).clamp_min(1)
    attenuations = (snr ** (1 - stage / _STAGES) for stage in range(1, _STAGES))
    quietest, *louder = (_with_quieter_eves(runs, each) for each in attenuations)
    found = run_from(quietest, samples_of(unaware, samples))
    if runs.sizes.users > 1 and not runs.sizes.least:  # the best user may stand next to an Eve
        found = better_of(found, quietest.best_of(runs.trials.lone(_LONE)))
    for stage in (*louder, runs):
        found = run_from(stage, found)
    return found


def _with_quieter_eves(runs: Runs, attenuation: Tensor) -> Runs:
    problem = runs.problem
    noise = problem.noise_eve * attenuation
    quieter = with_fields(problem, noise_eve=noise.to(problem.noise_eve.dtype))
    return dataclasses.replace(runs, problem=quieter)


def _eves_snr(problem: Problem) -> Tensor:
    return _typical_snr(problem, problem.h_ie, problem.h_ae, problem.noise_eve)


def _typical_snr(problem: Problem, reflected: Tensor, direct: Tensor, noise: Tensor) -> Tensor:
    """Return the SNR at the strongest antenna, under random phases and a beam aimed at it."""
    into_elements = energy(problem.h_ai.to(torch.complex128))[:, None]
    gains = (reflected.abs().double().square() * into_elements).sum(-1)
    gains = gains + energy(direct.to(torch.complex128))
    return gains.amax(1) * problem.power / noise
