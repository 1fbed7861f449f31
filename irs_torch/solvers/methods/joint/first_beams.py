"""Where the precoder and the artificial noise begin. No column is zero, since it would stay so."""

import torch
from torch import Tensor

from ....common.joint_tuning import BEAM_ROUNDS, NOISE_SHARE
from ....common.random_numbers import normal_draws
from ....layers.linalg import identity_like, inner, inverse_definite, normalise
from ....model.joint_sizes import JointSizes


def first_beams(effective: Tensor, sizes: JointSizes, artificial_noise: bool) -> Tensor:
    """Regularised zero forcing that also avoids the Eves, and noise where the users hear little.

    A user's streams lie roughly along the top eigenvectors of their channel over all the others'.
    """
    own = effective[:, : sizes.users * sizes.bob_antennas].unflatten(1, (sizes.users, -1))
    eves = effective[:, sizes.users * sizes.bob_antennas :]
    received = own.mH @ own
    # Summed for each user afresh: a difference from the total would round the weak ones away.
    others = 1 - torch.eye(sizes.users, dtype=received.dtype, device=received.device)
    unwanted = (others @ received.flatten(2)).view_as(received) + (eves.mH @ eves)[:, None]
    pencil = _inverse(unwanted / sizes.users) @ received
    probe = stream_probes(effective.shape[-1], sizes.streams).to(effective.device)
    streams = probe
    for _ in range(BEAM_ROUNDS):
        rows: list[Tensor] = []
        for row in (normalise(streams @ pencil.mT) + 1e-9 * probe).unbind(2):
            for earlier in rows:
                row = row - inner(earlier, row) * earlier
            rows.append(normalise(row))
        streams = torch.stack(rows, 2)
    precoder = streams.flatten(1, 2).mT * (sizes.users * sizes.streams) ** -0.5
    if not artificial_noise:
        return precoder
    noise = _inverse(received.sum(1))
    noise = normalise(noise.flatten(1)).view_as(noise)
    return torch.cat([precoder * (1 - NOISE_SHARE) ** 0.5, noise * NOISE_SHARE**0.5], -1)


def stream_probes(antennas: int, streams: int) -> Tensor:
    """Fixed rows that are orthogonal to nothing, ``(streams, N)``."""
    return normal_draws(0, 0, 0, 1, (antennas, streams))[0].mT


def _inverse(gram: Tensor) -> Tensor:
    """``(I + gram)⁻¹``."""
    return inverse_definite(gram + identity_like(gram) * (1 + 1e-14 * gram))
