"""The parameters of the beams that the joint method optimises, and their starting values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....common.random_numbers import normal_draws
from ....layers.linalg import as_pairs, nonzero, norm, normalise
from ....layers.precoder import Beams, beam_basis, form_beams
from ....model.joint_sizes import JointSizes
from ....model.rate import energy

_MOST_LOG_WEIGHT = 60.0  # the limit on its magnitude, as in the kernel
_JAMMED_WEIGHT = 0.05  # scales the Eves' first row weights when there is artificial noise


class BeamParameters(NamedTuple):
    """The row weights, amplitudes and mix from which `layers.precoder` forms the beams.

    They are in double precision, with the batch first.
    """

    log_weights: Tensor  # the logarithm of Λ's diagonal, (rows,)
    roots: Tensor  # in proportion to the columns' amplitudes, (columns,)
    log_norm: Tensor  # of all the beams together, at most 0, (1,)
    mix: Tensor  # C, (rows, columns)

    @staticmethod
    def unpacked(vector: Tensor, sizes: JointSizes) -> "BeamParameters":
        """Split a real vector that `packed` made into the parameters."""
        *reals, mix = vector.split(
            [sizes.rows, sizes.columns, 1, 2 * sizes.rows * sizes.columns], 1
        )
        mix = torch.complex(mix[:, 0::2], mix[:, 1::2]).unflatten(1, (sizes.rows, sizes.columns))
        return BeamParameters(reals[0], reals[1], reals[2], mix)

    def packed(self) -> Tensor:
        """Return the parameters as one real vector for each sample, ``(B, sizes.parameters)``."""
        mix = as_pairs(self.mix).flatten(1).expand(len(self.roots), -1)
        return torch.cat([self.log_weights, self.roots, self.log_norm, mix], 1)

    @property
    def amplitudes(self) -> Tensor:
        """The norm of each column, for a power limit of 1."""
        return normalise(self.roots) * self.log_norm.exp()

    def beams(self, effective: Tensor) -> Beams:
        """Form the beams for the effective channel H."""
        weights = self.log_weights.clamp(-_MOST_LOG_WEIGHT, _MOST_LOG_WEIGHT).exp()
        return form_beams(effective, weights[..., None], self.mix, self.amplitudes[:, None])


def regularised_zero_forcing(sizes: JointSizes, amplitudes: Tensor) -> BeamParameters:
    """Return the parameters of regularised zero forcing at full power.

    The columns share the power as the squares of `amplitudes`. A user's row weight is the mean
    share of their streams, so a silent user gets no null. Eves who are jammed weigh little.
    """
    shares, messages = normalise(amplitudes.double()).square(), sizes.users * sizes.streams
    of_users = shares[:, :messages].unflatten(1, (sizes.users, -1)).mean(2) + 1e-6 / messages
    weights = of_users.repeat_interleave(sizes.bob_antennas, 1)
    of_eves = (_JAMMED_WEIGHT if sizes.columns > messages else 1.0) / messages
    weights = pad(weights, (0, sizes.eves * sizes.eve_antennas), value=of_eves)
    return BeamParameters(
        log_weights=weights.log(),
        roots=(shares * sizes.columns).sqrt(),
        log_norm=torch.zeros_like(shares[:, :1]),
        mix=_first_mix(sizes).to(shares.device),
    )


def equal_shares(sizes: JointSizes, device: torch.device) -> BeamParameters:
    """Return regularised zero forcing with equal power for each stream, for a batch of one.

    Any artificial noise has half of the power, shared equally among its columns.
    """
    messages = sizes.users * sizes.streams
    amplitudes = torch.ones(1, sizes.columns, dtype=torch.float64, device=device)
    amplitudes[:, messages:] *= math.sqrt(messages / max(sizes.columns - messages, 1))
    return regularised_zero_forcing(sizes, amplitudes)


def _first_mix(sizes: JointSizes) -> Tensor:
    """Return the starting mix C, which turns the beams' basis into beams, ``(1, rows, columns)``.

    It is block diagonal. Each stream aims mostly at one antenna of its user, and each column of
    noise at one of the Eves'.
    """

    def block(rows: int, columns: int) -> Tensor:
        """Return an identity, with small random entries in any rows below it.

        Those give a column a beam even if its own antenna has no path.
        """
        mix = torch.eye(rows, columns, dtype=torch.complex128, device="cpu")
        if rows > columns > 0:
            mix[columns:] = 0.3 * normal_draws(0, 0, 0, 1, (rows - columns, columns))[0]
        return mix

    users = [block(sizes.bob_antennas, sizes.streams)] * sizes.users
    eves = block(sizes.eves * sizes.eve_antennas, sizes.columns - sizes.users * sizes.streams)
    return torch.block_diag(*users, eves)[None] + 1e-30  # so a user with no path has a beam too


def fitted_to(beams: Tensor, effective: Tensor, sizes: JointSizes) -> BeamParameters:
    """Return the parameters that give every receiver the same signals as `beams` do.

    They solve ``Hᴴ C = (I + Hᴴ Λ H) X``, without the part of the beams X that no one receives. If
    the norm of what is left exceeds 1, it is scaled down.
    """
    lengths = norm(beams.mT)[..., 0]
    silent = lengths.sum(1, keepdim=True) == 0
    plain = regularised_zero_forcing(sizes, lengths.masked_fill(silent, 1))
    weights = plain.log_weights.exp()[..., None]
    large = 1e10 / nonzero(energy(effective))[..., None]  # so the basis is H's pseudo-inverse
    mix = weights * (effective @ beams) + large * (beam_basis(effective, large).mH @ beams)
    amplitudes = norm((beam_basis(effective, weights) @ mix).mT)[..., 0]
    total = norm(amplitudes)
    roots = normalise(amplitudes) * math.sqrt(sizes.columns)
    return plain._replace(
        roots=roots.where(total > 0, plain.roots),
        log_norm=nonzero(total).log().clamp_max(0),
        mix=normalise(mix.mT).mT.where(amplitudes[:, None] > 0, plain.mix),
    )
