"""A learned warm start: a few steps of a learned optimiser from the spectral phases."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import check_integer
from ..layers.beamformer import best_beam
from ..layers.channels import ScaledChannels
from ..layers.curvature import diagonal_curvature, eve_stiffness, local_gradient, stiffened, turn
from ..layers.subproblem import phase_subproblem
from ..problem import Problem, check_problem
from .spectral import spectral_phases
from .weights import pretrained_path, read_weights, write_weights

_ELEMENT_FEATURES, _SAMPLE_FEATURES, _MOVES = 11, 6, 4


class WarmStartNet(nn.Module):
    """Maps a problem to starting phases ``(..., L)``, with one set of weights for all N, L and M.

    Each block finds the best beamformer, describes every element by quantities that no
    reordering, rescaling or rotation of the problem changes, and turns it by a learned mix of
    four moves. An untrained network returns the spectral start.

    Args:
        blocks: the fixed depth.
        width: the size of each block's hidden layers.
    """

    def __init__(self, blocks: int = 6, width: int = 32) -> None:
        super().__init__()
        self.width = check_integer("width", width, 1, 4096)
        count = check_integer("blocks", blocks, 1, 256)
        self.blocks = nn.ModuleList(_Block(self.width) for _ in range(count))

    def forward(self, problem: Problem) -> Tensor:
        check_problem(problem)
        weight = next(self.parameters())
        if weight.device != problem.device:
            raise ValueError(
                f"the network is on {weight.device} but the problem is on {problem.device}; "
                "move one with .to()"
            )
        with _without_autocast(problem.device):
            channels = ScaledChannels.of(problem)
            theta = spectral_phases(channels)
            step = previous = torch.zeros_like(theta.real)
            for block in self.blocks:
                elements, sample, moves, movable = _observe(channels, theta, step, previous)
                mix = block(elements.to(weight.dtype), sample.to(weight.dtype))
                step = (mix.to(moves.dtype) * moves).sum(-1).where(movable, 0)
                previous = moves[..., 0].where(movable, 0)
                theta = turn(theta, step)
        return theta

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights as safetensors, with the architecture and a format version."""
        write_weights(path, self.state_dict(), {"blocks": len(self.blocks), "width": self.width})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> WarmStartNet:
        """Read what `save` wrote, onto the CPU."""
        state, architecture = read_weights(path)
        try:
            with torch.device("meta"):  # no memory for a false size, and no draw from torch's seed
                network = cls(**architecture)
            network.load_state_dict(state, assign=True)
        except (RuntimeError, TypeError, ValueError):
            raise ValueError(
                f"{path} is damaged: its tensors do not fit its architecture {architecture}"
            ) from None
        return network

    @classmethod
    def pretrained(cls) -> WarmStartNet:
        """The shipped network."""
        return cls.load(pretrained_path())


class _Block(nn.Module):
    """A perceptron shared by the elements, which see one another through their mean."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.encode = nn.Linear(_ELEMENT_FEATURES, width)
        self.context = nn.Sequential(
            nn.Linear(width + _SAMPLE_FEATURES, width), nn.SiLU(), nn.Linear(width, width)
        )
        self.combine = nn.Linear(width, width, bias=False)
        self.decode = nn.Linear(width, _MOVES)
        nn.init.zeros_(self.decode.weight)
        nn.init.zeros_(self.decode.bias)

    def forward(self, elements: Tensor, sample: Tensor) -> Tensor:
        hidden = nn.functional.silu(self.encode(elements))
        context = self.context(torch.cat([hidden.mean(-2), sample], -1))
        return self.decode(nn.functional.silu(self.combine(hidden) + context[..., None, :]))


def _observe(
    channels: ScaledChannels, theta: Tensor, step: Tensor, previous: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Features per element and per sample, the moves ``(..., L, 4)``, and whether to move."""
    effective = channels.effective(theta)
    beam = best_beam(effective, theta.dtype)
    subproblem = phase_subproblem(channels, beam)
    unit = subproblem.scale.clamp_max(1)
    local = local_gradient(subproblem, theta, unit)
    diagonal = diagonal_curvature(local)
    plain = diagonal.solve(local.imag)
    newton = stiffened(
        diagonal.inverse_diagonal, *eve_stiffness(subproblem, theta, effective, beam, unit)
    ).solve(local.imag)
    moves = torch.stack([newton, plain, step, previous], -1)

    bob, eve = subproblem.bob * theta.conj(), subproblem.eve * theta.conj()
    size = (bob.abs() + eve.abs()).mean(-1, keepdim=True) + 1e-15
    bob, eve = bob / size, eve / size
    facing = local.real * diagonal.inverse_diagonal
    stiffness = (diagonal.inverse_diagonal.mean(-1, keepdim=True) / diagonal.inverse_diagonal).log()
    described = [bob.real, bob.imag, eve.real, eve.imag, facing, stiffness, newton * previous]
    elements = torch.cat([moves, torch.stack(described, -1)], -1).asinh()

    # |a|² / f for Bob and for Eve: how far the surface can move each of them.
    path_gain = subproblem.weight.square() * (subproblem.paths * subproblem.paths.conj()).real.sum(
        -1
    )
    strength = size * subproblem.scale * theta.shape[-1]
    summary = [
        subproblem.floor,
        path_gain[..., :1],
        path_gain[..., 1:].sum(-1, keepdim=True),
        strength,
    ]
    summary.append(newton.square().mean(-1, keepdim=True))
    # A gradient that is only rounding noise would be scaled up to a step, with exploding gradients.
    movable = subproblem.illuminated & (local.abs().sum(-1, keepdim=True) > 1e-5)
    return elements, (torch.cat(summary, -1) + 1e-8).log() / 5, moves, movable


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Half precision is too coarse for a step that must keep Eve in a null."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
