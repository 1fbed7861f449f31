"""How many samples to solve at once."""

import torch

from ..problem import Problem

_CPU_BYTES = 2**27
# The layers' temporaries, as a multiple of a sample's own arrays.
_WORKING_COPIES = 6


def samples_that_fit(
    antennas: int, elements: int, eve_antennas: int, dtype: torch.dtype, device: torch.device
) -> int:
    """Samples whose working memory is half a GPU's free memory, or a fixed amount on the CPU."""
    rows = 1 + eve_antennas
    side = min(antennas, 2 * rows + 8) + rows
    large = (antennas + rows + 4) * elements * dtype.itemsize
    small = (side**2 + rows * antennas) * torch.complex128.itemsize
    budget = torch.cuda.mem_get_info(device)[0] // 2 if device.type == "cuda" else _CPU_BYTES
    return max(1, budget // (_WORKING_COPIES * (large + small)))


def chunk_size(problem: Problem) -> int:
    rows = problem.bob_antennas + problem.h_ie.shape[-2]
    return samples_that_fit(
        problem.antennas, problem.elements, rows - 1, problem.dtype, problem.device
    )
