"""Problem (6), or (14) for M > 1: the phases' subproblem while the beamformer is held fixed."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..common.tuning import FAINTEST_PATHS
from ..model.rate import energy
from .beamformer import Beam
from .channels import ScaledChannels
from .linalg import apply, nonzero, norm


class Subproblem(NamedTuple):
    """The Θ subproblem, with each receiver's total power ``f = 1 + |s|²`` scaled to 1.

    Row k hears ``signal_k + weight_k * paths_k @ (new theta - theta)``. The Wirtinger gradient
    of ``ln(f_B / f_E)`` is ``scale * (bob - eve)``, where `scale` keeps `bob` and `eve` near 1.
    """

    paths: Tensor  # the paper's α, as rows R * (G w): (..., 1 + M, L)
    weight: Tensor  # (..., 1 + M), double precision
    signal: Tensor  # (..., 1 + M), double precision
    floor: Tensor  # the noise's share 1 / f of Bob's and of Eve's power, (..., 2), double
    bob: Tensor  # (..., L)
    eve: Tensor  # (..., L)
    scale: Tensor  # (..., 1), double precision, without gradient
    illuminated: Tensor  # (..., 1): False if the beam misses the surface, and `paths` is noise


def element_paths(channels: ScaledChannels, beam: Beam) -> Tensor:
    """Return what each element passes to each receiving antenna, ``(..., 1 + M, L)``.

    These are the paths a, divided by `channels.gain`.
    """
    arriving = apply(channels.incoming, beam.direction.to(channels.incoming.dtype))
    return channels.outgoing * arriving[..., None, :]


def receiver_powers(signal: Tensor) -> Tensor:
    """Return Bob's and Eve's signal powers, ``(..., 2)``, from the signals ``(..., 1 + M)``."""
    if signal.shape[-1] == 2:
        return (signal * signal.conj()).real
    return torch.stack([energy(signal[..., :1]), energy(signal[..., 1:])], -1)


def per_row(pair: Tensor, rows: int) -> Tensor:
    """Expand Bob's and Eve's values, ``(..., 2)``, to one for each antenna, ``(..., rows)``."""
    if rows == 2:
        return pair
    return torch.cat([pair[..., :1], pair[..., 1:].expand(*pair.shape[:-1], rows - 1)], -1)


def phase_subproblem(channels: ScaledChannels, beam: Beam) -> Subproblem:
    paths = element_paths(channels, beam)
    floor = (1 + receiver_powers(beam.signal)).reciprocal()
    shrink = per_row(floor.sqrt(), paths.shape[-2])
    weight, signal = channels.gain * shrink, beam.signal * shrink
    with torch.no_grad():
        lengths = norm(paths)[..., 0]
        illuminated = lengths.amax(-1, keepdim=True) > FAINTEST_PATHS
        path_gain = weight * lengths
        scale = nonzero((path_gain * (path_gain + signal.abs())).sum(-1, keepdim=True))
    # One product gives both sums: its first row takes Bob's path alone, and its second Eve's.
    factors = (signal * (weight / scale)).to(paths.dtype).conj()
    bob_only = nn.functional.pad(factors[..., :1], (0, paths.shape[-2] - 1))
    bob, eve = (torch.stack([bob_only, factors - bob_only], -2) @ paths).conj_physical().unbind(-2)
    return Subproblem(
        paths=paths,
        weight=weight,
        signal=signal,
        floor=floor,
        bob=bob,
        eve=eve,
        scale=scale,
        illuminated=illuminated,
    )
