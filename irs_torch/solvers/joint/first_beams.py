"""Where the precoder and the artificial noise begin. No column is zero, since it would stay so."""

import torch
from torch import Tensor

from ...common.random_numbers import normal_draws
from ...layers.linalg import identity_like, inner, inverse_definite, normalise
from .objective import Shape

_ROUNDS = 3
_NOISE_SHARE = 0.3


def first_beams(effective: Tensor, shape: Shape, artificial_noise: bool) -> Tensor:
    """Streams along the pencil's top eigenvectors, roughly, and noise where Bob hears little."""
    bob, eve = effective[:, : shape.bob_antennas], effective[:, shape.bob_antennas :]
    heard, avoid_eve = bob.mH @ bob, _inverse(eve.mH @ eve)
    probe = normal_draws(0, 0, 0, 1, (effective.shape[-1], shape.streams))[0].mT.to(
        effective.device
    )
    streams = probe.expand(len(effective), -1, -1)
    for _ in range(_ROUNDS):
        images = normalise(streams @ (avoid_eve @ heard).mT) + 1e-9 * probe
        rows: list[Tensor] = []
        for row in images.unbind(1):
            for earlier in rows:
                row = row - inner(earlier, row) * earlier
            rows.append(normalise(row))
        streams = torch.stack(rows, 1)
    precoder = streams.mT * shape.streams**-0.5
    if not artificial_noise:
        return precoder
    noise = normalise(_inverse(heard).flatten(1)).view_as(heard)
    return torch.cat([precoder * (1 - _NOISE_SHARE) ** 0.5, noise * _NOISE_SHARE**0.5], -1)


def _inverse(gram: Tensor) -> Tensor:
    """``(I + gram)⁻¹``."""
    return inverse_definite(gram + identity_like(gram) * (1 + 1e-14 * gram))
