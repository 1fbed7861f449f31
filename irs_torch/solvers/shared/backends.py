"""What a backend says of itself, and which of a method's backends runs."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.checks import check_choice
from ...kernels.availability import numba_can_run, numba_obstacle
from ...kernels.gpu.layout import check_fits
from ...model.outcome import Spectral, Start
from ...model.problem import Problem
from ...model.solution import Solution, map_tensors
from . import triton_proof
from .options import BACKENDS, STOP_RULE, Options

Runner = Callable[[Problem, Start, Options], Solution]  # on a flat batch


def _no_limit(problem: Problem, options: Options) -> str | None:
    return None


def _never(problem: Problem, options: Options) -> bool:
    return False


class Backend(NamedTuple):
    run: Runner
    reads: Collection[str] = STOP_RULE  # the options that `run` honours
    size_limit: Callable[[Problem, Options], str | None] = _no_limit  # says which is exceeded
    needs_chunks: bool = True  # not if its memory is the same for any batch
    beats_cuda: Callable[[Problem, Options], bool] = _never  # if so, `run` must be `on_the_cpu`


def on_the_cpu(run: Runner) -> Runner:
    """Take a problem from any device, and give the solution back there."""

    def run_there(problem: Problem, start: Start, options: Options) -> Solution:
        if problem.device.type == "cpu":
            return run(problem, start, options)
        if isinstance(options.init, Solution):
            options = options._replace(init=map_tensors(options.init, lambda each: each.cpu()))
        found = run(problem.to("cpu"), start.cpu() if isinstance(start, Tensor) else start, options)
        return map_tensors(found, lambda tensor: tensor.to(problem.device))

    return run_there


def choose_backend(
    method: str, offered: Mapping[str, Backend], problem: Problem, options: Options
) -> str:
    """The one asked for, if it can run. "auto" takes the first in `offered` that can."""
    asked = check_choice("backend", options.backend, BACKENDS)
    if asked != "auto":
        allowed = [each for each in ("auto", *offered) if each in BACKENDS]
        check_choice(f"backend for method {method!r}", asked, allowed)
        if complaint := _misfit(offered[asked], offered, problem, options):
            fix = "auto" if asked == "torch" else "torch"
            raise ValueError(f"backend {asked!r} {complaint}; use backend {fix!r}")
        return checked_for_device(asked, problem)
    on_cuda = problem.device.type == "cuda"
    for name, backend in offered.items():
        if _misfit(backend, offered, problem, options):
            continue
        if on_cuda and backend.beats_cuda(problem, options) and numba_can_run():
            return name
        if _is_usable(name, offered, problem):
            return name
    raise ValueError(f"no backend of method {method!r} takes all these options; leave some out")


def _misfit(
    backend: Backend, offered: Mapping[str, Backend], problem: Problem, options: Options
) -> str | None:
    """An option that is set and that only other backends read, or a size past its limit."""
    for name in options.changed():
        if name not in backend.reads and any(name in other.reads for other in offered.values()):
            return f"cannot honour the option {name}"
    return backend.size_limit(problem, options)


def _is_usable(name: str, offered: Mapping[str, Backend], problem: Problem) -> bool:
    if name == "numba":
        return numba_is_usable(problem)
    if name == "triton":
        kernel = offered["triton"].run
        trial = partial(_trial, kernel, offered["torch"].run)
        return triton_proof.is_proven(kernel, trial, problem)
    return True


def _trial(kernel: Runner, in_torch: Runner, problem: Problem, on_kernel: bool) -> Tensor:
    run = kernel if on_kernel else in_torch
    rule = Options(tol=0, max_iterations=triton_proof.DEPTH, history=True)
    starts: list[Start] = [triton_proof.given_start(problem), Spectral()]
    return torch.stack([run(problem, start, rule).history for start in starts])  # type: ignore[misc]


def numba_is_usable(problem: Problem) -> bool:
    return problem.device.type == "cpu" and numba_can_run()


def checked_for_device(backend: str, problem: Problem) -> str:
    """For a backend that the user has named."""
    if backend == "triton":
        check_fits(problem)
    elif backend == "numba" and problem.device.type != "cpu":
        raise ValueError(
            f"backend 'numba' runs on the CPU, but the problem is on {problem.device}; use 'torch'"
        )
    elif backend == "numba" and (obstacle := numba_obstacle()):
        raise ValueError(f"backend 'numba' cannot run, since {obstacle}, or use 'torch'")
    return backend
