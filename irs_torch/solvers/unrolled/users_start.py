"""The named starts of the layers for several users or Eves."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...init.spectral import spectral_phases
from ...layers.channels import ScaledChannels
from ...layers.gradient_layer import first_variables
from ...layers.linalg import nonzero, norm
from ...model.joint_sizes import JointSizes
from ...model.problem import Problem
from ...model.rate import energy
from ..methods.joint.choice import Streams, by_strength
from ..methods.stalls import turned_aside

_HANDICAP = 3  # nats, in the log share of a user who is not favoured, beyond their own gain
_NULL = 1e-8  # a share of the SNR that a receiver would have with all paths in phase


class UsersStart(NamedTuple):
    """The start "spectral", or else "ones", which is found once the batch is flat and valid."""

    spectral: bool

    def on(self, problem: Problem, channels: ScaledChannels) -> tuple[Tensor, Tensor | None]:
        """Return the phases, and the beams' variables unless those are the defaults."""
        paths = _by_element(channels)
        in_phase = (channels.gain.detach() * paths.abs().sum(-1)).square()
        if not self.spectral:
            return _off_the_saddle(channels, in_phase, torch.ones_like(problem.h_ai[..., 0])), None
        sizes = JointSizes.of(problem, streams=1)
        if sizes.least:
            lead = by_strength(problem, sizes)[:, -1]
        else:
            lead = by_strength(problem, sizes, _left_beside_a_null(paths, in_phase, sizes))[:, 0]
        theta = _off_the_saddle(channels, in_phase, spectral_phases(_of_row(channels, lead)))
        if sizes.users == 1 or sizes.least or problem.bob_antennas > 1:
            return theta, None
        effective = channels.effective(theta)
        favoured = Streams.on(problem, channels, sizes).told_apart(lead, effective.detach())
        gains = energy(effective[:, : sizes.users]).log1p()
        log_shares = (-_HANDICAP - gains).masked_fill(favoured, 0).log_softmax(-1)
        return theta, first_variables(sizes, log_shares)


def _left_beside_a_null(paths: Tensor, in_phase: Tensor, sizes: JointSizes) -> Tensor:
    """Return the share of each user's amplitude that is left once the surface nulls an Eve.

    It is near 0 for a user in the direction of an Eve who hears well, and else near 1.
    `in_phase` is each antenna's SNR if all its `paths` added in phase.
    """
    rows = sizes.users * sizes.bob_antennas
    users, eves = (paths / nonzero(norm(paths))).tensor_split([rows], 1)
    lost = (users @ eves.mH).abs().square() * (1 - 1 / (1 + in_phase[:, rows:]))[:, None]
    return (1 - pad(lost, (0, 1)).amax(-1)).clamp_min(0).sqrt()


def _of_row(channels: ScaledChannels, row: Tensor) -> ScaledChannels:
    """Return the channels of one receiving antenna for each sample."""
    outgoing, direct = (x.take_along_dim(row[:, None, None], 1) for x in channels[1:3])
    return ScaledChannels(channels.incoming, outgoing, direct, channels.gain)


def _off_the_saddle(channels: ScaledChannels, in_phase: Tensor, theta: Tensor) -> Tensor:
    """Turn the phases a little wherever the gradient means nothing.

    On real links it is 0. For a receiver in an exact null, as on a grid of angles, it is rounding.
    """
    incoming, outgoing, direct = (x.imag.flatten(1).any(1, keepdim=True) for x in channels[:3])
    nulled = (energy(channels.effective(theta)) < _NULL * in_phase).any(1, keepdim=True)
    return theta.where((incoming | outgoing | direct) & ~nulled, turned_aside(theta))


def _by_element(channels: ScaledChannels) -> Tensor:
    """Return each element's link to each antenna, times the amplitude that can arrive there."""
    return channels.outgoing.detach() * norm(channels.incoming.detach()).mT
