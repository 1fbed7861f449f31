"""The spectral start: phases that add up Bob's paths, ignoring Eve."""

import torch
from torch import Tensor

from ..common.tuning import ALIGNMENT_ROUNDS
from ..layers.channels import ScaledChannels
from ..layers.linalg import apply, inner, nonzero, norm, normalise, to_unit_modulus
from ..layers.spectrum import probe_like, top_eigenvector


def spectral_phases(channels: ScaledChannels, rank: int = 0, row: int = 0) -> Tensor:
    """Return phases that bring Bob's paths into phase, for a beam that is matched to them.

    It aligns the paths ``a_i`` for a beam, matches the beam to their sum, and repeats. The first
    beam is the top eigenvector of ``Σ a_iᴴ a_i / |a_i|``; `rank` takes a later one. `row` picks
    among several antennas or users.
    """
    dtype = channels.incoming.dtype
    paths = channels.outgoing[..., row, :, None] * channels.incoming
    direct = channels.direct[..., row, :]
    reflected = paths.mH @ (paths / nonzero(norm(paths)))
    matrix = channels.gain[..., None] * reflected + _outer(direct.conj(), normalise(direct))
    matrix = (matrix + matrix.mH) / 2
    probe = probe_like(direct)
    beam = top_eigenvector(matrix, probe, rounds=3)
    for _ in range(rank):
        matrix = matrix - inner(beam, apply(matrix, beam))[..., None] * _outer(beam, beam.conj())
        beam = top_eigenvector(matrix, probe, rounds=3)

    def align(beam: Tensor) -> Tensor:
        reference = to_unit_modulus((direct * beam).sum(-1, keepdim=True)).to(dtype)
        return to_unit_modulus(apply(paths, beam.to(dtype)).conj() * reference)

    theta = align(beam)
    for _ in range(ALIGNMENT_ROUNDS - 1):
        total = torch.addcmul(direct, channels.gain, apply(paths.mT, theta))
        theta = align(normalise(total).conj())
    return theta


def _outer(column: Tensor, row: Tensor) -> Tensor:
    return column[..., :, None] * row[..., None, :]
