"""The W step, line 3 of Algorithm 1: the best beamformer for given phases."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..common.tuning import VANISHING_BEAM
from ..model.problem import Problem
from ..model.rate import energy, rate_of_snrs, warn_of_angles
from .channels import ScaledChannels
from .linalg import (
    apply,
    identity_like,
    inner,
    nonzero,
    norm,
    normalise,
    to_unit_modulus,
    whitening,
)
from .spectrum import probe_like, top_eigenvector, trace

_SQUARING_ROUNDS = {torch.complex64: 3, torch.complex128: 5}


class Beam(NamedTuple):
    """What the W step finds, in double precision."""

    direction: Tensor  # the unit beamformer, (..., N)
    signal: Tensor  # what Bob and each of Eve's antennas hear over unit noise, (..., 1 + M)
    objective: Tensor  # the signed rate in bit/s/Hz, (...)


class BeamformerLayer(nn.Module):
    r"""The paper's W step, equations (4) and (13): the best beamformer for given phases.

    .. math:: \max_{\|w\| = 1} \frac{1 + P |h_B w|^2}{1 + P \|H_E w\|^2}

    Here P is the power, and the two channels are the `effective_channels`. The answer is a top
    generalised eigenvector. It is returned even where its rate is negative, since later phases
    often make that positive.

    Example:
        >>> problem = irs.Scenario().sample(8, seed=0)
        >>> irs.BeamformerLayer()(problem, torch.ones(32) + 0j).direction.shape
        torch.Size([8, 4])
    """

    def forward(self, problem: Problem | ScaledChannels, theta: Tensor) -> Beam:
        """The best beam for the phasors `theta`, ``(..., L)``: three tensors in double precision.

        `direction` is the unit beamformer, ``(..., N)``. `signal` is what Bob and each of Eve's
        antennas hear over unit noise, ``(..., 1 + M)``. `objective` is the signed rate in bit/s/Hz.
        """
        warn_of_angles("theta", theta)
        return best_beam(ScaledChannels.of(problem).effective(theta), theta.dtype)


def best_beam(effective: Tensor, precision: torch.dtype) -> Beam:
    """Return the best beam for the channel H, ``(..., 1 + M, N)``: the W step.

    It is accurate enough for data in `precision`.
    """
    rows, antennas = effective.shape[-2:]
    rounds = _SQUARING_ROUNDS.get(precision, max(_SQUARING_ROUNDS.values()))
    if antennas == 1:
        direction = to_unit_modulus(effective[..., 0, :].conj())
    elif rows == 2:
        direction = _against_one_antenna(effective[..., 0, :], effective[..., 1, :])
    elif antennas > max(8, 2 * rows):
        direction = _within_row_space(effective, rounds)
    else:
        direction = _against_many_antennas(effective, rounds)
    signal = apply(effective, direction)
    return Beam(direction, signal, rate_of_snrs(energy(signal[..., :1]), energy(signal[..., 1:])))


def _against_one_antenna(bob: Tensor, eve: Tensor) -> Tensor:
    """Return the best unit beam against an Eve of one antenna, in closed form.

    It keeps the part of Bob's channel that Eve cannot hear, and a share of the rest. With
    ``det = |b|²|e|² - |b eᴴ|²``, the eigenvalue ``1 + ν`` is the larger root of
    ``(1 + |e|²) ν² - (|b|² - |e|² + det) ν - det``.
    """
    bob_norm, eve_norm = norm(bob), norm(eve)
    axis = eve / nonzero(eve_norm)
    received = inner(axis, bob) * axis
    hidden = bob - received
    eve_energy = eve_norm.square()
    area = eve_norm * norm(hidden)
    leading = 1 + eve_energy
    half_linear = (bob_norm.square() - eve_energy + area.square()) / 2
    # The modulus is a hypot whose gradient at the origin is zero.
    excess = (half_linear + torch.complex(half_linear, leading.sqrt() * area).abs()) / leading
    steer = torch.addcmul(
        hidden, excess / nonzero(torch.addcmul(eve_energy, excess, leading)), received
    )
    # Where Eve hears all that Bob does, the best beam is any that she does not hear.
    probe = probe_like(bob)
    silent = probe - inner(axis, probe) * axis
    steer = steer.where(norm(steer) > VANISHING_BEAM * bob_norm, silent)
    return (steer / norm(steer)).conj().resolve_conj()


def _against_many_antennas(effective: Tensor, rounds: int) -> Tensor:
    """Return the best unit beam, as a top eigenvector after whitening by ``C = I + Eᴴ E``.

    ``C / (1 + tr Eᴴ E)`` is taken off the numerator. That keeps it semidefinite and removes the
    identity, which at low SNR would hide the gap between the eigenvalues.
    """
    bob, eve = effective[..., :1, :], effective[..., 1:, :]
    leak = eve.mH @ eve
    total = trace(leak)[..., None]
    identity = identity_like(leak)
    # Past 140 dB, rounding in `leak` outweighs the identity; the margin keeps C definite.
    whiten = whitening(torch.addcmul(leak, 1 + 1e-15 * total, identity))
    numerator = bob.mH @ bob + (total * identity - leak) / (1 + total)
    hint = (whiten @ bob.mH)[..., 0]
    vector = top_eigenvector(whiten @ numerator @ whiten.mH, hint, rounds)
    return normalise(apply(whiten.mH, vector))


def _within_row_space(effective: Tensor, rounds: int) -> Tensor:
    """Return the best unit beam for large N, by solving within the row space of H.

    Householder reflections confine H to its first 1 + M columns.
    """
    rows, antennas = effective.shape[-2:]
    mirrors = []
    for row in range(rows):
        head, tail = effective[..., row, row : row + 1], effective[..., row, row + 1 :]
        remainder = norm(effective[..., row, row:])
        pivot = head + to_unit_modulus(head) * remainder
        mirror = normalise(nn.functional.pad(torch.cat([pivot, tail], -1), (row, 0))).conj()
        # A row that repeats earlier ones leaves rounding noise, whose direction has no derivative.
        mirror = mirror.where(remainder > 1e-6 * norm(effective[..., row, :]), mirror.detach())
        effective = (
            effective - 2 * apply(effective, mirror)[..., None] * mirror[..., None, :].conj()
        )
        mirrors.append(mirror)
    direction = _against_many_antennas(effective[..., :rows], rounds)
    direction = nn.functional.pad(direction, (0, antennas - rows))
    for mirror in reversed(mirrors):
        direction = direction - 2 * inner(mirror, direction) * mirror
    return direction
