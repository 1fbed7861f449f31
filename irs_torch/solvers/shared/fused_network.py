"""The light network on a kernel, for any batch."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...common.eager import constant_when_traced
from ...init.light import flat_weights
from ...init.network import WarmStartNet, check_network_fits, is_plain_light_network
from ...kernels.fusing import check_outputs_fit, flat_fields
from ...kernels.operations import light_network
from ...layers.beamformer import BeamformerLayer
from ...model.problem import Problem
from . import triton_proof


def fused_network(
    network: WarmStartNet, problem: Problem, backend: str, asked: str
) -> Callable[[Problem], Tensor] | None:
    """Its kernel, if the solver's `backend`, for which the user `asked`, can run it."""
    if backend not in ("numba", "triton") or not is_plain_light_network(network):
        return None
    if backend == "numba" and problem.device.type != "cpu":
        return None
    if backend == "triton" and asked == "auto":
        sizes = triton_proof.sizes_of(problem)
        if not (triton_proof.fits(problem) and _is_proven(problem.device, *sizes)):
            return None
    return partial(_network_phases, network, backend=backend)


def _network_phases(network: WarmStartNet, problem: Problem, backend: str) -> Tensor:
    """Without a gradient. The weights are taken in the problem's precision."""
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
    """With the shipped network's first blocks."""
    network = WarmStartNet.pretrained().to(problem.device)
    del network.blocks[triton_proof.DEPTH :]
    theta = _network_phases(network, problem, "triton") if on_kernel else network(problem)
    return BeamformerLayer()(problem, theta).objective
