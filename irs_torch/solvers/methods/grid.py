"""Exhaustive search over a uniform grid of phases, each with its best beamformer."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...layers.beamformer import best_beam
from ...layers.channels import ScaledChannels
from ...model.outcome import Start
from ...model.problem import Problem
from ..shared.options import Options

MAX_CANDIDATES = 2**22
_DEFAULT_CANDIDATES = 2**16
_ENTRIES_AT_ONCE = 2**17


def grid_phasors(steps: Tensor, points: int) -> Tensor:
    """Return the phasors that are so many `steps` round a circle of `points`."""
    return torch.exp((1j * math.tau / points) * steps.double().remainder(points))


def _grid_size(elements: int, points: int | None) -> int:
    """Return the points per element: as asked, or from 8 to 256, as many as stay cheap."""
    if points is None:
        points = max(8, min(256, int(_DEFAULT_CANDIDATES ** (1 / elements) + 1e-9)))
    if elements * math.log2(points) > math.log2(MAX_CANDIDATES):
        raise ValueError(
            f"the grid is too large: {points}^{elements} candidates a sample, and the limit is "
            f"{MAX_CANDIDATES:,}; lower grid_points, phase_bits or L, or use method='quasi-newton'"
        )
    return points


def best_on_grid(problem: Problem, _: Start, options: Options) -> Iterator[Tensor]:
    """Yield the one best set of phases for each sample of a flat batch."""
    points = _grid_size(problem.elements, options.points)
    channels = ScaledChannels.of(problem)
    rows, antennas = channels.direct.shape[-2:]
    # What each element adds to H per unit phasor, (B, L, (1 + M) N).
    shares = channels.outgoing.mT[..., None] * channels.incoming[..., None, :]
    shares = shares.flatten(-2) * channels.gain[..., None]
    places = points ** torch.arange(problem.elements, device=problem.device)
    total = points**problem.elements
    block = max(1, _ENTRIES_AT_ONCE // (max(1, len(problem)) * rows * antennas))

    best = torch.full((len(problem),), -math.inf, dtype=torch.float64, device=problem.device)
    winner = torch.zeros_like(best, dtype=torch.int64)
    for first in range(0, total, block):
        numbers = torch.arange(first, min(first + block, total), device=problem.device)
        reflected = grid_phasors(numbers[:, None] // places, points) @ shares
        effective = reflected.unflatten(-1, (rows, antennas)) + channels.direct[:, None]
        top, index = best_beam(effective, problem.dtype).objective.max(-1)
        winner, best = numbers[index].where(top > best, winner), top.fmax(best)
    yield grid_phasors(winner[:, None] // places, points).to(problem.dtype)
