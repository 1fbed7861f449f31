"""Cheap guesses at which streams to serve, which runs of the joint method then try.

The guesses see a stream as one antenna of its user. A set of streams is a mask ``(B, streams)``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....common.joint_tuning import MOST_LEADS
from ....layers.channels import ScaledChannels, scale
from ....layers.linalg import inverse_factor, norm, whitening, with_margin
from ....model.batches import mask_invalid
from ....model.joint_sizes import JointSizes
from ....model.problem import Problem
from ....model.rate import energy, over_users, user_weights

_LEAST_VISIBLE = 0.03  # the share of its SNR that a stream must keep beside the others
_ROUNDING = 1e-12  # of an SINR; a stream that is fainter than this never counts as hidden


def stream_rows(sizes: JointSizes, device: torch.device) -> Tensor:
    """Return the index of each stream's antenna among all the users' antennas, ``(streams,)``."""
    rows = torch.arange(sizes.users * sizes.bob_antennas, device=device)
    return rows.view(sizes.users, -1)[:, : sizes.streams].flatten()


def by_strength(problem: Problem, sizes: JointSizes, usable: Tensor | None = None) -> Tensor:
    """Return the streams' indices, strongest first, ``(B, streams)``.

    A stream's strength is a bound on the weighted rate that it could have alone. Each user's first
    stream comes before any second. `usable` scales each antenna's amplitude by way of the surface.
    """
    reflected = (problem.h_ib.abs() * norm(problem.h_ai).mT).sum(-1)
    if usable is not None:
        reflected = reflected * usable
    amplitudes = (norm(problem.h_ab)[..., 0] + reflected).double()
    if sizes.streams < sizes.bob_antennas:
        amplitudes = amplitudes[:, stream_rows(sizes, problem.device)]
    if problem.weights is not None:
        snrs = amplitudes.square() * (problem.power.double() / problem.noise_bob)[:, None]
        amplitudes = _stream_weights(problem, sizes) * snrs.log1p()
    order = amplitudes.argsort(descending=True, stable=True)
    if sizes.streams == 1:
        return order
    return order.gather(1, (order % sizes.streams).argsort(stable=True))


def rate_apart(problem: Problem, sizes: JointSizes, theta: Tensor) -> Tensor:
    """Return the rate in bits if the streams shared the power equally, and did not interfere."""
    channel = (problem.h_ib * theta[:, None]) @ problem.h_ai + problem.h_ab
    gains = energy(channel.to(torch.complex128)).unflatten(1, (sizes.users, -1))
    share = problem.power.double() / (problem.noise_bob * sizes.columns)
    nats = (gains[..., : sizes.streams] * share[:, None, None]).log1p().sum(2)
    return over_users(problem, nats / math.log(2))


def _stream_weights(problem: Problem, sizes: JointSizes) -> Tensor:
    return user_weights(problem).repeat_interleave(sizes.streams)


class Streams(NamedTuple):
    """The streams' channels and weights, from which sets of streams are chosen greedily."""

    channels: ScaledChannels
    sizes: JointSizes
    rows: Tensor  # each stream's antenna, among all the users', (streams,)
    weights: Tensor  # the weight of each stream's user, (streams,)

    @staticmethod
    def of(problem: Problem, sizes: JointSizes) -> "Streams":
        return Streams.on(problem, scale(mask_invalid(problem)[0]), sizes)

    @staticmethod
    def on(problem: Problem, channels: ScaledChannels, sizes: JointSizes) -> "Streams":
        """Return the streams of a problem whose working form is at hand."""
        rows = stream_rows(sizes, problem.device)
        return Streams(channels, sizes, rows, _stream_weights(problem, sizes))

    @property
    def most_served(self) -> int:
        """The most streams that Alice's antennas can separate."""
        return min(len(self.rows), self.sizes.antennas)

    def led_by(self, lead: Tensor, theta: Tensor) -> Tensor:
        """Return a greedy set of `most_served` streams that begins with the stream `lead`.

        It ignores the Eves, since the surface may yet null them.
        """
        vectors, order = self._ordered_from(lead, self.channels.effective(theta))
        return torch.zeros_like(vectors[..., 0], dtype=torch.bool).scatter(1, order, True)

    def told_apart(self, lead: Tensor, effective: Tensor) -> Tensor:
        """Return the set of `led_by`, less any stream that those before it all but hide."""
        vectors, order = self._ordered_from(lead, effective)
        chosen = vectors.take_along_dim(order[..., None], 1)
        factor = torch.linalg.cholesky_ex(with_margin(chosen @ chosen.mH)).L
        sinrs = factor.diagonal(0, 1, 2).real.square() - 1  # beside the streams before it
        hidden = sinrs < (_LEAST_VISIBLE * energy(chosen) - _ROUNDING).clamp_max(1)
        return torch.zeros_like(vectors[..., 0], dtype=torch.bool).scatter(1, order, ~hidden)

    def candidates(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return candidate sets, ``(B, candidates, streams)``, and a guess at each one's rate.

        The sets are the prefixes of several greedy orders at the phases `theta`. The guess, in
        bits, is the rate of the dual uplink with equal powers, in which the Eves interfere.
        """
        count, effective = self.most_served, self.channels.effective(theta)
        effective = effective * count**-0.5
        eves = effective[:, self.sizes.users * self.sizes.bob_antennas :]
        vectors = effective[:, self.rows] @ whitening(with_margin(eves.mH @ eves)).mH
        alone = self.weights * energy(vectors).log1p()
        orders = self._greedy_orders(vectors, alone.argsort(descending=True)[:, :MOST_LEADS])
        chosen = vectors[:, None].take_along_dim(orders[..., None], 2)
        factor = torch.linalg.cholesky_ex(with_margin(chosen @ chosen.mH)).L
        # Row m holds the mean squared errors when only the first m + 1 are served.
        errors = inverse_factor(factor).abs().square().cumsum(-2)
        served = torch.arange(1, count + 1, device=orders.device)[:, None]
        sinrs = ((1 / errors - 1) * count / served).tril().clamp_min(0)
        guesses = (self.weights[orders][:, :, None] * sinrs.log1p()).sum(-1)
        picks = orders[..., None] == torch.arange(len(self.rows), device=orders.device)
        return (picks.cumsum(2) > 0).flatten(1, 2), guesses.flatten(1) / math.log(2)

    def _ordered_from(self, lead: Tensor, effective: Tensor) -> tuple[Tensor, Tensor]:
        """Return the streams' channels at equal power, and their greedy order from `lead`."""
        vectors = effective[:, self.rows] * self.most_served**-0.5
        return vectors, self._greedy_orders(vectors, lead[:, None])[:, 0]

    def _greedy_orders(self, vectors: Tensor, leads: Tensor) -> Tensor:
        """Return an order of streams that begins with each lead, ``(B, leads, most_served)``.

        Each step adds the stream with the highest weighted rate, given those so far. This is a
        pivoted Cholesky factorisation.
        """
        remaining = (vectors @ vectors.mH)[:, None].expand(-1, leads.shape[1], -1, -1)
        picks = [leads[..., None]]
        for _ in range(self.most_served - 1):
            column = remaining.take_along_dim(picks[-1][..., None], 3)
            pivot = column.take_along_dim(picks[-1][..., None], 2).real
            remaining = remaining - column * (column.mH / (1 + pivot))
            gains = self.weights * remaining.diagonal(0, 2, 3).real.clamp_min(0).log1p()
            picks.append(gains.scatter(2, torch.cat(picks, 2), -1).argmax(2, keepdim=True))
        return torch.cat(picks, 2)
