"""The paper's algorithm on the layers."""

from torch import Tensor

from ..layers.beamformer import BeamformerLayer
from ..layers.channels import ScaledChannels
from ..layers.phase import PhaseLayer
from ..outcome import Outcome, Start, StopRule
from ..problem import Problem
from .loop import Iterate, iterate_until_stopped


def run(problem: Problem, start: Start, rule: StopRule) -> Outcome:
    return iterate_until_stopped(Alternating(), problem, start, rule)


class Alternating:
    """Alternate the W step with `phase_step`."""

    patience = 1

    def __init__(self) -> None:
        self.beamformer, self.phase = BeamformerLayer(), PhaseLayer()

    def phase_step(self, channels: ScaledChannels, iterate: Iterate) -> Tensor:
        return self.phase(channels, iterate.theta, iterate.beam)

    def begin(self, channels: ScaledChannels, theta: Tensor) -> Iterate:
        return Iterate(theta, self.beamformer(channels, theta))

    def advance(self, channels: ScaledChannels, iterate: Iterate) -> tuple[Iterate, Tensor]:
        theta = self.phase_step(channels, iterate)
        beam = self.beamformer(channels, theta)
        return Iterate(theta, beam), beam.objective - iterate.beam.objective
