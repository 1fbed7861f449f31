"""From the `init` option to starting phases."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.memory import check_batch_fits, in_shrinking_chunks
from ..layers.channels import ScaledChannels, scale
from ..layers.linalg import to_unit_modulus
from ..model.batches import flat_slice, flat_view, mask_invalid, with_stand_ins
from ..model.fields import Array, as_tensor, can_read
from ..model.outcome import Spectral, Start
from ..model.problem import Problem, assemble, with_fields
from ..model.rate import as_vector, warn_of_real_start
from ..model.solution import Solution
from .network import WarmStartNet, check_network_fits
from .random import random_phases
from .spectral import spectral_phases

Init = str | Array | Solution | Callable[[Problem], Tensor] | None
FusedNetwork = Callable[[WarmStartNet], Callable[[Problem], Tensor] | None]  # its kernel, if any

INIT_NAMES = ("ones", "spectral", "random", "learned")
_UNIT_TOLERANCE = 1e-3
_NETWORK_ELEMENTS_AT_ONCE = {"cpu": 2**16, "other": 2**20}


def check_init(name: str, init: Init) -> Init:
    if isinstance(init, (Tensor, np.ndarray)):
        _check_unit(as_tensor(name, init))
    elif isinstance(init, Solution):
        _check_unit(init.theta)
    elif not (init is None or callable(init) or (isinstance(init, str) and init in INIT_NAMES)):
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, INIT_NAMES))}, unit phasors, "
            f"a module that gives them, or a Solution, got {init!r:.60}"
        )
    return init


def resolve_start(
    problem: Problem, init: Init, seed: int, first: int = 0, name: str = "init"
) -> Start:
    """Return what `init` stands for: phases that broadcast with the problem, or `Spectral`."""
    if init is None or isinstance(init, str):
        if init == "spectral":
            return Spectral()
        if init == "random":
            return random_phases(problem, seed, first)
        return problem.h_ai.new_ones(problem.elements)
    if isinstance(init, Solution):
        init = init.theta
    phases = network_output(init, problem) if callable(init) else init
    if callable(init) and isinstance(phases, tuple) and isinstance(phases[-1], Tensor):
        raise TypeError(
            f"{name} gave a tuple, but a start of solve gives phases alone; UnrolledSolver also "
            "takes its beams, and solve takes it as the method"
        )
    phases = as_vector(name, phases, problem.elements, problem)
    warn_of_real_start(name, phases)
    return phases.to(problem.dtype)


def network_output(network: Callable[[Problem], Any], problem: Problem) -> Any:
    """Call a start on the flattened batch, and give what it returns the problem's batch axes."""
    if type(network) is WarmStartNet:  # it takes any batch, and invalid samples
        return network(problem)
    batch = problem.batch_shape
    found = network(with_stand_ins(flat_view(problem, batch))[0])
    if isinstance(found, Solution):
        found = found.theta
    if len(batch) == 1:
        return found

    def restored(tensor: Any, axis: int) -> Any:
        if not isinstance(tensor, Array) or tensor.ndim < 2 or tensor.shape[axis] != batch.numel():
            return tensor
        return tensor.reshape(*tensor.shape[:axis], *batch, *tensor.shape[axis:][1:])

    if isinstance(found, tuple):
        return tuple(restored(each, 0) for each in found[:3])
    return restored(found, -2)


def prepare(problem: Problem, start: Start) -> tuple[Problem, Tensor, ScaledChannels, Tensor]:
    """Return the masked problem, its valid samples, its working form and its first phases."""
    if not isinstance(start, Tensor):
        masked, valid = mask_invalid(problem)
        channels = scale(masked)
        return masked, valid, channels, spectral_phases(channels, *start)
    masked, valid = mask_invalid(problem, start.isfinite().all(-1))
    return masked, valid, scale(masked), to_unit_modulus(start.where(valid[..., None], 1))


def batched_start(
    problem: Problem, init: Init, seed: int, first: int, fused: FusedNetwork
) -> tuple[Problem, Start]:
    """Return the problem widened to the start's batch, and the start with one batch axis."""
    if isinstance(init, str) and init == "learned":
        init = _shipped_network(problem.device)
    if isinstance(init, WarmStartNet):
        check_network_fits(init, problem)
        run: Callable[[Problem], Tensor] = init
        budget = _NETWORK_ELEMENTS_AT_ONCE["cpu" if problem.device.type == "cpu" else "other"]
        if kernel := fused(init):
            run, budget = kernel, _NETWORK_ELEMENTS_AT_ONCE["other"]
        count, size = problem.batch_shape.numel(), max(1, budget // problem.elements)
        parts = list(
            in_shrinking_chunks(count, size, lambda *span: run(flat_slice(problem, *span)))
        )
        return problem, torch.cat(parts) if len(parts) > 1 else parts[0]
    start = resolve_start(problem, init, seed, first)
    if not isinstance(start, Tensor):
        return problem, start
    if callable(init):
        _check_unit(start)
    power, _ = torch.broadcast_tensors(problem.power.expand(problem.batch_shape), start[..., 0])
    widened = with_fields(problem, power=power)
    check_batch_fits(power.shape, problem.elements * start.itemsize, start.device)
    phases = to_unit_modulus(start.detach()).expand(*power.shape, problem.elements)
    return widened, phases.reshape(power.numel(), problem.elements)


def all_starts(problem: Problem, given: Start, count: int, seed: int) -> Iterator[Start]:
    """Yield `given`, and then the numbered starts that differ from it, `count` in all."""
    yield given
    first = 0 if isinstance(given, Tensor) else 1
    for number in range(first, first + count - 1):
        yield numbered_start(problem, number, seed)


def numbered_start(problem: Problem, number: int, seed: int) -> Start:
    """Return one of an endless series of starts, for a flat batch.

    Spectral ones come first: for each of Bob's antennas, with each user's first before any second,
    and then from two more eigenvectors. Random phases, shared by the batch, follow.
    """
    rows = sorted(range(problem.h_ib.shape[-2]), key=lambda row: row % problem.bob_antennas)
    spectral = [Spectral(row=row) for row in rows]
    spectral += map(Spectral, range(1, min(3, problem.antennas)))
    if number < len(spectral):
        return spectral[number]
    lone = assemble(tensor.new_empty(tensor.shape[1:]) for tensor in problem.tensors)
    return random_phases(lone, seed, draw=1 + number - len(spectral)).expand(len(problem), -1)


@cache
def _shipped_network(device: torch.device) -> WarmStartNet:
    """Return the shipped network, which is read once. No user sees it, so none can change it."""
    return WarmStartNet.pretrained().to(device)


def _check_unit(phases: Tensor) -> None:
    """Raise unless the phases have unit modulus. NaN passes, and marks its own sample invalid."""
    if can_read(phases):
        sizes = phases.detach().abs()
        off = sizes.isfinite() & ((sizes - 1).abs() > _UNIT_TOLERANCE)
        if off.any():
            raise ValueError(
                f"init must hold unit phasors, but one has modulus {sizes[off][0].item():.4g}; "
                "for angles in radians, pass torch.exp(1j * angles)"
            )
