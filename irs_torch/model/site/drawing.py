"""Drawing where nodes stand and the links between them, in double precision on the CPU."""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from ...common.memory import check_memory
from ...common.random_numbers import normal_block, normal_draws, run_jobs
from .parts import Node, Propagation, as_point, element_offsets, mean_gain, moves

# The nodes' roles, by their letter in a link's name.
ROLES = {"a": "alice", "i": "surfaces", "b": "bobs", "e": "eves"}
_FIRST_STREAM = 16  # random streams for positions follow those of the links and their estimates
_JITTER = 1e-6  # a dense array's correlation matrix is singular
_BLOCK_ENTRIES, _LONGEST_BLOCK = 2**14, 256
_LEAST_COLUMNS = 64  # that a large correlation factor multiplies at once


class Group:
    """The nodes of one role, whose elements lie along one axis of a link."""

    def __init__(self, role: str, nodes: Sequence[Node], wavelength: float, seed: int) -> None:
        self.role, self.nodes, self.wavelength, self.seed = role, nodes, wavelength, seed
        self.sizes = [node.elements for node in nodes]
        self.moves = any(map(moves, nodes))
        self.owners = torch.repeat_interleave(torch.tensor(self.sizes, dtype=int, device="cpu"))  # type: ignore[arg-type]
        self._factor = cache(_correlation_factor)

    def centres(self, first: int, count: int) -> Tensor:
        """Return the nodes' centres in metres, ``(count, nodes, 3)``, from draw `first` on."""
        found = torch.zeros(count, len(self.nodes), 3, dtype=torch.float64, device="cpu")
        for index, node in enumerate(self.nodes):
            found[:, index] = as_point(node.position)
            if moves(node):
                stream = _FIRST_STREAM + len(ROLES) * index + list(ROLES.values()).index(self.role)
                normal = normal_draws(self.seed, stream, first, count, (1,))[:, 0].numpy()
                found[:, index, :2] += torch.view_as_real(torch.from_numpy(_shift(node, normal)))
        return found

    def offsets(self) -> Tensor:
        """Return each element's offset from its node's centre, in metres, ``(elements, 3)``."""
        return self.wavelength * torch.cat([element_offsets(node) for node in self.nodes])

    def factors(self) -> list[Tensor]:
        """Return for each node a matrix C such that ``C Cᵀ`` is its elements' correlation."""
        return [self._factor(node.array, node.spacing) for node in self.nodes]


def _correlation_factor(array: tuple[int, int], spacing: float) -> Tensor:
    """Return the Cholesky factor of an array's spatial correlation, ``sinc(2 d / λ)``."""
    size = math.prod(array)
    fix = "use several smaller surfaces, or correlated=False"
    check_memory(f"correlating {size:,} elements", 8 * size**2, fix)
    offsets = element_offsets(Node((0, 0, 0), array, spacing))
    matrix = torch.cdist(offsets, offsets, compute_mode="donot_use_mm_for_euclid_dist")
    matrix.mul_(2).sinc_().mul_(1 - _JITTER).fill_diagonal_(1)
    return torch.linalg.cholesky(matrix)


