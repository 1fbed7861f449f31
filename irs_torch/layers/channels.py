"""The working form of a problem: unit power, unit noise, and nothing near underflow."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem, screen
from .guards import as_pairs, nonzero


class Channels(NamedTuple):
    """``H(theta) = gain * outgoing @ diag(theta) @ incoming + direct``, Bob's row first.

    For a unit beamformer, ``|H w|²`` is the SNR at each antenna. The two arrays that grow with
    L keep the problem's precision and peak at 1. The small ones are in double precision.
    """

    incoming: Tensor  # (..., L, N)
    outgoing: Tensor  # (..., 1 + M, L)
    direct: Tensor  # (..., 1 + M, N)
    gain: Tensor  # (..., 1)

    @staticmethod
    def of(source: Problem | Channels) -> Channels:
        """The working form, with invalid samples blanked."""
        return source if isinstance(source, Channels) else scale(screen(source)[0])

    def effective(self, theta: Tensor) -> Tensor:
        """``H(theta)``, ``(..., 1 + M, N)``, in double precision."""
        reflected = (self.outgoing * theta[..., None, :]) @ self.incoming
        return torch.addcmul(self.direct, self.gain[..., None], reflected)


def scale(screened: Problem) -> Channels:
    """The working form of a problem that has been through `screen`."""
    power = screened.power.double()
    bob = (power / screened.noise_bob).sqrt()[..., None, None]
    eve = (power / screened.noise_eve).sqrt()[..., None, None]
    # The peaks cancel between `gain` and the arrays, so they need no gradient.
    incoming_peak = nonzero(_peak(screened.h_ai))
    outgoing_peak = nonzero(
        torch.maximum(bob.detach() * _peak(screened.h_ib), eve.detach() * _peak(screened.h_ie))
    )
    real = screened.power.dtype
    outgoing = [
        screened.h_ib * (bob / outgoing_peak).to(real),
        screened.h_ie * (eve / outgoing_peak).to(real),
    ]
    return Channels(
        incoming=screened.h_ai / incoming_peak,
        outgoing=torch.cat(outgoing, -2),
        direct=torch.cat([screened.h_ab * bob, screened.h_ae * eve], -2),
        gain=(incoming_peak * outgoing_peak)[..., 0],
    )


def _peak(link: Tensor) -> Tensor:
    return as_pairs(link.detach()).abs().amax((-3, -2, -1))[..., None, None]
