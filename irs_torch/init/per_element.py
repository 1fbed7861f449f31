"""The per-element design of `WarmStartNet`: a perceptron for each element mixes four moves."""

import torch
from torch import Tensor, nn

from ..layers.channels import ScaledChannels
from ..layers.curvature import gauss_newton, turn
from .linearisation import Linearisation

_ELEMENT_FEATURES, _SAMPLE_FEATURES, _MOVES = 11, 6, 4


class ElementBlock(nn.Module):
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


def refine(blocks: nn.ModuleList, channels: ScaledChannels, theta: Tensor) -> Tensor:
    """Return the phases after one step for each block."""
    dtype = next(blocks.parameters()).dtype
    step = previous = torch.zeros_like(theta.real)
    for block in blocks:
        point = Linearisation.at(channels, theta)
        elements, sample, moves = _observe(point, theta, step, previous)
        mix = block(elements.to(dtype), sample.to(dtype))
        step = (mix.to(moves.dtype) * moves).sum(-1).where(point.movable, 0)
        previous = moves[..., 0].where(point.movable, 0)
        theta = turn(theta, step)
    return theta


def _observe(
    point: Linearisation, theta: Tensor, step: Tensor, previous: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the features of each element, those of each sample, and the moves ``(..., L, 4)``."""
    subproblem, local, diagonal = point.subproblem, point.local, point.diagonal
    plain = diagonal.solve(local.imag)
    newton = gauss_newton(diagonal.inverse_diagonal, point.jacobian, point.slack).solve(local.imag)
    moves = torch.stack([newton, plain, step, previous], -1)

    bob, eve = subproblem.bob * theta.conj(), subproblem.eve * theta.conj()
    size = (bob.abs() + eve.abs()).mean(-1, keepdim=True) + 1e-15
    bob, eve = bob / size, eve / size
    facing = local.real * diagonal.inverse_diagonal
    curvature_ratio = (
        diagonal.inverse_diagonal.mean(-1, keepdim=True) / diagonal.inverse_diagonal
    ).log()
    described = [bob.real, bob.imag, eve.real, eve.imag, facing, curvature_ratio, newton * previous]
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
    return elements, (torch.cat(summary, -1) + 1e-8).log() / 5, moves
