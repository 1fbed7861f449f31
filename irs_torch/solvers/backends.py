"""Which backend runs which method."""

from collections.abc import Callable
from functools import partial

import torch

from ..checks import check_choice
from ..init.starts import prepare
from ..outcome import Outcome, Start, StopRule
from ..problem import Problem
from ..solution import Status
from . import classical
from .alternating import Alternating
from .element_wise import ElementWise
from .loop import Method, run_method
from .quasi_newton import QuasiNewton

Runner = Callable[[Problem, Start, StopRule], Outcome]

BACKENDS = ("auto", "torch", "numba", "triton")
# Each method's backends, in the order that "auto" prefers them on the CPU.
METHODS = {
    "alternating": ("numba", "torch", "triton"),
    "classical": (),
    "quasi-newton": ("numba", "torch"),
    "element-wise": ("torch",),
    "random": ("torch",),
    "no-irs": ("torch",),
    "grid": ("torch",),
}


def resolve_backend(method: str, backend: str, device: torch.device) -> str:
    """The backend that will run; "numpy" for the classical loop."""
    offered = METHODS[check_choice("method", method, METHODS)]
    if check_choice("backend", backend, BACKENDS) == "auto":
        return "numpy" if not offered else offered[0] if device.type == "cpu" else "torch"
    check_choice(f"backend for method {method!r}", backend, ("auto", *offered))
    if backend == "numba" and device.type != "cpu":
        raise ValueError(
            f"backend 'numba' runs on the CPU, but the problem is on {device}; use 'torch'"
        )
    return backend


def runner_for(method: str, backend: str) -> Runner:
    if backend == "numpy":
        return _run_classical
    if backend == "numba":
        from ..kernels.cpu.launch import run_fused

        return partial(run_fused, quasi_newton=method == "quasi-newton")
    if backend == "triton":
        from ..kernels.gpu.launch import run_triton

        return run_triton
    iterative: dict[str, Callable[[], Method]] = {
        "alternating": Alternating,
        "quasi-newton": QuasiNewton,
        "element-wise": ElementWise,
    }
    return partial(run_method, iterative[method]()) if method in iterative else _run_beam_only


def _run_beam_only(problem: Problem, start: Start, rule: StopRule) -> Outcome:
    """For methods that choose their phases in one go: the W step, and nothing left to converge."""
    outcome = run_method(Alternating(), problem, start, StopRule(0, 0, history=False))
    exhausted = outcome.status == int(Status.MAX_ITERATIONS)
    history = outcome.objective[:, None].expand(-1, rule.max_iterations + 1)
    return outcome._replace(
        status=outcome.status.masked_fill(exhausted, int(Status.CONVERGED)),
        history=history if rule.history else None,
    )


def _run_classical(problem: Problem, start: Start, rule: StopRule) -> Outcome:
    masked, valid, _, phases = prepare(problem, start)
    arrays = [tensor.numpy(force=True) for tensor in masked.to(torch.complex128).tensors]
    theta = phases.to("cpu", torch.complex128).sgn()
    direction = theta.new_zeros(len(problem), problem.antennas)
    iterations = theta.new_zeros(len(problem), dtype=torch.int64)
    converged = torch.zeros_like(iterations, dtype=torch.bool)
    history = theta.real.new_zeros(len(problem), rule.max_iterations + 1 if rule.history else 0)
    for sample in valid.nonzero()[:, 0].tolist():
        h_ai, h_ib, h_ie, h_ab, h_ae, *levels = (array[sample] for array in arrays)
        channel = classical.Channel(h_ai, h_ib[0].conj(), h_ie, h_ab[0].conj(), h_ae, *levels)
        diagonal, w, rates, done = classical.algorithm_1(
            channel, theta[sample].numpy(), rule.tol, rule.max_iterations
        )
        theta[sample] = torch.from_numpy(diagonal)
        direction[sample] = torch.from_numpy(w / channel.P**0.5)
        iterations[sample], converged[sample] = len(rates) - 1, bool(done)
        if rule.history:
            history[sample, : len(rates)] = history.new_tensor(rates)
    return Outcome.of(
        masked,
        valid,
        theta.to(problem.h_ai),
        direction.to(problem.device),
        iterations.to(problem.device),
        converged.to(problem.device),
        history.to(problem.power) if rule.history else None,
    )
