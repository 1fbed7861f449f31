"""Where the precoder and the artificial noise begin. No column is zero, since it would stay so."""

import torch
from torch import Tensor

from ...common.random_numbers import normal_draws
from ...kernels.cpu.joint.tuning import BEAM_ROUNDS, NOISE_SHARE
from ...layers.linalg import identity_like, inner, inverse_definite, normalise
from .objective import Shape


def first_beams(effective: Tensor, shape: Shape, artificial_noise: bool) -> Tensor:
    """Regularised zero forcing that also avoids the Eves, and noise where the users hear little.

    A user's streams lie roughly along the top eigenvectors of their channel over all the others'.
    """
    own = effective[:, : shape.users * shape.bob_antennas].unflatten(1, (shape.users, -1))
    eves = effective[:, shape.users * shape.bob_antennas :]
    heard = own.mH @ own
    # Summed for each user afresh: a difference from the total would drown the weak ones.
    others = 1 - torch.eye(shape.users, dtype=heard.dtype, device=heard.device)
    unwanted = (others @ heard.flatten(2)).view_as(heard) + (eves.mH @ eves)[:, None]
    pencil = _inverse(unwanted / shape.users) @ heard
    probe = stream_probes(effective.shape[-1], shape.streams).to(effective.device)
    streams = probe
    for _ in range(BEAM_ROUNDS):
        rows: list[Tensor] = []
        for row in (normalise(streams @ pencil.mT) + 1e-9 * probe).unbind(2):
            for earlier in rows:
                row = row - inner(earlier, row) * earlier
            rows.append(normalise(row))
        streams = torch.stack(rows, 2)
    precoder = streams.flatten(1, 2).mT * (shape.users * shape.streams) ** -0.5
    if not artificial_noise:
        return precoder
    noise = _inverse(heard.sum(1))
    noise = normalise(noise.flatten(1)).view_as(noise)
    return torch.cat([precoder * (1 - NOISE_SHARE) ** 0.5, noise * NOISE_SHARE**0.5], -1)


def stream_probes(antennas: int, streams: int) -> Tensor:
    """Fixed rows that are orthogonal to nothing, ``(streams, N)``."""
    return normal_draws(0, 0, 0, 1, (antennas, streams))[0].mT


def _inverse(gram: Tensor) -> Tensor:
    """``(I + gram)⁻¹``."""
    return inverse_definite(gram + identity_like(gram) * (1 + 1e-14 * gram))
