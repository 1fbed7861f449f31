"""The paper's layers, called in turn."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ...init.starts import prepare
from ...layers.beamformer import Beam
from ...layers.channels import ScaledChannels
from ...model.outcome import Outcome, Start
from ...model.problem import Problem
from ...model.solution import Solution
from .steps import Steps


class Layers(NamedTuple):
    beamformer: nn.Module
    phase: nn.Module
    steps: Steps | None
    depth: int


def run_layers(
    problem: Problem, start: Start, layers: Layers, *, history: bool, checkpointing: bool = False
) -> Solution:
    masked, valid, channels, theta = prepare(problem, start)
    beam = layers.beamformer(channels, theta)
    objectives, last = [beam.objective], theta
    for number in range(layers.depth):
        layer, inputs = partial(_layer, layers, number), (channels, theta, last, beam)
        last = theta
        if checkpointing and torch.is_grad_enabled():
            theta, beam = checkpoint(layer, *inputs, use_reentrant=False, preserve_rng_state=False)
        else:
            theta, beam = layer(*inputs)
        objectives.append(beam.objective)
    return Outcome.of(
        masked,
        valid,
        theta,
        beam.direction[..., None],
        iterations=torch.full_like(valid, layers.depth, dtype=torch.int64),
        converged=torch.zeros_like(valid),
        history=torch.stack(objectives, -1) if history else None,
    ).solution()


def _layer(
    layers: Layers, number: int, channels: ScaledChannels, theta: Tensor, last: Tensor, beam: Beam
) -> tuple[Tensor, Beam]:
    update = layers.phase(channels, theta, beam)
    if layers.steps is not None:
        update = layers.steps.taken(number, update, theta, last)
    return update, layers.beamformer(channels, update)
