"""The classical loop on each sample of a batch in turn."""

import torch

from ...init.starts import prepare
from ...model.outcome import Outcome, Start, StopRule
from ...model.problem import Problem
from ...model.solution import Solution
from . import classical


def run(problem: Problem, start: Start, rule: StopRule) -> Solution:
    """Run Algorithm 1 in NumPy on each valid sample of a flat batch."""
    masked, valid, _, phases = prepare(problem, start)
    arrays = [tensor.numpy(force=True) for tensor in masked.to(torch.complex128).tensors]
    theta = phases.to("cpu", torch.complex128).sgn()
    direction = theta.new_zeros(len(problem), problem.antennas)
    iterations = theta.new_zeros(len(problem), dtype=torch.int64)
    converged = torch.zeros_like(iterations, dtype=torch.bool)
    history = theta.real.new_zeros(len(problem), rule.max_iterations + 1 if rule.history else 0)
    for sample in valid.nonzero()[:, 0].tolist():
        h_ai, h_ib, h_ie, h_ab, h_ae, *powers = (array[sample] for array in arrays)
        channel = classical.Channel(h_ai, h_ib[0].conj(), h_ie, h_ab[0].conj(), h_ae, *powers)
        diagonal, w, rates, done = classical.algorithm_1(
            channel, theta[sample].numpy(), rule.tol, rule.max_iterations
        )
        theta[sample] = torch.from_numpy(diagonal)
        direction[sample] = torch.from_numpy(w / channel.P**0.5)
        iterations[sample], converged[sample] = len(rates) - 1, bool(done)
        if rule.history:
            history[sample, : len(rates)] = history.new_tensor(rates)
    device = problem.device
    return Outcome.of(
        masked,
        valid,
        theta.to(problem.h_ai),
        direction[..., None].to(device),
        iterations=iterations.to(device),
        converged=converged.to(device),
        history=history if rule.history else None,
    ).solution()
