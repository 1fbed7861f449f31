"""The Lagrangian certificate that a rate cannot be exceeded. docs/solvers.md has the proof."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...layers.channels import ScaledChannels
from ...layers.linalg import identity_like, norm
from ...rate import energy

_BISECTIONS = 22
_ROUNDING = 1e-13


class Certificate(NamedTuple):
    """What is left of the channels once the multipliers Y are fixed: small matrices only."""

    incoming: Tensor  # Gᴴ Y G
    outgoing: Tensor  # R Y⁻¹ Rᴴ
    direct: Tensor  # D

    @staticmethod
    def of(channels: ScaledChannels, multipliers: Tensor) -> "Certificate":
        incoming, outgoing = channels.incoming, channels.outgoing * channels.gain[..., None]
        incoming = incoming.mH @ (incoming * multipliers[..., None])
        return Certificate(
            incoming, (outgoing / multipliers[:, None]) @ outgoing.mH, channels.direct
        )

    def inflated(self, share: float) -> "Certificate":
        """With multipliers larger by this share."""
        return Certificate(self.incoming * (1 + share), self.outgoing / (1 + share), self.direct)

    def proves(self, rate: Tensor) -> Tensor:
        """Whether no ``(w, theta)`` exceeds `rate`. Any failed factorisation says no."""
        excess = torch.expm1(rate * math.log(2))[:, None, None]
        eve = self.outgoing[:, 1:, 1:]
        eve = eve + identity_like(eve) / (1 + excess)
        factor, eve_info = torch.linalg.cholesky_ex(eve)
        whitened = torch.linalg.solve_triangular(
            factor, torch.cat([self.outgoing[:, 1:, :1], self.direct[:, 1:]], -1), upper=False
        )
        link, leak = whitened[..., :1], whitened[..., 1:]
        # Each margin takes the side against the proof, by more than rounding can move its term.
        bob = self.outgoing[:, :1, :1].real
        schur = 1 - bob + (link.mH @ link).real - _ROUNDING * (1 + bob)
        heard = self.direct[:, :1] - link.mH @ leak
        spent = self.incoming + heard.mH @ heard / schur
        margin = _ROUNDING * (energy(leak.flatten(1)) + norm(spent.flatten(1))[:, 0])[:, None, None]
        room = (excess - margin) * identity_like(spent) + leak.mH @ leak - spent
        last, room_info = torch.linalg.cholesky_ex(room)
        factored = (eve_info == 0) & (room_info == 0) & last.isfinite().flatten(1).all(1)
        return factored & (schur[:, 0, 0] > 0)

    def tighten(self, low: Tensor, high: Tensor) -> Tensor:
        """Lower the proven rate `high` towards the achieved rate `low`, by bisection."""
        better = self.proves(high).nonzero()[:, 0]
        certificate = Certificate(*(matrix[better] for matrix in self))
        if len(better) == 0:
            return high
        low, best = low[better], high[better]
        for _ in range(_BISECTIONS):
            middle = (low + best) / 2
            proven = certificate.proves(middle)
            low, best = low.where(proven, middle), middle.where(proven, best)
        return high.index_put((better,), best)
