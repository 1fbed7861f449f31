"""The light design of `WarmStartNet`: a perceptron for each channel weighs moves of all elements.

With the gradient g, the diagonal preconditioner d and the Gauss-Newton step n, the moves are n,
``d g - n``, the last two steps and the last n. The kernels repeat this file.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ..common.light_sizes import (
    COMMON,
    CORRECTION,
    INPUTS,
    MEMORIES,
    MEMORY,
    MOST_GRADIENT,
    MOVES,
    OUTPUTS,
)
from ..layers.channels import ScaledChannels
from ..layers.curvature import turn, woodbury_inverse
from ..layers.linalg import apply, inner
from ..model.rate import energy
from .linearisation import Linearisation

_FIRST_STRIDE = 0.8


class LightBlock(nn.Module):
    """The perceptron of one step, which maps a channel's features to the weights of its moves.

    Untrained, it takes 0.8 of a Gauss-Newton step. Its activation needs only a square root.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(INPUTS, width), nn.Linear(width, OUTPUTS)
        nn.init.zeros_(self.output.weight)
        with torch.no_grad():
            self.output.bias.zero_()
            self.output.bias[0] = self.output.bias[CORRECTION] = _FIRST_STRIDE
            self.output.bias[CORRECTION + 1] = 0.5
            self.output.bias[CORRECTION + 2] = _FIRST_STRIDE**2

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = self.hidden(inputs)
        return self.output((hidden + (hidden.square() + 1).sqrt() - 1) / 2)


def flat_weights(blocks: nn.ModuleList) -> Tensor:
    """Return the weights as the kernels read them, with a row for each block.

    A row holds the hidden layer's weight and bias, and then the output layer's.
    """
    layers: list[Any] = [layer for block in blocks for layer in block.children()]
    parts = [part.flatten() for layer in layers for part in (layer.weight, layer.bias)]
    return torch.cat(parts).view(len(blocks), -1)


def refine(
    blocks: nn.ModuleList, channels: ScaledChannels, theta: Tensor, stabilised: bool
) -> Tensor:
    """Return the phases after one step for each block.

    `stabilised` changes only the gradient: none passes through the features, and each sample's is
    clipped.
    """
    real, dtype = theta.real.dtype, next(blocks.parameters()).dtype
    step = older = previous = torch.zeros_like(theta.real)
    blank = torch.zeros_like(step[..., :1], dtype=torch.float64)
    decrement, predicted_gain, memory = blank, blank, blank.expand(*blank.shape[:-1], MEMORIES)
    rows, antennas = channels.direct.shape[-2:]
    for block in blocks:
        point = Linearisation.at(channels, theta)
        gradient, diagonal = point.local.imag, point.diagonal.inverse_diagonal
        woodbury = _Woodbury(point)
        plain = gradient * diagonal
        newton = plain - woodbury.pushed_back(apply(point.jacobian, plain.double()))
        moves = torch.stack([newton, plain - newton, step, previous, older], -2)
        # 0 where an element is aligned with its gradient, and 2 where it opposes it.
        misalignment = 1 - point.local.real * diagonal
        common = gradient.sum(-1, keepdim=True) / point.size.clamp_min(1e-30)

        features, decrement = _describe(
            point, moves, misalignment, common, decrement, predicted_gain
        )
        features = features.detach() if stabilised else features
        outputs = block(torch.cat([features, memory], -1).to(dtype)).to(real)
        memory = outputs[..., MEMORY:] * (1 + outputs[..., MEMORY:].square()).rsqrt()

        plain_mix, away_mix, weak_mix = (
            outputs[..., :COMMON].unflatten(-1, (3, MOVES)) @ moves
        ).unbind(-2)
        weak = diagonal * (point.size * (0.2 / theta.shape[-1])) - 0.3
        mix = torch.addcmul(torch.addcmul(plain_mix, away_mix, misalignment), weak_mix, weak)
        mix = torch.addcmul(mix, outputs[..., COMMON:CORRECTION], common)
        if rows > antennas:  # the beam alone cannot null Eve
            mix = mix - woodbury.pushed_back(
                _leak(point, mix, newton, outputs[..., CORRECTION:MEMORY])
            )
        older, step, previous = step, mix.where(point.movable, 0), newton.where(point.movable, 0)
        step = _with_clipped_gradient(step) if stabilised else step
        predicted_gain = inner(step, gradient) * point.gradient_scale
        theta = turn(theta, step)
    return theta


