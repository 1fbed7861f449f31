"""`PrecoderLayer`: the closed-form precoder as a module, with its input checked."""

import torch
from torch import Tensor, nn

from ..model.batches import mask_invalid
from ..model.fields import Array, as_tensor, can_read
from ..model.problem import Problem, check_problem
from ..model.rate import as_vector, check_pairs_fit, warn_of_angles
from .channels import scale
from .linalg import nonzero, normalise
from .precoder import Beams, form_beams

_LEAST_WEIGHT = 1e-26


class PrecoderLayer(nn.Module):
    r"""The W step for several users of one antenna each, in closed form.

    .. math:: v_k \propto (I + H^H \operatorname{diag}(\lambda) H)^{-1} h_k^H,
        \qquad \|v_k\|^2 = P p_k

    H stacks the users' and then the Eves' rows of `effective_channels`, times the root of the power
    P. A larger weight λ gives its row a deeper null. The defaults are regularised zero forcing with
    equal shares p. It is differentiable in everything.

    Example:
        >>> problem, theta = irs.Scenario(users=3).sample(8, seed=0), torch.ones(32) + 0j
        >>> precoder = irs.PrecoderLayer()(problem, theta, shares=torch.tensor([2.0, 1.0, 1.0]))
        >>> precoder.shape, irs.precoded_rate(problem, precoder, theta).shape
        (torch.Size([8, 4, 3]), torch.Size([8]))
    """

    def forward(
        self,
        problem: Problem,
        theta: Array,
        row_weights: Array | None = None,
        shares: Array | None = None,
    ) -> Tensor:
        """The precoder at full power, ``(..., N, users)``, in square-root watts.

        A user with no path gets a column of zeros, and so does every user of an invalid sample.

        Args:
            problem: with any users of one antenna, and any Eves.
            theta: the surface's coefficients, of any modulus, ``(..., L)``.
            row_weights: λ, positive, ``(..., users + Eve's rows)``. By default ``1 / users``.
            shares: the power is divided in proportion to these, ``(..., users)``.
        """
        check_problem(problem)
        check_one_antenna_each(problem, "PrecoderLayer")
        check_pairs_fit(problem, problem.users, tables=1)
        theta = as_vector("theta", theta, problem.elements, problem)
        warn_of_angles("theta", theta)
        rows = problem.users + problem.h_ie.shape[-2]
        given = [
            theta.to(problem.dtype),
            _amounts("row_weights", _with_absent_eve(row_weights, problem), rows, problem),
            _amounts("shares", shares, problem.users, problem),
        ]
        finite = [each.isfinite().all(-1) for each in given]
        masked, valid = mask_invalid(problem, finite[0] & finite[1] & finite[2])
        theta, weights, powers = (each.where(valid[..., None], 1) for each in given)
        amplitudes = nonzero(powers).sqrt() * (powers > 0)
        beams = one_beam_each(
            scale(masked).effective(theta), weights.clamp_min(_LEAST_WEIGHT), normalise(amplitudes)
        )
        amplitude = masked.power.double().sqrt()[..., None, None]
        return (at_full_power(beams) * amplitude).to(problem.dtype)


def one_beam_each(effective: Tensor, row_weights: Tensor, amplitudes: Tensor) -> Beams:
    """Return the beams in which each user's aims at their own row."""
    shape = row_weights.shape[-1], amplitudes.shape[-1]
    mix = torch.eye(*shape, dtype=effective.dtype, device=effective.device)
    return form_beams(effective, row_weights[..., None], mix, amplitudes[..., None, :])


def beam_for_each_antenna(effective: Tensor, antennas: int) -> Tensor:
    """Return regularised zero forcing at a power of 1, for the first rows of H: the `antennas`."""
    even = torch.full_like(effective[..., 0].real, 1 / antennas)
    return at_full_power(one_beam_each(effective, even, even[..., :antennas].sqrt()))


def at_full_power(beams: Beams) -> Tensor:
    """Return the beams at a joint norm of 1. The share of a user with no path goes to the rest."""
    sent = beams.sent
    return normalise(sent.flatten(-2)).view_as(sent)


def check_one_antenna_each(problem: Problem, feature: str) -> None:
    if problem.bob_antennas > 1:
        raise ValueError(
            f"{feature} covers users of one antenna without artificial noise, but the problem has "
            f"bob_antennas={problem.bob_antennas}; use solve with method 'joint'"
        )


def _with_absent_eve(row_weights: Array | None, problem: Problem) -> Array | None:
    """Return the weights, with one added for an Eve who only stands for none: she has no links."""
    if row_weights is None or as_tensor("row_weights", row_weights).shape[-1:] != (problem.users,):
        return row_weights
    if can_read(problem.power) and (problem.h_ie.any() or problem.h_ae.any()):
        return row_weights
    weights = as_tensor("row_weights", row_weights)
    return nn.functional.pad(weights, (0, problem.h_ie.shape[-2]), value=1 / problem.users)


def _amounts(name: str, given: Array | None, length: int, problem: Problem) -> Tensor:
    """Return checked weights or shares in double precision, or ``1 / users`` for each."""
    if given is None:
        return problem.power.new_full((length,), 1 / problem.users, dtype=torch.float64)
    amounts = as_vector(name, given, length, problem)
    if amounts.is_complex() or (can_read(amounts) and (amounts < 0).any()):
        raise ValueError(f"{name} must be real and not negative; pass a network's through exp")
    return amounts.double()
