"""Channels with the structure that Rayleigh fading lacks, for the tests and the benchmarks."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..model.problem import Problem

_WIDEST_ANGLE = math.radians(75)  # from an array's broadside


@dataclass(frozen=True)
class ChannelKind:
    """A family of random channels: linear arrays, a line of sight at random angles, and scattering.

    Levels are in dB.
    """

    users: int = 1
    eves: int = 1
    antennas: int = 4
    elements: int = 32
    eve_antennas: int = 1
    fairness: str = "sum"
    snr: float = 20  # roughly that of a lone user, with the surface aligned
    direct: float = -10  # the direct paths, over the reflected ones; minus infinity blocks them
    eve: float = 0  # the Eves, over the users
    near_far: float = 6  # each path to a receiver is up to this much stronger or weaker
    sight_in: float = 0  # the share of the power into the surface that has a line of sight
    sight_out: float = 0  # the same of the links to the receivers
    real: bool = False  # whether the links lose their imaginary parts

    def sample(self, count: int, seed: int, dtype: torch.dtype = torch.complex64) -> Problem:
        generator = torch.Generator().manual_seed(seed)

        def between(limit: float, rows: int) -> Tensor:
            shares = torch.rand(count, rows, 1, generator=generator, dtype=torch.float64)
            return limit * (2 * shares - 1)

        def plane_waves(rows: int, size: int) -> Tensor:
            slopes = math.pi * between(_WIDEST_ANGLE, rows).sin()
            return torch.exp(1j * (slopes * torch.arange(size) + between(math.pi, rows)))

        def scattered(waves: Tensor, sight: float) -> Tensor:
            rest = torch.randn(waves.shape, generator=generator, dtype=waves.dtype)
            link = math.sqrt(sight) * waves + math.sqrt(1 - sight) * rest
            return math.sqrt(2) * link.real + 0j if self.real else link

        def to_receivers(receivers: int, antennas: int, size: int, level: float) -> Tensor:
            levels = (level + between(self.near_far, receivers)).repeat_interleave(antennas, 1)
            waves = plane_waves(receivers * antennas, size)
            return 10 ** (levels / 20) * scattered(waves, self.sight_out)

        arriving, leaving = plane_waves(1, self.elements), plane_waves(1, self.antennas)
        h_ai = scattered(arriving.mT * leaving, self.sight_in) / self.elements
        h_ib, h_ie, h_ab, h_ae = (
            to_receivers(receivers, antennas, size, self.snr + path + louder)
            for size, path in ((self.elements, 0), (self.antennas, self.direct))
            for receivers, antennas, louder in (
                (self.users, 1, 0),
                (self.eves, self.eve_antennas, self.eve),
            )
        )
        problem = Problem(
            h_ai,
            h_ib,
            h_ie,
            h_ab,
            h_ae,
            1.0,
            1.0,
            users=self.users,
            eves=self.eves,
            fairness=self.fairness,
        )
        return problem.to(dtype)


_SIGHT = ChannelKind(sight_in=1, sight_out=1, direct=-math.inf)
_RICIAN = replace(_SIGHT, sight_in=0.9, sight_out=0.9)

ONE_USER = {
    "Rayleigh": ChannelKind(),
    "line of sight": replace(_SIGHT, eve=6),
    "line of sight, loud Eve": replace(_SIGHT, eve=20),
    "line of sight, weak direct paths": replace(_SIGHT, eve=20, direct=-30),
    "keyhole, M=2": replace(_SIGHT, sight_out=0, eve=10, eve_antennas=2),
    "Rician, 40 dB": replace(_RICIAN, eve=10, snr=40),
    "60 dB, M=4": ChannelKind(snr=60, eve_antennas=4),
    "-40 dB": ChannelKind(snr=-40),
    "real": ChannelKind(real=True),
    "real, M=4": ChannelKind(real=True, eve_antennas=4),
}
SEVERAL_USERS = {
    "3 users": ChannelKind(users=3),
    "3 users, line of sight": replace(_SIGHT, users=3, sight_out=0.9),
    "3 users, line of sight, 50 dB": ChannelKind(users=3, sight_in=1, direct=-15, snr=50),
    "4 users, Rician": replace(_RICIAN, users=4, direct=-20, snr=30),
    "4 users, near and far": ChannelKind(users=4, near_far=25),
    "8 users": ChannelKind(users=8, snr=25),
    "2 users, 2 Eves, L=2": ChannelKind(users=2, eves=2, elements=2, direct=5, snr=35),
    "4 loud Eves": ChannelKind(eves=4, eve=10, snr=25),
    "2 users, line of sight, 2 very loud Eves": replace(_SIGHT, users=2, eves=2, eve=40),
    "3 users, real": ChannelKind(users=3, real=True, snr=25),
    "the least of 3, 50 dB": ChannelKind(users=3, fairness="min", sight_in=1, snr=50),
    "the least of 3, Rician": replace(_RICIAN, users=3, fairness="min"),
    "the least of 3, -40 dB": ChannelKind(users=3, fairness="min", snr=-40),
}
KINDS = ONE_USER | SEVERAL_USERS
