"""Bob's links as a mix of Eve's and a remainder, which is small where she is close to him.

Working on the remainder keeps the proof from subtracting two large and nearly equal SNRs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...layers.channels import ScaledChannels, path_amplitudes
from ...layers.linalg import TINY, identity_like, norm, solve_definite
from ...model.rate import energy

_LARGEST_MIX = 10  # a far weaker Eve is not close to Bob, and would only magnify rounding


class Difference(NamedTuple):
    """The channels, with Bob's signal split as ``s_B = remainder's signal + mix @ s_E``.

    The bound holds for any mix.
    """

    channels: ScaledChannels  # with the remainder in Bob's row
    mix: Tensor  # (B, 1, M)

    @staticmethod
    def of(channels: ScaledChannels) -> "Difference":
        """Split the channels by the least-squares mix, or by none if that would be too large."""
        reflected = channels.outgoing * (channels.gain[..., None] * norm(channels.incoming).mT)
        bob, eve = torch.cat([reflected, channels.direct], 2).tensor_split([1], 1)
        gram = eve @ eve.mH
        gram = gram + identity_like(gram) * (1e-15 * gram + TINY)
        mix = solve_definite(gram, eve @ bob.mH).mH.nan_to_num(0, 0, 0)
        mix = mix.where(norm(mix) < _LARGEST_MIX, 0)
        outgoing, direct = (
            torch.cat([rows[:, :1] - mix @ rows[:, 1:], rows[:, 1:]], 1)
            for rows in (channels.outgoing, channels.direct)
        )
        return Difference(channels._replace(outgoing=outgoing, direct=direct), mix)

    def crude_bound(self) -> Tensor:
        """Return an upper bound on the rate in bits that needs no multipliers.

        With every path of the remainder in phase, ``|s_B| ≤ amplitude + |mix| |s_E|``. The largest
        ``f_B / f_E`` under that is the top eigenvalue of a 2 x 2 matrix.
        """
        peak = torch.add(*path_amplitudes(self.channels)).square()
        half = (peak + energy(self.mix)[:, 0] - 1) / 2
        root = (half.square() + peak).sqrt()
        return (half + root).where(half > 0, peak / (root - half + TINY)).log1p() / math.log(2)
