"""The smoothed objective from the signals ``S = H X``, and its gradient in them.

A listener's rate for a message is ``ln det(I + S Sᴴ)``, less that of the columns that are noise to
the message. The largest of some rates is smoothed to ``τ logsumexp(rate / τ)``, as is the least.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.joint_sizes import JointSizes
from ..model.problem import Problem
from ..model.rate import energy, gram_factor, mean_weight, other_columns, user_weights


class Evaluation(NamedTuple):
    """The rates at one point, and their gradients.

    They are in nats, for weights of mean 1, and have the batch first.
    """

    own: Tensor  # each user's rate, (users,)
    leaked: Tensor  # each Eve's of each message, (eves, users)
    smoothed: Tensor  # each user's weighted secrecy rate under the smoothing, (users,)
    user_shares: Tensor  # the smoothed objective's gradient in `own`
    eve_shares: Tensor  # and in `leaked`, with the other sign
    grad_signal: Tensor  # twice its Wirtinger gradient, (rows, columns)


class Objective(NamedTuple):
    """The weighted sum or least of the users' secrecy rates, as a function of the signals."""

    sizes: JointSizes
    weights: Tensor  # over their mean, (users,)
    mean_weight: float
    # Over the columns: first all of them, and then those that are noise to each message.
    user_masks: Tensor  # (users, 2, 1, columns)
    eve_masks: Tensor  # (1 + users, 1, columns)

    @staticmethod
    def of(problem: Problem, sizes: JointSizes) -> "Objective":
        others = other_columns(sizes.users, sizes.streams, sizes.columns, problem.device)
        others = others.to(torch.complex128)[:, None]
        everything = torch.ones_like(others)
        mean = mean_weight(problem)
        return Objective(
            sizes=sizes,
            weights=user_weights(problem, mean),
            mean_weight=mean,
            user_masks=torch.stack([everything, others], 1),
            eve_masks=torch.cat([everything[:1], others]),
        )

    def evaluate(self, signal: Tensor, temperature: Tensor) -> Evaluation:
        """Return the rates and their gradient at `signal`, ``(..., rows, columns)``.

        `temperature`, ``(..., 1)``, smooths the worst Eve and the least user.
        """
        sizes = self.sizes
        at_users, at_eves = signal.tensor_split([sizes.users * sizes.bob_antennas], -2)
        own, grad_own = _listen(at_users, sizes.users, self.user_masks)
        leaked, grad_leaked = _listen(at_eves, sizes.eves, self.eve_masks)
        own = own[..., 0]
        eve_shares: Tensor | float = 1 / sizes.eves
        if sizes.worst:
            scaled = leaked / temperature[..., None]
            eve_shares, leakage = scaled.softmax(-2), temperature * scaled.logsumexp(-2)
        else:
            leakage = leaked.mean(-2)
        smoothed = self.weights * (own - leakage)
        if sizes.least:
            user_shares = self.weights * (-smoothed / temperature).softmax(-1)
        else:
            user_shares = self.weights.expand_as(own)
        eve_shares = (eve_shares * user_shares[..., None, :]).expand_as(leaked)
        grad_users = (user_shares[..., None, None, None] * grad_own).flatten(-4, -2)
        grad_eves = (eve_shares[..., None, None] * grad_leaked).sum(-3).flatten(-3, -2)
        return Evaluation(
            own=own,
            leaked=leaked,
            smoothed=smoothed,
            user_shares=user_shares,
            eve_shares=eve_shares,
            grad_signal=2 * torch.cat([grad_users, -grad_eves], -2),
        )

    def power_slopes(self, signal: Tensor, found: Evaluation) -> Tensor:
        """Return twice the smoothed objective's gradient in each ``|S|²``, for one stream a user.

        Where it is negative, the signal is unwanted. An Eve of several antennas is taken for one
        antenna that hears the sum of their powers.
        """
        users, antennas, others = (
            self.sizes.users,
            self.sizes.eve_antennas,
            self.eve_masks[1:, 0].real,
        )
        shares = torch.cat([torch.diag_embed(found.user_shares), -found.eve_shares], -2)
        powers = energy(signal[..., None])
        if antennas > 1:
            at_eves = powers[..., users:, :].unflatten(-2, (-1, antennas)).sum(-2)
            powers = torch.cat([powers[..., :users, :], at_eves], -2)
        with_all = shares.sum(-1, keepdim=True) / (1 + powers.sum(-1, keepdim=True))
        slopes = 2 * (with_all - (shares / (1 + powers @ others)) @ others)
        if antennas == 1:
            return slopes
        at_eves = slopes[..., users:, :].repeat_interleave(antennas, -2)
        return torch.cat([slopes[..., :users, :], at_eves], -2)

    def smoothed_value(self, found: Evaluation, temperature: Tensor) -> Tensor:
        """Return the objective in nats, with the worst Eve and the least user smoothed."""
        if self.sizes.least:
            return -temperature[..., 0] * (-found.smoothed / temperature).logsumexp(-1)
        return found.smoothed.sum(-1)

    def true_value(self, found: Evaluation) -> Tensor:
        """Return the objective in nats, without smoothing."""
        leakage = found.leaked.amax(-2) if self.sizes.worst else found.leaked.mean(-2)
        secrecy = self.weights * (found.own - leakage)
        return secrecy.amin(-1) if self.sizes.least else secrecy.sum(-1)

    def own_value(self, found: Evaluation) -> Tensor:
        """Return what `true_value` would be if no Eve listened."""
        rates = self.weights * found.own
        return rates.amin(-1) if self.sizes.least else rates.sum(-1)


def _listen(signal: Tensor, listeners: int, masks: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rates ``(..., listeners, messages)``, and their Wirtinger gradients in S."""
    masked = signal.unflatten(-2, (listeners, 1, -1)) * masks
    if masked.shape[-2] == 1:
        power = energy(masked)
        nats, solved = power[..., 0].log1p(), masked / (1 + power[..., None])
    else:
        factor, nats = gram_factor(masked)
        half = torch.linalg.solve_triangular(factor, masked, upper=False)
        solved = torch.linalg.solve_triangular(factor.mH, half, upper=True)
    all_nats, other_nats = nats.tensor_split([1], -1)
    all_solved, other_solved = solved.tensor_split([1], -3)
    return all_nats - other_nats, all_solved - other_solved
