"""The one result type of every solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum

import torch
from torch import Tensor

from .problem import Problem
from .rate import precoded_rate


class Status(IntEnum):
    """Why a sample stopped.

    `CONVERGED` met the stop rule, and `MAX_ITERATIONS` ran out of iterations first. `INVALID_INPUT`
    held NaN or infinity. `INFEASIBLE` comes only from `maximise`, which saw no point that meets
    the constraints, and searched for one in vain.

    Example:
        >>> found = irs.solve(irs.Scenario().sample(1, seed=0), max_iterations=2)
        >>> irs.Status(found.status.item()).name
        'MAX_ITERATIONS'
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    INVALID_INPUT = 2
    INFEASIBLE = 3


@dataclass(frozen=True, eq=False)
class Solution:
    """Per-sample results. An invalid sample has NaN for `rate`, `objective` and `history`.

    Attributes:
        theta: the diagonal of Θ, unit modulus, ``(..., L)``.
        w: the best beamformer for `theta`, ``(..., N)``. Its squared norm is the power, or zero
            where no positive rate exists. With several streams or artificial noise it is only the
            first column of `precoder`, and has only that stream's share of the power.
        rate: the secrecy rate that `precoder`, `jamming` and `theta` achieve together, in
            bit/s/Hz, never negative. `rate_on` scores them on other channels.
        objective: the signed rate at full power, which iterations and training raise.
        iterations: the Θ updates made.
        status: `Status` codes.
        history: on request, the objective after each iteration, ``(..., max_iterations + 1)``.
        beams: `precoder` where a method found one; read that instead.
        jamming: a factor Z of the artificial noise's covariance ``Z Zᴴ``, ``(..., N, N)``, or None.
            It shares the power with the precoder.
        user_rates: with several users, each one's secrecy rate, unweighted, ``(..., users)``.
            `rate` is their weighted sum or least, and `objective` the same before they are clamped.
        reflection: 0 where the surface is switched off, as by "no-irs", and else 1, ``(...)``. None
            means 1. `rate_on` multiplies `theta` by it.

    Example:
        >>> problem = irs.Scenario().sample(8, seed=0)
        >>> found = irs.solve(problem)
        >>> torch.allclose(found.rate, found.rate_on(problem))
        True
    """

    theta: Tensor
    w: Tensor
    rate: Tensor
    objective: Tensor
    iterations: Tensor
    status: Tensor
    history: Tensor | None = None
    beams: Tensor | None = None
    jamming: Tensor | None = None
    user_rates: Tensor | None = None
    reflection: Tensor | None = None

    @property
    def precoder(self) -> Tensor:
        """V, ``(..., N, users * streams)``: each user's streams, the strongest first."""
        return self.w[..., None] if self.beams is None else self.beams

    @property
    def covariance(self) -> Tensor:
        """The signal's covariance ``W = V Vᴴ``, ``(..., N, N)``."""
        if self.beams is not None:
            return self.beams @ self.beams.mH
        return self.w[..., :, None] * self.w[..., None, :].conj()

    def rate_on(self, problem: Problem) -> Tensor:
        """The secrecy rate of this solution on `problem`, such as the truth behind an estimate.

        It counts every stream and the artificial noise, which `secrecy_rate` of `w` leaves out.
        """
        return precoded_rate(problem, self.precoder, reflected_phasors(self), self.jamming)


# The names in saved files, which safe loading goes by.
Solution.__module__ = Status.__module__ = "irs_torch.solution"
torch.export.register_dataclass(Solution, serialized_type_name="irs_torch.Solution")


def reflected_phasors(solution: Solution) -> Tensor:
    """Return the solution's `theta`, or zeros where it has the surface off."""
    if solution.reflection is None:
        return solution.theta
    return solution.theta * solution.reflection[..., None]


def with_surface_off(solution: Solution) -> Solution:
    """Return a copy whose `reflection` is 0, so that `rate_on` leaves out the reflected paths."""
    return replace(solution, reflection=torch.zeros_like(solution.rate))


def tensors_of(solution: Solution) -> dict[str, Tensor]:
    """Return the solution's fields by name, without those that are None."""
    found = {field.name: getattr(solution, field.name) for field in fields(solution)}
    return {name: tensor for name, tensor in found.items() if tensor is not None}


def join(chunks: Sequence[Solution], batch_shape: torch.Size) -> Solution:
    """Put flat chunks end to end and restore the batch axes."""
    joined = {}
    for name in tensors_of(chunks[0]):
        parts = [getattr(chunk, name) for chunk in chunks]
        flat = torch.cat(parts) if len(parts) > 1 else parts[0]
        joined[name] = flat.reshape(batch_shape + flat.shape[1:])
    return Solution(**joined)


def map_tensors(solution: Solution, change: Callable[[Tensor], Tensor]) -> Solution:
    return Solution(**{name: change(tensor) for name, tensor in tensors_of(solution).items()})


def flat_solution(solution: Solution, batch: torch.Size) -> Solution:
    """Return a solution widened to `batch` along one axis, without gradients."""
    axes = solution.theta.ndim - 1

    def flat(tensor: Tensor) -> Tensor:
        tail = tensor.shape[axes:]
        return tensor.detach().expand(batch + tail).reshape(batch.numel(), *tail)

    return map_tensors(solution, flat)


def better_of(first: Solution, second: Solution) -> Solution:
    """Return for each sample of a flat batch the solution with the higher rate.

    The higher objective breaks a tie, and after that `first` wins.
    """
    wins_a_tie = (second.rate == first.rate) & (second.objective > first.objective)
    return chosen((second.rate > first.rate) | wins_a_tie, second, first)


def best_of_repeats(found: Solution, times: int) -> Solution:
    """Return each sample's best, as by `better_of`, from a flat batch that is repeated `times`."""
    if times == 1:
        return found
    count = len(found.rate) // times
    rates, objectives = (
        x.view(times, count).nan_to_num(-math.inf) for x in (found.rate, found.objective)
    )
    winners = objectives.masked_fill(rates < rates.amax(0), -math.inf).argmax(0)
    return samples_of(found, winners * count + torch.arange(count, device=winners.device))


def chosen(flags: Tensor, new: Solution, old: Solution) -> Solution:
    """Return for each sample of a flat batch `new` where its flag is set, and else `old`."""
    picked = {
        name: torch.where(flags.view(-1, *[1] * (tensor.ndim - 1)), getattr(new, name), tensor)
        for name, tensor in tensors_of(old).items()
    }
    return Solution(**picked)


def samples_of(solution: Solution, samples: Tensor | slice) -> Solution:
    return map_tensors(solution, lambda tensor: tensor[samples])


def with_samples(whole: Solution, samples: Tensor, part: Solution) -> Solution:
    """Return `whole`, with `part` in place of the samples that have those numbers."""
    fields = tensors_of(whole).items()
    return Solution(**{name: x.index_copy(0, samples, getattr(part, name)) for name, x in fields})
