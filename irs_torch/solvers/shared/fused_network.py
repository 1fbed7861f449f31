"""The light network on a kernel, for any batch."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...common.eager import constant_when_traced
from ...init.light import flat_weights
from ...init.network import WarmStartNet, check_network_fits, is_plain_light_network
from ...kernels import choice
from ...kernels.fusing import check_outputs_fit, flat_fields
from ...kernels.operations import light_network
from ...layers.beamformer import BeamformerLayer
from ...model.problem import Problem
from . import triton_proof


def fused_network(
    network: WarmStartNet, problem: Problem, backend: str, asked: str
) -> Callable[[Problem], Tensor] | None:
    """Return the network's kernel, if it has one on the solver's `backend`, as the user `asked`."""
    if not is_plain_light_network(network):
        return None
    chosen = choice.for_network(asked, problem, backend, _triton_takes_the_network)
    return None if chosen == "torch" else partial(_network_phases, network, backend=chosen)


def _triton_takes_the_network(problem: Problem) -> bool:
    sizes = triton_proof.sizes_of(problem)
    return triton_proof.fits(problem) and _is_proven(problem.device, *sizes)


def _network_phases(network: WarmStartNet, problem: Problem, backend: str) -> Tensor:
    """Return the network's phases without a gradient, taking the weights in the problem's dtype."""
    check_network_fits(network, problem)
    batch, weights = (
        problem.batch_shape,
        flat_weights(network.blocks).detach().to(problem.power.dtype),
    )
    check_outputs_fit(problem, batch, 1)
    phases = light_network(*flat_fields(problem.detach(), batch), weights, network.width, backend)
    return phases.reshape(*batch, problem.elements)


@constant_when_traced
def _is_proven(device: torch.device, *sizes: int) -> bool:
    return triton_proof.is_proven_at("network", _trial, device, *sizes)


@torch.no_grad()
def _trial(problem: Problem, on_kernel: bool) -> Tensor:
    """Return the objective after the shipped network's first blocks, for `triton_proof`."""
    network = WarmStartNet.pretrained().to(problem.device)
    del network.blocks[triton_proof.DEPTH :]
    theta = _network_phases(network, problem, "triton") if on_kernel else network(problem)
    return BeamformerLayer()(problem, theta).objective
