"""The Θ step, lines 4 and 5 of Algorithm 1: the phases for a given beamformer."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..common.tuning import FLATTEST_CROSSING, INERTIA, LARGE_GAIN, ROOT_TOLERANCE
from ..model.fields import can_read
from ..model.problem import Problem
from ..model.rate import warn_of_angles
from .beamformer import Beam
from .channels import ScaledChannels
from .implicit import variation, wants_gradient
from .linalg import apply
from .majoriser import Majoriser
from .subproblem import Subproblem, phase_subproblem, receiver_powers

# Evaluations of theta(t) in (single, double) precision. Only the CPU can stop early for free;
# other devices make them all, so they get no more than all but the hardest channels need.
_TRIALS_ON_CPU, _TRIALS_ELSEWHERE = (14, 24), (7, 12)


class PhaseLayer(nn.Module):
    r"""The paper's Θ step, equation (11): better phases for a given beamformer.

    .. math:: \theta(\mu) = \operatorname{unit}(\lambda \theta + \mu a_B^H s_B - a_E^H s_E)

    Here a holds each element's path to each receiving antenna, and s is what those hear. λ is the
    top eigenvalue of Φ in (9), and unit scales each entry to modulus 1. The number μ is chosen so
    that, at θ(μ), Eve's signal plus noise is μ times Bob's. It is found without gradients, and its
    derivative comes from the implicit function theorem.

    Example:
        >>> problem, theta = irs.Scenario().sample(8, seed=0), torch.ones(32) + 0j
        >>> beam = irs.BeamformerLayer()(problem, theta)
        >>> better = irs.BeamformerLayer()(problem, irs.PhaseLayer()(problem, theta, beam))
        >>> bool((better.objective > beam.objective).all())
        True
    """

    def forward(self, problem: Problem | ScaledChannels, theta: Tensor, beam: Beam) -> Tensor:
        """The next phasors, ``(..., L)``. `beam` is what `BeamformerLayer` gave for `theta`."""
        warn_of_angles("theta", theta)
        subproblem = phase_subproblem(ScaledChannels.of(problem), beam)
        path = _Path(subproblem, theta)
        with torch.no_grad():
            trial, at_root = _search(path)
        if not wants_gradient(subproblem.bob, theta):
            return trial.theta
        # Where the beam misses the surface, the new phases only turn with the old ones.
        carried = torch.addcmul(trial.theta, trial.theta * theta.detach().conj(), variation(theta))
        return path.differentiable(trial, at_root).where(subproblem.illuminated, carried)


class _Trial(NamedTuple):
    """One point of the curve ``theta(t)``, with its ``f_E / f_B`` over the current one."""

    t: Tensor
    eigenvalue: Tensor
    theta: Tensor
    ratio: Tensor


class _Path:
    """The curve ``theta(t)``, where t is μ over the current ``f_E / f_B``."""

    def __init__(self, subproblem: Subproblem, theta: Tensor) -> None:
        self.double = int(subproblem.bob.dtype == torch.complex128)
        self.majoriser = Majoriser(subproblem)
        self.start, self.bob = theta, subproblem.bob
        self.rest = torch.add(-subproblem.eve, theta, alpha=INERTIA[self.double])
        real = subproblem.bob.real.dtype
        self.paths, self.weight = subproblem.paths, subproblem.weight.to(subproblem.bob.dtype)
        self.signal, self.floor = (
            subproblem.signal.to(subproblem.bob.dtype),
            subproblem.floor.to(real),
        )

    def at(self, t: Tensor, eigenvalue: Tensor) -> _Trial:
        theta = self._target(t, eigenvalue).sgn()
        return _Trial(t, eigenvalue, theta, self._listen(theta)[0])

    def differentiable(self, trial: _Trial, at_root: Tensor) -> Tensor:
        """Return a trial's phases again, with their derivative attached.

        Where `at_root`, that includes the root's own move, ``dt = d ratio / (1 - ∂ratio/∂t)``.
        """
        eigenvalue_variation, eigenvalue_derivative = self.majoriser.derivatives(trial.t)
        target = self._target(trial.t, trial.eigenvalue + eigenvalue_variation)
        theta = target.sgn()
        ratio, signal, powers = self._listen(theta)
        with torch.no_grad():
            velocity = (
                1j
                * theta
                * (torch.addcmul(self.bob, eigenvalue_derivative, self.start) / target).imag
            )
            rise = 2 * (signal.conj() * self.weight * apply(self.paths, velocity)).real
            derivative = (rise[..., 1:].sum(-1, keepdim=True) - ratio * rise[..., :1]) / powers[
                ..., :1
            ]
            crosses = at_root & ((1 - derivative).abs() > FLATTEST_CROSSING)
            response = (1 - derivative).reciprocal().where(crosses, 0)
        return torch.addcmul(theta, velocity, response * variation(ratio))

    def _target(self, t: Tensor, eigenvalue: Tensor) -> Tensor:
        """Return the conjugate of β in equation (9), whose phases are ``theta(t)``."""
        return torch.addcmul(torch.addcmul(self.rest, t, self.bob), eigenvalue, self.start)

    def _listen(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the objective of (7) at `theta` over its current value, the signals and powers.

        There is a signal for each antenna, and a power with noise for Bob and for Eve.
        """
        # Summing the change, not the paths afresh, keeps a deep null at Eve accurate.
        signal = torch.addcmul(self.signal, self.weight, apply(self.paths, theta - self.start))
        powers = self.floor + receiver_powers(signal)
        return powers[..., 1:] / powers[..., :1], signal, powers


def _search(path: _Path) -> tuple[_Trial, Tensor]:
    """Solve ``ratio(t) = t`` on (0, 1], and return the trial there and where the search succeeded.

    It takes secant steps, and bisects when one leaves the bracket.
    """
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
        trial = path.at(t, trial.eigenvalue.where(settled, path.majoriser.value(t, settled)))
        if remaining:
            miss = trial.ratio - trial.t
            below = miss > 0
            low, high = trial.t.where(below, low), high.where(below, trial.t)
            secant = torch.addcdiv(trial.t, miss * (previous_t - trial.t), miss - previous_miss)
            proposal = secant.where(secant.clamp(low, high) == secant, low.lerp(high, 0.5))
    # theta(1) never lowers the objective, so it stands in where the search failed.
    at_root = trial.ratio <= first.ratio.clamp_min(1)
    if can_read(at_root) and at_root.all():
        return trial, at_root
    return _Trial(*(a.where(at_root, b) for a, b in zip(trial, first, strict=True))), at_root
