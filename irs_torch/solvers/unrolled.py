"""The paper's algorithm at a fixed depth, as a differentiable module."""

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..checks import check_integer
from ..init.network import WarmStartNet
from ..init.starts import Init, check_init, prepare, resolve_start
from ..layers.beamformer import Beam, BeamformerLayer
from ..layers.channels import ScaledChannels
from ..layers.phase import PhaseLayer
from ..outcome import Outcome
from ..problem import Array, Problem, as_tensor, check_problem
from ..random_numbers import resolve_seed
from ..rate import warn_of_angles
from ..solution import Solution


class UnrolledSolver(nn.Module):
    """Exactly `layers` iterations of the paper's algorithm, and a closing W step.

    First derivatives reach the start, the channels, the power and the noise. No sample stops
    early, so every valid one has the status ``MAX_ITERATIONS``.

    Args:
        layers: the number of iterations; 0 gives the best beamformer for the start.
        init: "ones" (the default), "spectral", "random", "learned", unit phasors ``(..., L)``, or
            a module that maps a problem to them, which is then trained with this one.
        checkpointing: recompute each layer in the backward pass instead of storing its insides.
        seed: for ``init="random"``.
    """

    def __init__(
        self,
        layers: int = 10,
        init: Init = None,
        *,
        checkpointing: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.layers = check_integer("layers", layers)
        self.checkpointing, self.seed = checkpointing, resolve_seed(seed)
        self.beamformer, self.phase = BeamformerLayer(), PhaseLayer()
        init = check_init(init)
        self.init: Init
        if isinstance(init, str) and init == "learned":
            self.init = WarmStartNet.pretrained()
        elif isinstance(init, Array) and not isinstance(init, nn.Parameter):
            # As real pairs, since `.to(dtype)` would drop the imaginary part of a complex buffer.
            warn_of_angles("init", as_tensor("init", init))
            phases = as_tensor("init", init) * (1 + 0j)
            self.register_buffer("phases", torch.view_as_real(phases))
            self.init = None
        else:
            self.init = "ones" if init is None else init

    def forward(
        self, problem: Problem, theta: Array | None = None, history: bool = False
    ) -> Solution:
        """Run the layers, from `theta` if it is given, which is first scaled to unit modulus."""
        check_problem(problem)
        if theta is not None:
            start = resolve_start(problem, theta, self.seed, name="theta")
        else:
            init = self.init
            if init is None:
                init = torch.view_as_complex(self.get_buffer("phases"))
            start = resolve_start(problem, init, self.seed)
        masked, valid, channels, phases = prepare(problem, start)

        beam = self.beamformer(channels, phases)
        objectives = [beam.objective]
        for _ in range(self.layers):
            if self.checkpointing and torch.is_grad_enabled():
                phases, beam = checkpoint(
                    self._iterate,
                    channels,
                    phases,
                    beam,
                    use_reentrant=False,
                    preserve_rng_state=False,
                )
            else:
                phases, beam = self._iterate(channels, phases, beam)
            objectives.append(beam.objective)

        iterations = torch.full_like(valid, self.layers, dtype=torch.int64)
        trace = torch.stack(objectives, -1).to(masked.power.dtype) if history else None
        return Outcome.of(
            masked, valid, phases, beam.direction, iterations, torch.zeros_like(valid), trace
        ).solution()

    def _iterate(self, channels: ScaledChannels, theta: Tensor, beam: Beam) -> tuple[Tensor, Beam]:
        theta = self.phase(channels, theta, beam)
        return theta, self.beamformer(channels, theta)

    def extra_repr(self) -> str:
        return f"layers={self.layers}"
