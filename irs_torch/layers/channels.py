"""The working form of a problem: unit power, unit noise, and nothing near underflow."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.batches import mask_invalid
from ..model.problem import Problem, check_single_user
from .linalg import as_pairs, nonzero, norm


class ScaledChannels(NamedTuple):
    """``H(theta) = gain * outgoing @ diag(theta) @ incoming + direct``, Bob's row first.

    For a unit beamformer, ``|H w|²`` is the SNR at each antenna. The two arrays that grow with
    L keep the problem's precision and peak at 1. The small ones are in double precision.
    """

    incoming: Tensor  # (..., L, N)
    outgoing: Tensor  # (..., 1 + M, L)
    direct: Tensor  # (..., 1 + M, N)
    gain: Tensor  # (..., 1)

    @staticmethod
    def of(source: Problem | ScaledChannels) -> ScaledChannels:
        """Return the working form on the paper's model, with invalid samples blanked."""
        if isinstance(source, ScaledChannels):
            return source
        check_single_user(source, "each of the paper's layers")
        return scale(mask_invalid(source)[0])

    def effective(self, theta: Tensor) -> Tensor:
        """Return ``H(theta)``, ``(..., 1 + M, N)``, in double precision."""
        return torch.addcmul(self.direct, self.gain[..., None], self._by_the_surface(theta))

    def reflected(self, theta: Tensor) -> Tensor:
        """Return ``H(theta)`` without the direct paths, which is linear in `theta`."""
        return self.gain[..., None] * self._by_the_surface(theta)

    def _by_the_surface(self, theta: Tensor) -> Tensor:
        return (self.outgoing * theta[..., None, :]) @ self.incoming

    def phasor_gradient(self, theta: Tensor, grad_effective: Tensor) -> Tensor:
        """Return the gradient in each phasor times its conjugate, from a gradient in H.

        It is in double precision, and its imaginary part is the gradient in the angle.
        """
        # Scaled to suit single precision, however weak the channels are.
        size = nonzero(norm(grad_effective.detach().flatten(-2)))
        scaled = (grad_effective / size[..., None]).to(self.incoming.dtype)
        local = ((scaled @ self.incoming.mH) * self.outgoing.conj()).sum(-2) * theta.conj()
        return local * (self.gain * size)


def scale(masked: Problem) -> ScaledChannels:
    """Return the working form of a problem that has been through `mask_invalid`."""
    power = masked.power.double()
    bob = (power / masked.noise_bob).sqrt()[..., None, None]
    eve = (power / masked.noise_eve).sqrt()[..., None, None]
    # The peaks cancel between `gain` and the arrays, so they need no gradient.
    incoming_peak = nonzero(_peak(masked.h_ai))
    outgoing_peak = nonzero(
        torch.maximum(bob.detach() * _peak(masked.h_ib), eve.detach() * _peak(masked.h_ie))
    )
    real = masked.power.dtype
    outgoing = [
        masked.h_ib * (bob / outgoing_peak).to(real),
        masked.h_ie * (eve / outgoing_peak).to(real),
    ]
    return ScaledChannels(
        incoming=masked.h_ai / incoming_peak,
        outgoing=torch.cat(outgoing, -2),
        direct=torch.cat([masked.h_ab * bob, masked.h_ae * eve], -2),
        gain=(incoming_peak * outgoing_peak)[..., 0],
    )


def _peak(link: Tensor) -> Tensor:
    """Return the largest real or imaginary part in each sample's link, ``(..., 1, 1)``."""
    return as_pairs(link.detach()).abs().amax((-3, -2, -1))[..., None, None]


def path_amplitudes(channels: ScaledChannels) -> tuple[Tensor, Tensor]:
    """Return the most that Bob can hear directly and by the surface, over unit noise."""
    paths = channels.outgoing[..., 0, :].abs() * norm(channels.incoming)[..., 0]
    return norm(channels.direct[..., 0, :])[..., 0], channels.gain[..., 0] * paths.sum(-1)
