"""A rate that no beamformer and phases can exceed. The proof is in docs/solvers.md."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..layers.beamformer import BeamformerLayer
from ..layers.channels import Channels, scale
from ..layers.guards import identity_like, norm
from ..problem import Problem, check_problem, flat_chunks, screen
from ..rate import energy
from .chunking import chunk_size
from .relaxation import prices_at, relaxed_prices
from .solve import solve

_BISECTIONS = 22
# At the best prices a condition of the proof can hold with equality, so larger ones are tried too.
_MARKUPS = (1e-5, 1e-3, 1e-2, 1e-1, 1.0)
_ROUNDING = 1e-13


def upper_bound(problem: Problem) -> Tensor:
    """Per sample, a proven ceiling on the secrecy rate in bit/s/Hz, shaped ``(...)``.

    An optimiser only proposes prices for a Lagrangian certificate, which is then checked in
    double precision; poor prices give a loose bound, never a wrong one. Invalid samples give NaN.
    """
    check_problem(problem)
    real = problem.power.dtype
    with torch.inference_mode():
        chunks = flat_chunks(problem, max(1, chunk_size(problem) // 6))
        bound = torch.cat([_bound_flat(chunk.to(torch.complex128)) for _, chunk in chunks])
    # Stored phasors and beams miss their constraints by rounding, and may gain as much.
    slack = 8 * torch.finfo(real).eps * (bound + bound.clamp_max(1))
    return (bound + slack).to(real).reshape(problem.batch_shape)


class _Certificate(NamedTuple):
    """What is left of the channels once the elements are priced: small matrices only."""

    cost: Tensor  # Gᴴ Y G
    reach: Tensor  # R Y⁻¹ Rᴴ
    direct: Tensor  # D

    @staticmethod
    def of(channels: Channels, prices: Tensor) -> "_Certificate":
        incoming, outgoing = channels.incoming, channels.outgoing * channels.gain[..., None]
        cost = incoming.mH @ (incoming * prices[..., None])
        return _Certificate(cost, (outgoing / prices[:, None]) @ outgoing.mH, channels.direct)

    def proves(self, rate: Tensor) -> Tensor:
        """Whether no ``(w, theta)`` exceeds `rate`. Any failed factorisation says no."""
        excess = torch.expm1(rate * math.log(2))[:, None, None]
        eve = self.reach[:, 1:, 1:]
        eve = eve + identity_like(eve) / (1 + excess)
        factor, eve_info = torch.linalg.cholesky_ex(eve)
        whitened = torch.linalg.solve_triangular(
            factor, torch.cat([self.reach[:, 1:, :1], self.direct[:, 1:]], -1), upper=False
        )
        link, leak = whitened[..., :1], whitened[..., 1:]
        # Each margin takes the side against the proof, by more than rounding can move its term.
        bob = self.reach[:, :1, :1].real
        schur = 1 - bob + (link.mH @ link).real - _ROUNDING * (1 + bob)
        heard = self.direct[:, :1] - link.mH @ leak
        spent = self.cost + heard.mH @ heard / schur
        margin = _ROUNDING * (energy(leak.flatten(1)) + norm(spent.flatten(1))[:, 0])[:, None, None]
        room = (excess - margin) * identity_like(spent) + leak.mH @ leak - spent
        last, room_info = torch.linalg.cholesky_ex(room)
        factored = (eve_info == 0) & (room_info == 0) & last.isfinite().flatten(1).all(1)
        return factored & (schur[:, 0, 0] > 0)

    def tighten(self, low: Tensor, high: Tensor) -> Tensor:
        """Lower the proven rate `high` towards the achieved rate `low`, by bisection."""
        better = self.proves(high).nonzero()[:, 0]
        certificate = _Certificate(*(matrix[better] for matrix in self))
        low, best = low[better], high[better]
        for _ in range(_BISECTIONS):
            middle = (low + best) / 2
            proven = certificate.proves(middle)
            low, best = low.where(proven, middle), middle.where(proven, best)
        return high.index_put((better,), best)


def _bound_flat(problem: Problem) -> Tensor:
    screened, valid = screen(problem)
    channels = scale(screened)
    # Bob's rate with every path in phase and no Eve is crude, but needs no certificate.
    bound = torch.add(*path_amplitudes(channels)).square().log1p() / math.log(2)
    # Not the fused kernel: compiling it would take longer than a thousand bounds.
    solution = solve(screened, "quasi-newton", backend="torch", tol=1e-8, max_iterations=80)
    beam = BeamformerLayer()(channels, solution.theta).direction
    sent = solution.theta[..., None] * (channels.incoming @ beam[..., None])
    for prices in (
        prices_at(channels, beam[..., None], sent),
        relaxed_prices(channels, beam, solution.theta),
    ):
        certificate = _Certificate.of(channels, prices)
        for markup in _MARKUPS:
            dearer = certificate._replace(
                cost=certificate.cost * (1 + markup), reach=certificate.reach / (1 + markup)
            )
            bound = dearer.tighten(solution.rate, bound)
    return bound.where(valid, math.nan)


def path_amplitudes(channels: Channels) -> tuple[Tensor, Tensor]:
    """The most that Bob can hear directly and by the surface, over unit noise."""
    paths = channels.outgoing[..., 0, :].abs() * norm(channels.incoming)[..., 0]
    return norm(channels.direct[..., 0, :])[..., 0], channels.gain[..., 0] * paths.sum(-1)
