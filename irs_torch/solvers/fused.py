"""`UnrolledSolver`'s layers and the light network on a kernel, for any batch."""

import math

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from ..common.memory import check_batch_fits
from ..init.light import LightBlock, flat_weights
from ..init.network import WarmStartNet, check_network_fits
from ..kernels.operations import fused_layers, light_network
from ..layers.implicit import wants_gradient
from ..layers.linalg import unit
from ..model.fields import LINKS, can_read
from ..model.outcome import Outcome, Scores
from ..model.problem import Problem
from ..model.solution import Solution, Status

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def is_plain(module: nn.Module, *kinds: type) -> bool:
    """Whether a kernel, which passes over subclasses, adapters and hooks, may stand in."""
    if any(getattr(torch_module, f"_global{name}") for name in _HOOKS):
        return False
    return all(
        type(part) in kinds
        and "forward" not in part.__dict__
        and not any(getattr(part, name) for name in _HOOKS)
        for part in module.modules()
    )


def is_plain_light_network(network: WarmStartNet) -> bool:
    plain = is_plain(network, WarmStartNet, nn.ModuleList, LightBlock, nn.Linear)
    return plain and next(network.parameters()).dtype in (torch.float32, torch.float64)


def network_phases(network: WarmStartNet, problem: Problem, backend: str) -> Tensor:
    """Without a gradient. The weights are taken in the problem's precision."""
    check_network_fits(network, problem)
    batch, weights = problem.batch_shape, flat_weights(network.blocks).to(problem.power.dtype)
    _check_fits(problem, batch, 1)
    phases = light_network(*_flat_fields(problem.detach(), batch), weights, network.width, backend)
    return phases.reshape(*batch, problem.elements)


def run_layers(
    problem: Problem,
    start: Tensor | None,
    steps: Tensor | None,
    layers: int,
    backend: str,
    *,
    history: bool,
    checkpointing: bool = False,
) -> Solution:
    """From the spectral start if there is no other. `steps` is as `kernels.operations` takes it."""
    batch = problem.batch_shape
    if start is not None:
        if start.shape[:-1] not in ((), batch):
            batch = torch.broadcast_shapes(batch, start.shape[:-1])
        # NaN is kept out of the scaling, whose gradient would spread it to a shared network.
        finite = start.detach() * 0 == 0
        start = _flat(unit(start.where(finite, 1)).where(finite, math.nan), batch, 1)
    inputs = [each for each in (*problem.tensors, start, steps) if each is not None]
    taped = wants_gradient(*inputs) and not checkpointing
    _check_fits(problem, batch, 2 + taped * layers)
    found = fused_layers(*_flat_fields(problem, batch), start, steps, layers, taped, backend)
    theta, w, objectives = (each.reshape(*batch, each.shape[1]) for each in found[:3])
    iterations, status = (
        torch.full(batch, int(each), device=problem.device)
        for each in (layers, Status.MAX_ITERATIONS)
    )
    trace = objectives if history else None
    scores = Scores.of_one_user(objectives[..., -1])
    return Outcome(theta, w[..., None], scores, iterations, status, trace).solution()


def _flat_fields(problem: Problem, batch: torch.Size) -> list[Tensor]:
    links, powers = problem.tensors[: len(LINKS)], problem.tensors[len(LINKS) :]
    table = torch.stack([each.expand(batch) for each in powers], -1)
    return [*(_flat(link, batch, 2) for link in links), table.reshape(math.prod(batch), 3)]


def _flat(tensor: Tensor, batch: torch.Size, axes: int) -> Tensor:
    """With one batch axis, or with none if the batch shares it."""
    own, tail = tensor.shape[:-axes], tensor.shape[-axes:]
    if not own or (own == batch and len(batch) == 1):
        return tensor
    if math.prod(own) == 1:
        return tensor.reshape(tail)
    return tensor.expand(*batch, *tail).reshape(math.prod(batch), *tail)


def _check_fits(problem: Problem, batch: torch.Size, rows_of_phases: int) -> None:
    if can_read(problem.power):
        copied = (problem.antennas + 1 + problem.eve_antennas) * (len(batch) > 1)
        sample_bytes = (rows_of_phases + copied) * problem.elements * problem.dtype.itemsize
        check_batch_fits(batch, sample_bytes, problem.device)
