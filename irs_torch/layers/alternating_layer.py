"""`AlternatingLayer`: one iteration of the paper's algorithm."""

from typing import NamedTuple

from torch import Tensor, nn

from ..model.problem import Problem
from ..model.rate import energy, rate_of_snrs
from .beamformer import Beam, BeamformerLayer
from .channels import ScaledChannels
from .iterate import Iterate, SteppedLayer, Steps, at_unit_power, in_root_watts
from .linalg import apply, to_unit_modulus
from .phase import PhaseLayer


class AlternatingLayer(SteppedLayer):
    r"""One iteration of the paper: `PhaseLayer` for the current beam, and then `BeamformerLayer`.

    The two are its attributes `phase` and `beamformer`, and may be replaced. The Θ step is for one
    beam without artificial noise, so after any other design the layer begins with a W step.

    Args:
        learn_steps: give it the parameters `log_stride` = a and `momentum` = b, which turn the
            paper's update θ̂ into the one below. They start at zero, which is the paper's
            algorithm; once trained, a layer may lower the objective.

    .. math:: \theta \leftarrow \operatorname{unit}(\theta + e^a (\hat\theta - \theta)
        + b (\theta - \theta_\text{previous}))

    Example:
        >>> model = irs.UnrolledSolver([irs.AlternatingLayer() for _ in range(3)])
        >>> history = model(irs.Scenario().sample(8, seed=0), history=True).history
        >>> bool((history.diff() > 0).all())
        True
    """

    def __init__(self, learn_steps: bool = False) -> None:
        super().__init__(learn_steps)
        self.phase, self.beamformer = PhaseLayer(), BeamformerLayer()

    def forward(self, problem: Problem, current: Iterate) -> Iterate:
        """The next iterate, with the best beam for its phases."""
        return alternate(self.phase, self.beamformer, self.steps, problem, current)


class AlternatingMemory(NamedTuple):
    """What the next `AlternatingLayer` would otherwise compute again, and what momentum needs."""

    problem: Problem
    channels: ScaledChannels
    beamformer: nn.Module
    theta: Tensor
    precoder: Tensor
    beam: Beam  # the precoder in double precision, which a deep null at Eve needs
    previous: Tensor  # the phases before the last layer

    def objective(self) -> Tensor:
        return self.beam.objective

    def at(self, theta: Tensor) -> Iterate:
        """Return the iterate with these phases, and the best beam for them."""
        return with_best_beam(self.beamformer, self.problem, self.channels, theta, self.previous)


def with_best_beam(
    beamformer: nn.Module,
    problem: Problem,
    channels: ScaledChannels,
    theta: Tensor,
    previous: Tensor,
) -> Iterate:
    """Take the W step, and return its iterate."""
    beam = beamformer(channels, theta)
    precoder = in_root_watts(problem, beam.direction[..., None])
    memory = AlternatingMemory(problem, channels, beamformer, theta, precoder, beam, previous)
    return Iterate(theta, precoder, None, memory)


def alternate(
    phase: nn.Module, beamformer: nn.Module, steps: Steps | None, problem: Problem, current: Iterate
) -> Iterate:
    """Take the Θ step, any trained step along it, and the W step."""
    theta = current.theta
    memory = current.memory if isinstance(current.memory, AlternatingMemory) else None
    if memory is not None and memory.problem is problem:
        channels = memory.channels
        is_known = memory.theta is theta and memory.precoder is current.precoder
        beam = memory.beam if is_known else _beam_of(current, problem, channels, beamformer)
    else:
        channels = ScaledChannels.of(problem)
        beam = _beam_of(current, problem, channels, beamformer)
    update = phase(channels, theta, beam)
    if steps is not None:
        further = steps.log_stride.expm1() * (update - theta)
        previous = theta if memory is None else memory.previous
        update = to_unit_modulus(update + further + steps.momentum * (theta - previous))
    return with_best_beam(beamformer, problem, channels, update, theta)


def _beam_of(
    current: Iterate, problem: Problem, channels: ScaledChannels, beamformer: nn.Module
) -> Beam:
    """Return an iterate's own beam as the Θ step takes it, or the best one if it has no such."""
    if current.precoder.shape[-1] > 1 or current.jamming is not None:
        return beamformer(channels, current.theta)
    direction = at_unit_power(problem, current.precoder)[..., 0]
    signal = apply(channels.effective(current.theta), direction)
    return Beam(direction, signal, rate_of_snrs(energy(signal[..., :1]), energy(signal[..., 1:])))
