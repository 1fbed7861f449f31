"""The trial that the paper's layers must pass on Triton before "auto" takes it."""

import torch
from torch import Tensor

from ...common.eager import constant_when_traced
from ...layers.beamformer import BeamformerLayer
from ...layers.iterate import Steps
from ...layers.phase import PhaseLayer
from ...model.outcome import Spectral, Start
from ...model.problem import Problem, with_tensors
from ...model.solution import Solution
from ..shared import triton_proof
from .loop import Plan, unroll
from .runs import alternating_run


def triton_takes_the_layers(problem: Problem) -> bool:
    if not triton_proof.fits(problem):
        return False
    return _is_proven(problem.device, *triton_proof.sizes_of(problem))


@constant_when_traced
def _is_proven(device: torch.device, *sizes: int) -> bool:
    return triton_proof.is_proven_at("layers", _trial, device, *sizes)


def _trial(problem: Problem, on_kernel: bool) -> Tensor:
    """Return the objectives, and the gradient of a loss on every output times each input's size."""
    depth = triton_proof.DEPTH
    steps = Steps(*torch.full((2, depth), 0.25, device=problem.device, requires_grad=True))
    beamformer, backend = BeamformerLayer(), "triton" if on_kernel else "torch"
    layers = alternating_run(PhaseLayer(), beamformer, steps, depth, backend)

    def run(problem: Problem, start: Start) -> Solution:
        return unroll(problem, start, Plan([layers], beamformer, backend, history=True))

    with torch.no_grad():
        from_its_own_start = run(problem, Spectral()).objective
    given = *problem.tensors, triton_proof.given_start(problem)
    inputs = [each.clone().requires_grad_() for each in given]
    found = run(with_tensors(problem, inputs[:-1]), inputs[-1])
    assert found.history is not None
    direction = found.w / problem.power[:, None].sqrt()
    loss = found.history.sum() + found.theta.real.mean() + direction.imag.mean()
    # Single precision holds a gradient less well than a value, hence the 10. The steps' gradients
    # are small, but the batch and the elements average their rounding out.
    sizes = [each.abs().amax() / 10 for each in inputs] + [1.0] * len(steps)
    gradients = torch.autograd.grad(loss, [*inputs, *steps])
    scaled = [(gradient * size).flatten() for gradient, size in zip(gradients, sizes, strict=True)]
    return torch.cat([from_its_own_start, found.history.flatten(), *scaled]).detach()