class Link:
    """The channels from one group to another."""

    def __init__(
        self, receivers: Group, senders: Group, propagation: Propagation, stream: int
    ) -> None:
        self.ends, self.propagation, self.stream = (receivers, senders), propagation, stream
        self.seed, self.wavelength = senders.seed, senders.wavelength
        self.shape = len(receivers.owners), len(senders.owners)
        self.offsets = receivers.offsets(), senders.offsets()
        self.scattered = 1 / (1 + propagation.rician_factor)  # its share of the power
        correlated = propagation.correlated and self.scattered > 0
        self.factors = (receivers.factors(), senders.factors()) if correlated else None
        self.block = max(1, min(_BLOCK_ENTRIES // math.prod(self.shape), _LONGEST_BLOCK))
        self.span = self.block  # the draws that are worked on at once
        if correlated:
            self.span *= math.ceil(_LEAST_COLUMNS / (self.block * min(self.shape)))

    def draw(self, first: int, count: int, dtype: torch.dtype) -> Tensor:
        """Return draws `first` to `first + count` of the link.

        They are computed in whole spans, so that not even rounding depends on `first` or `count`.
        """
        span, differentiable = self.span, torch.is_grad_enabled()
        starts = range(first // span * span, first + count, span)
        centres = [
            each.centres(starts.start, len(starts) * span if each.moves else 1)
            for each in self.ends
        ]
        fixed = None if any(each.moves for each in self.ends) else self._mean_and_spread(*centres)
        parts = [torch.empty(0, *self.shape, dtype=dtype, device="cpu")] * (len(starts) + 1)

        def fill(index: int, start: int) -> None:
            with torch.set_grad_enabled(differentiable):  # each thread has a mode of its own
                here = (x if len(x) == 1 else x[index * span : (index + 1) * span] for x in centres)
                mean, spread = fixed or self._mean_and_spread(*here)
                reals = torch.addcmul(mean, spread, self._scattering(start))
                wanted = reals[max(first - start, 0) : first + count - start]
                parts[index] = torch.complex(*wanted.to(dtype.to_real()).unbind(1))

        run_jobs(
            [partial(fill, *each) for each in enumerate(starts)], count * math.prod(self.shape)
        )
        return torch.cat(parts)

    def _mean_and_spread(self, to: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        """Return each entry's line of sight and its scattering's amplitude, for these centres.

        Axis 1 of the line of sight holds the real and the imaginary part.
        """
        rows, columns = (each.owners for each in self.ends)
        apart = torch.linalg.vector_norm(to[:, :, None] - source[:, None], dim=-1)
        amplitude = mean_gain(self.propagation, apart, self.wavelength).sqrt()[:, None]
        if amplitude.shape[2:] != (1, 1):
            amplitude = amplitude[:, :, rows][..., columns]
        spread = amplitude * math.sqrt(self.scattered)
        if not self.propagation.rician_factor:
            return spread.new_zeros(()), spread
        here, there = to[:, rows] + self.offsets[0], source[:, columns] + self.offsets[1]
        distance = torch.linalg.vector_norm(here[:, :, None] - there[:, None], dim=-1)
        angle = distance * (-2 * math.pi / self.wavelength)
        line_of_sight = torch.stack([angle.cos(), angle.sin()], 1)
        return line_of_sight * (amplitude * math.sqrt(1 - self.scattered)), spread

    def _scattering(self, start: int) -> Tensor:
        """Draw unit-power scattering for the span from `start`, with its two parts on axis 1.

        Any correlation is within a node, and different nodes stay independent.
        """
        if not self.scattered:
            return torch.zeros(self.span, 2, 1, 1, dtype=torch.float64, device="cpu")
        numbers = range(start // self.block, (start + self.span) // self.block)
        shape = self.block, 2, *self.shape
        blocks = [normal_block(self.seed, self.stream, number, shape) for number in numbers]
        reals = torch.from_numpy(np.concatenate(blocks) if len(blocks) > 1 else blocks[0])
        if self.factors:
            reals = _mixed(_mixed(reals, self.factors[1]).mT, self.factors[0]).mT
        return reals


def _mixed(reals: Tensor, factors: list[Tensor]) -> Tensor:
    """Correlate each node's part of the last axis."""
    parts = reals.split([len(factor) for factor in factors], -1)
    mixed = [x.contiguous() @ c.T if len(c) > 1 else x for x, c in zip(parts, factors, strict=True)]
    return torch.cat(mixed, -1) if len(mixed) > 1 else mixed[0]


def _shift(node: Node, normal: np.ndarray) -> np.ndarray:
    """Turn complex normal draws into uniform offsets x + jy in the node's disc or rectangle.

    For a normal z, ``1 - exp(-|z|²)`` and the angle are uniform and independent.
    """
    share, angle = -np.expm1(-(abs(normal) ** 2)), np.angle(normal)
    if node.radius:
        return node.radius * np.sqrt(share) * np.exp(1j * angle)
    return node.rectangle[0] * (share - 0.5) + 1j * node.rectangle[1] * angle / (2 * np.pi)
