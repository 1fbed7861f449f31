"""The paper's algorithm on the layers."""

from typing import NamedTuple

from torch import Tensor

from ...layers.beamformer import Beam, best_beam
from ...layers.channels import ScaledChannels
from ...layers.phase import PhaseLayer
from ..shared.loop import Iteration, Step


class PhasesAndBeam(NamedTuple):
    theta: Tensor
    beam: Beam

    @property
    def objective(self) -> Tensor:
        return self.beam.objective

    @property
    def answer(self) -> tuple[Tensor, Tensor]:
        return self.theta, self.beam.direction


class Alternating(Iteration[PhasesAndBeam]):
    """Alternate the W step with `phase_step`."""

    def phase_step(self, channels: ScaledChannels, iterate: PhasesAndBeam) -> Tensor:
        return PhaseLayer()(channels, *iterate)

    def begin(self, channels: ScaledChannels, theta: Tensor) -> PhasesAndBeam:
        return PhasesAndBeam(theta, best_beam(channels.effective(theta), theta.dtype))

    def advance(self, channels: ScaledChannels, iterate: PhasesAndBeam) -> Step[PhasesAndBeam]:
        moved = self.begin(channels, self.phase_step(channels, iterate))
        return moved, moved.objective - iterate.objective, None
