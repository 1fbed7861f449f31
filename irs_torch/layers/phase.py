"""The Θ step: the paper's semi-closed form for the phases under a given beamformer."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..problem import Problem, can_read
from ..tuning import INERTIA, LARGE_GAIN, ROOT_TOLERANCE
from .beamformer import Beam
from .channels import Channels
from .guards import apply, variation, wants_gradient
from .majoriser import Majoriser
from .pull import Pull, pull_on_phases, receiver_powers

# Evaluations of theta(t) in (single, double) precision. Only the CPU can stop early for free;
# other devices make them all, so they get no more than all but the hardest channels need.
_TRIALS_ON_CPU, _TRIALS_ELSEWHERE = (14, 24), (7, 12)


class PhaseLayer(nn.Module):
    """``theta(μ) = unit(λ(μ) theta + μ conj(a_B) s_B - Σ conj(a_E) s_E)`` at the root of ψ.

    a holds each element's path to each receiving antenna, s is what they hear, and λ(μ) is the
    top eigenvalue of the paper's Φ. The root solves ``f_E / f_B = μ`` at ``theta(μ)``. It is found
    without gradients, and its derivative comes from the implicit function theorem.
    """

    def forward(self, problem: Problem | Channels, theta: Tensor, beam: Beam) -> Tensor:
        pull = pull_on_phases(Channels.of(problem), beam)
        path = _Path(pull, theta)
        with torch.no_grad():
            trial, at_root = _search(path)
        if not wants_gradient(pull.bob, theta):
            return trial.theta
        return path.differentiable(trial, at_root).where(pull.lit, trial.theta)


class _Trial(NamedTuple):
    t: Tensor
    level: Tensor
    theta: Tensor
    ratio: Tensor


class _Path:
    """The curve ``theta(t)``, where t is μ over the current ``f_E / f_B``."""

    def __init__(self, pull: Pull, theta: Tensor) -> None:
        self.double = int(pull.bob.dtype == torch.complex128)
        self.majoriser = Majoriser(pull)
        self.start, self.bob = theta, pull.bob
        self.rest = torch.add(-pull.eve, theta, alpha=INERTIA[self.double])
        real = pull.bob.real.dtype
        self.paths, self.weight = pull.paths, pull.weight.to(pull.bob.dtype)
        self.signal, self.floor = pull.signal.to(pull.bob.dtype), pull.floor.to(real)

    def at(self, t: Tensor, level: Tensor) -> _Trial:
        theta = self._target(t, level).sgn()
        return _Trial(t, level, theta, self._listen(theta)[0])

    def differentiable(self, trial: _Trial, at_root: Tensor) -> Tensor:
        """``theta(t)`` again, with ``dt = d ratio / (1 - ∂ratio/∂t)`` attached."""
        level_variation, level_slope = self.majoriser.derivatives(trial.t)
        target = self._target(trial.t, trial.level + level_variation)
        theta = target.sgn()
        ratio, signal, powers = self._listen(theta)
        with torch.no_grad():
            velocity = 1j * theta * (torch.addcmul(self.bob, level_slope, self.start) / target).imag
            rise = 2 * (signal.conj() * self.weight * apply(self.paths, velocity)).real
            slope = (rise[..., 1:].sum(-1, keepdim=True) - ratio * rise[..., :1]) / powers[..., :1]
            response = (1 - slope).reciprocal().where(at_root & ((1 - slope).abs() > 1e-4), 0)
        return torch.addcmul(theta, velocity, response * variation(ratio))

    def _target(self, t: Tensor, level: Tensor) -> Tensor:
        return torch.addcmul(torch.addcmul(self.rest, t, self.bob), level, self.start)

    def _listen(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # Summing the change, not the paths afresh, keeps a deep null at Eve accurate.
        signal = torch.addcmul(self.signal, self.weight, apply(self.paths, theta - self.start))
        powers = self.floor + receiver_powers(signal)
        return powers[..., 1:] / powers[..., :1], signal, powers


def _search(path: _Path) -> tuple[_Trial, Tensor]:
    """Solve ``ratio(t) = t`` on (0, 1] by secant steps, bisecting when one leaves the bracket."""
    high = torch.ones_like(path.floor[..., :1])
    low = torch.zeros_like(high)
    first = trial = path.at(high, path.majoriser.value(high))
    miss = first.ratio - 1
    proposal = first.ratio.clamp_max(1)
    trials = _TRIALS_ON_CPU if high.device.type == "cpu" else _TRIALS_ELSEWHERE
    for remaining in reversed(range(trials[path.double] - 1)):
        gain = (1 - trial.t.minimum(trial.ratio)).clamp_max(LARGE_GAIN)
        settled = miss.abs() * gain <= ROOT_TOLERANCE[path.double] * trial.t
        if can_read(settled) and settled.all():
            break
        previous_t, previous_miss = trial.t, miss
        t = trial.t.where(settled, proposal)
        trial = path.at(t, trial.level.where(settled, path.majoriser.value(t, settled)))
        if remaining:
            miss = trial.ratio - trial.t
            below = miss > 0
            low, high = trial.t.where(below, low), high.where(below, trial.t)
            secant = torch.addcdiv(trial.t, miss * (previous_t - trial.t), miss - previous_miss)
            proposal = secant.where(secant.clamp(low, high) == secant, low.lerp(high, 0.5))
    # theta(1) never lowers the objective, so it stands in where the search went astray.
    at_root = trial.ratio <= first.ratio.clamp_min(1)
    if can_read(at_root) and at_root.all():
        return trial, at_root
    return _Trial(*(a.where(at_root, b) for a, b in zip(trial, first, strict=True))), at_root
