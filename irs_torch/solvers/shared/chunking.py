"""How many samples to solve at once, from the memory that each kind of work needs for one.

The estimates are upper bounds on the peak of torch's tensors, which a test measures.
"""

from collections.abc import Callable
from typing import TypeVar

import torch

from ...common.joint_tuning import JOINT_MEMORY, MOST_LEADS
from ...common.memory import available_memory, check_memory, in_shrinking_chunks
from ...common.tuning import GRID_MOVES
from ...model.batches import flat_slice
from ...model.joint_sizes import JointSizes
from ...model.problem import Problem
from .options import Options

T = TypeVar("T")
_CPU_BYTES = 3 * 2**26
_WIDE = torch.complex128.itemsize


def samples_that_fit(
    antennas: int, elements: int, rows: int, dtype: torch.dtype, device: torch.device
) -> int:
    """Return how many samples of these sizes the paper's methods can solve at once.

    `rows` counts Bob's and the Eves' antennas.
    """
    return within_budget(_layers_bytes(antennas, elements, rows, dtype), device)


def chunk_size(problem: Problem) -> int:
    """Return how many samples of a problem the paper's layers can take at once."""
    return within_budget(layers_bytes(problem), problem.device)


def map_chunks(problem: Problem, sample_bytes: int, work: Callable[[Problem, int], T]) -> list[T]:
    """Return ``work(chunk, offset)`` for each chunk of the flattened batch, sized to fit memory."""
    count, size = problem.batch_shape.numel(), within_budget(sample_bytes, problem.device)
    if count and size == 1:
        check_memory("one sample", sample_bytes // 2, "use smaller sizes", 1, problem.device)
    return list(
        in_shrinking_chunks(
            count, size, lambda start, stop: work(flat_slice(problem, start, stop), start)
        )
    )


def layers_bytes(problem: Problem) -> int:
    """Return the bytes that the paper's layers need for one sample."""
    rows = problem.h_ib.shape[-2] + problem.h_ie.shape[-2]
    return _layers_bytes(problem.antennas, problem.elements, rows, problem.dtype)


def single_user_bytes(problem: Problem, options: Options) -> int:
    """Return the bytes that a method on the paper's model needs for one sample.

    Discrete phases add to them: several moves of an element are judged at once, each by a W step.
    """
    moves = min(options.points or 0, len(GRID_MOVES))
    rows = 1 + problem.eve_antennas
    tried = _beam_bytes(problem.antennas, rows) + 4 * problem.elements * _WIDE
    return layers_bytes(problem) + moves * tried


def joint_bytes(problem: Problem, options: Options) -> int:
    """Return the bytes that the joint method needs for one sample.

    L-BFGS holds two vectors for each pair, and each message has its own masked signals.
    """
    sizes = JointSizes.of(problem, options.streams_for(problem), options.artificial_noise)
    rows, columns, antennas = sizes.rows, sizes.columns, sizes.antennas
    vectors = (2 * JOINT_MEMORY + 16) * (sizes.parameters + sizes.elements)
    eve_rows = sizes.eves * sizes.eve_antennas
    widest = max(sizes.bob_antennas, sizes.eve_antennas)
    signals = (2 * rows + (1 + sizes.users) * eve_rows) * (columns + widest)
    beams = (rows + antennas) * (rows + antennas + columns)
    guesses = 4 * min(columns, MOST_LEADS) * columns * (columns + antennas)
    spectral_start = _layers_bytes(antennas, sizes.elements, 2, problem.dtype)
    links = 4 * rows * sizes.elements
    return spectral_start + (links + vectors + 6 * signals + 6 * beams + guesses) * _WIDE


def bound_bytes(problem: Problem) -> int:
    """Return the bytes that `upper_bound` needs for one sample, interior-point steps aside.

    The relaxation has six reals for each element and antenna, and six signals for Eve's.
    """
    antennas, elements, rows = problem.antennas, problem.elements, 1 + problem.eve_antennas
    lbfgs = 3 * (antennas + elements) * (30 * rows + 20) + 72 * rows**2
    layers = _layers_bytes(antennas, elements, rows, torch.complex128)
    return layers + (lbfgs + 8 * (antennas + rows) ** 2) * _WIDE


def interior_bytes(problem: Problem) -> int:
    """Return the bytes that the bound's interior-point steps need for one sample.

    They hold Gram matrices of ``2 L + N + M`` linear forms.
    """
    return 10 * (2 * problem.elements + problem.antennas + problem.eve_antennas) ** 2 * _WIDE


def _layers_bytes(antennas: int, elements: int, rows: int, dtype: torch.dtype) -> int:
    along_elements = (5 * antennas + 4 * rows + 16) * dtype.itemsize + (
        2 * antennas + 6 * rows
    ) * _WIDE
    spectral = 8 * antennas**2 * _WIDE
    return elements * along_elements + max(
        spectral, _beam_bytes(antennas, rows) + 12 * rows**2 * _WIDE
    )


def _beam_bytes(antennas: int, rows: int) -> int:
    """Return the bytes that one W step needs for one sample."""
    side = min(antennas, max(8, 2 * rows))
    return (12 * side**2 + 6 * rows * antennas + 16 * antennas) * _WIDE


def within_budget(sample_bytes: int, device: torch.device) -> int:
    """Return how many samples of `sample_bytes` each fit in the memory budget, and at least one.

    The budget is half of what a GPU has free, torch's cache included, or a fixed amount on the CPU.
    """
    budget = int(available_memory(device)) // 2 if device.type == "cuda" else _CPU_BYTES
    return max(1, budget // sample_bytes)