class _Woodbury:
    """The low-rank part of the Gauss-Newton step, which accounts for Eve's signal."""

    def __init__(self, point: Linearisation) -> None:
        self.preconditioned = point.jacobian * point.diagonal.inverse_diagonal[..., None, :]
        self.inverse = woodbury_inverse(self.preconditioned @ point.jacobian.mT + point.slack)
        self.real = point.size.dtype

    def pushed_back(self, change: Tensor) -> Tensor:
        """Return the cheapest step that, with a new beam, makes a `change` in Eve's signal.

        Subtracting it from a step undoes that change.
        """
        multipliers = (self.inverse * change[..., None, :]).sum(-1)
        return apply(self.preconditioned.mT, multipliers).to(self.real)


def _leak(point: Linearisation, step: Tensor, newton: Tensor, weights: Tensor) -> Tensor:
    """Return the change that a step makes in Eve's signal, beyond what the Gauss-Newton step wants.

    The change is taken to every order in the step. The block's `weights` scale its three terms.
    """
    first, second, wanted = weights.split(1, -1)
    sine = step / (1 + step.square() / 4)
    parts = torch.stack([first * sine - wanted * newton, second * sine * step], -2)
    along, across = (parts.double() @ point.jacobian.mT).unbind(-2)
    real, imag = across.chunk(2, -1)
    return along + torch.cat([-imag, real], -1)


def _describe(
    point: Linearisation,
    moves: Tensor,
    misalignment: Tensor,
    common: Tensor,
    last_decrement: Tensor,
    predicted_gain: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the features that a block sees, and the Newton decrement.

    No reordering, rescaling or rotation changes the features. `predicted_gain` is the last step
    times the last gradient. All products are in nats.
    """
    subproblem, step = point.subproblem, moves[..., 2, :]
    products = apply(moves[..., :4, :], point.local.imag) * point.gradient_scale
    decrement, eves_part, along_step, along_previous = products.split(1, -1)
    size = point.size * point.gradient_scale
    step_curvature = inner(step, step / point.diagonal.inverse_diagonal) * point.gradient_scale
    pairs = (
        (along_step, predicted_gain), (along_step, decrement),
        (along_previous, last_decrement), (along_previous, decrement),
        (decrement, last_decrement), (decrement, decrement + eves_part),
        (decrement, predicted_gain),
        (predicted_gain, step_curvature), (common.square() * size, decrement),
    )  # fmt: skip
    top, bottom = (torch.cat(side, -1) for side in zip(*pairs, strict=True))
    ratios = top * (top.square() + bottom.square() + (1e-14 * size.square() + 1e-200)).rsqrt()
    # How far the surface can move Bob's signal and Eve's.
    path_gain = subproblem.weight.square() * energy(subproblem.paths)
    sizes = [subproblem.floor, path_gain[..., :1], path_gain[..., 1:].sum(-1, keepdim=True), size]
    sizes += [
        decrement / (size + 1e-100),
        step_curvature / (size + 1e-100),
        misalignment.mean(-1, keepdim=True),
    ]
    # A 16th root does for a logarithm.
    roots = (torch.cat(sizes, -1).abs() + 1e-8) ** (1 / 16)
    return torch.cat([2 * ratios, 5 * roots - 4], -1), decrement


def _with_clipped_gradient(step: Tensor) -> Tensor:
    """Return the step, with its gradient clipped so that no sample dominates.

    Under `torch.compile` a custom operator does the clipping, since a trace keeps no hooks.
    """
    if torch.compiler.is_compiling():
        return torch.ops.irs_torch.clip_gradient(step)
    if step.requires_grad:
        step.register_hook(_clip_samples)
    return step


def _clip_samples(gradient: Tensor) -> Tensor:
    """Scale down each sample's gradient to at most `MOST_GRADIENT` times the batch's mean norm."""
    norms = torch.linalg.vector_norm(gradient, dim=-1, keepdim=True)
    return gradient * (MOST_GRADIENT * norms.mean() / (norms + 1e-30)).clamp_max(1)


torch.library.define("irs_torch::clip_gradient", "(Tensor step) -> Tensor")
torch.library.impl("irs_torch::clip_gradient", "default", torch.clone)
torch.library.register_fake("irs_torch::clip_gradient", lambda step: torch.empty_like(step))
torch.library.register_autograd("irs_torch::clip_gradient", lambda _, given: _clip_samples(given))
