"""The W step for several users: beams that follow the channels, and the gradient through them.

Column j of the beams lies along ``(I + Hᴴ Λ H)⁻¹ Hᴴ c_j``. With the identity for the mix C, this is
the form that optimal beams have for users of one antenna and no Eve (Björnson, Bengtsson and
Ottersten, 2014). A full C reaches every beam that anyone receives.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import nonzero, solve_definite, with_margin


class Beams(NamedTuple):
    """The beams and what they were formed from, in double precision and with the batch first."""

    effective: Tensor  # H, (rows, N)
    row_weights: Tensor  # the diagonal of Λ, (rows, 1)
    basis: Tensor  # (I + Hᴴ Λ H)⁻¹ Hᴴ, (N, rows)
    mix: Tensor  # C, (rows, columns)
    scales: Tensor  # what gives each column a norm of 1, (1, columns)
    directions: Tensor  # (N, columns)
    amplitudes: Tensor  # (1, columns)
    unit_signal: Tensor  # H times the directions, (rows, columns)

    @property
    def sent(self) -> Tensor:
        return self.directions * self.amplitudes

    @property
    def signal(self) -> Tensor:
        return self.unit_signal * self.amplitudes


class BeamGradient(NamedTuple):
    """Gradients in the fields of `Beams`, of their shapes. A complex one is twice Wirtinger's."""

    grad_effective: Tensor
    grad_log_weights: Tensor
    grad_scaled_mix: Tensor  # of the mix times the scales
    grad_amplitudes: Tensor


def beam_basis(effective: Tensor, row_weights: Tensor) -> Tensor:
    """Return ``(I + Hᴴ Λ H)⁻¹ Hᴴ``, from the smaller and better conditioned of two systems."""
    rows, antennas = effective.shape[-2:]
    adjoint = effective.mH
    if rows >= antennas:
        return solve_definite(with_margin(adjoint @ (row_weights * effective)), adjoint)
    root = row_weights.sqrt()
    weighted = root * effective
    return (solve_definite(with_margin(weighted @ weighted.mH), weighted) / root).mH


def form_beams(effective: Tensor, row_weights: Tensor, mix: Tensor, amplitudes: Tensor) -> Beams:
    """Return the beams along the basis times `mix`. A column that no one would receive is zero."""
    basis = beam_basis(effective, row_weights)
    unscaled = basis @ mix
    scales = nonzero((unscaled * unscaled.conj()).real.sum(-2, keepdim=True)).rsqrt()
    directions = unscaled * scales
    return Beams(
        effective=effective,
        row_weights=row_weights,
        basis=basis,
        mix=mix,
        scales=scales,
        directions=directions,
        amplitudes=amplitudes,
        unit_signal=effective @ directions,
    )


def beam_gradient(beams: Beams, grad_signal: Tensor) -> BeamGradient:
    """Return the gradients in the inputs of `form_beams`, from that in its signal.

    The chain rule is written out so that inference needs no tape.
    """
    effective, weights, basis = beams.effective, beams.row_weights, beams.basis
    received = beams.unit_signal.conj()
    grad_amplitudes = (received * grad_signal).real.sum(-2, keepdim=True)
    tangent = torch.addcmul(effective.mH @ grad_signal, beams.directions, grad_amplitudes, value=-1)
    grad_directions = tangent * beams.amplitudes
    grad_scaled_mix = basis.mH @ grad_directions
    # The inverse of I + Hᴴ Λ H, applied by the Woodbury identity.
    solved = grad_directions - basis @ (weights * (effective @ grad_directions))
    weighted = weights * grad_scaled_mix
    grad_unit_signal = grad_signal * beams.amplitudes - weighted
    residual = beams.mix * beams.scales - weights * beams.unit_signal
    return BeamGradient(
        grad_effective=grad_unit_signal @ beams.directions.mH + residual @ solved.mH,
        grad_log_weights=-(weighted * received).real.sum(-1, keepdim=True),
        grad_scaled_mix=grad_scaled_mix,
        grad_amplitudes=grad_amplitudes,
    )
