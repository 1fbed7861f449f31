"""The Lagrangian certificate that a rate cannot be exceeded. docs/bound.md has the proof."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...layers.linalg import identity_like, norm
from ...model.rate import energy
from .difference import Difference

_BISECTIONS = 22
_ROUNDING = 1e-13


class Certificate(NamedTuple):
    """The small matrices that decide whether fixed multipliers Y prove a bound on the rate.

    Up to M elements may have a negative multiplier. Their z stays a variable, after those of w.
    Bob's row of R and D is the remainder of a `Difference`.
    """

    incoming: Tensor  # Gᴴ Y G, then -Y of those elements
    outgoing: Tensor  # R Y⁻¹ Rᴴ, over the others
    direct: Tensor  # D, then R of those elements
    powered: Tensor  # 1 for the variables of w
    unused: Tensor  # 1 for the places that no element takes
    size: Tensor  # of the terms of Gᴴ Y G, which may cancel
    mix: Tensor

    @staticmethod
    def of(difference: Difference, multipliers: Tensor, inflation: float) -> "Certificate":
        """Return the certificate for the multipliers, each raised by `inflation` times its size."""
        channels = difference.channels
        incoming, outgoing = channels.incoming, channels.outgoing * channels.gain[..., None]
        (rows, elements), antennas = outgoing.shape[1:], incoming.shape[2]
        multipliers = multipliers + inflation * multipliers.abs()
        least, places = multipliers.topk(min(rows - 1, elements), largest=False)
        negative = least < 0
        multipliers = multipliers.abs().scatter(1, places, least)
        inverses = multipliers.reciprocal().where(~(multipliers < 0), 0)
        columns = outgoing.take_along_dim(places[:, None], 2).where(negative[:, None], 0)
        arriving = pad(incoming.mH @ (incoming * multipliers[..., None]), (0, least.shape[1]) * 2)
        return Certificate(
            incoming=arriving - pad(least.clamp_max(0), (antennas, 0)).diag_embed(),
            outgoing=(outgoing * inverses[:, None]) @ outgoing.mH,
            direct=torch.cat([channels.direct, columns], 2),
            powered=pad(torch.zeros_like(least), (antennas, 0), value=1)[..., None],
            unused=pad((~negative).to(least.dtype), (antennas, 0))[..., None],
            size=(multipliers.clamp_max(0).abs() * energy(incoming)).sum(1),
            mix=difference.mix,
        )

    def proves(self, rate: Tensor) -> Tensor:
        """Return where it proves that no ``(w, theta)`` exceeds `rate`.

        A factorisation that fails counts as no proof.
        """
        excess = torch.expm1(rate * math.log(2))[:, None, None]
        eve = self.outgoing[:, 1:, 1:]
        eve = eve + identity_like(eve) / (1 + excess)
        factor, eve_info = torch.linalg.cholesky_ex(eve)
        cross = self.outgoing[:, 1:, :1] - self.mix.mH / (1 + excess)
        whitened = torch.linalg.solve_triangular(
            factor, torch.cat([cross, self.direct[:, 1:]], -1), upper=False
        )
        link, leak = whitened[..., :1], whitened[..., 1:]
        # Each margin takes the side against the proof, by more than rounding can move its term.
        bob = self.outgoing[:, :1, :1].real + energy(self.mix)[..., None] / (1 + excess)
        schur = 1 - bob + (link.mH @ link).real - _ROUNDING * (1 + bob)
        received = self.direct[:, :1] - link.mH @ leak
        spent = self.incoming + received.mH @ received / schur
        size = energy(leak.flatten(1)) + norm(spent.flatten(1))[:, 0] + 2 * self.size
        margin = _ROUNDING * size[:, None, None]
        diagonal = excess * self.powered - margin * (1 - self.unused) + self.unused
        room = diagonal * identity_like(spent) + leak.mH @ leak - spent
        last, room_info = torch.linalg.cholesky_ex(room)
        factored = (eve_info == 0) & (room_info == 0) & last.isfinite().flatten(1).all(1)
        return factored & (schur[:, 0, 0] > 0)

    def tighten(self, low: Tensor, high: Tensor) -> Tensor:
        """Return the bound `high`, lowered by bisection towards the achieved rate `low`.

        It stays as it is where this certificate cannot prove even `high`.
        """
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
