"""What a backend says of itself, and which of a method's backends can honour a call."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.checks import check_choice
from ...kernels import choice
from ...model.outcome import Spectral, Start
from ...model.problem import Problem
from ...model.solution import Solution, map_tensors
from . import triton_proof
from .options import STOP_RULE, Options

Runner = Callable[[Problem, Start, Options], Solution]  # on a flat batch


def _no_limit(problem: Problem, options: Options) -> str | None:
    return None


def _never(problem: Problem, options: Options) -> bool:
    return False


class Backend(NamedTuple):
    """One implementation of a method, and its limits."""

    run: Runner
    reads: Collection[str] = STOP_RULE  # the options that `run` honours
    size_limit: Callable[[Problem, Options], str | None] = _no_limit  # says which is exceeded
    needs_chunks: bool = True  # not if its memory is the same for any batch
    # Whether a problem on CUDA is small enough to go to the CPU. If so, `run` is `on_the_cpu`.
    is_small: Callable[[Problem, Options], bool] = _never


def on_the_cpu(run: Runner) -> Runner:
    """Return `run` made to take a problem from any device, and give its solution back there."""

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
    """Return the backend asked for, or raise if it cannot run. "auto" picks one that can."""
    asked = check_choice("backend", options.backend, choice.BACKENDS)
    if asked != "auto":
        allowed = [each for each in ("auto", *offered) if each in choice.BACKENDS]
        check_choice(f"backend for method {method!r}", asked, allowed)
        if complaint := _misfit(offered[asked], offered, problem, options):
            fix = "auto" if asked == "torch" else "torch"
            raise ValueError(f"backend {asked!r} {complaint}; use backend {fix!r}")
        return choice.named(asked, problem)
    fitting = [name for name, x in offered.items() if not _misfit(x, offered, problem, options)]
    if not fitting:
        raise ValueError(f"no backend of method {method!r} takes all these options; leave some out")
    on_cuda = problem.device.type == "cuda"
    small = on_cuda and "numba" in fitting and offered["numba"].is_small(problem, options)
    return choice.automatic(fitting, problem, partial(_is_proven, offered), small)


def _misfit(
    backend: Backend, offered: Mapping[str, Backend], problem: Problem, options: Options
) -> str | None:
    """Return why a backend cannot run: an option that only others read, or too large a size."""
    for name in options.changed():
        if name not in backend.reads and any(name in other.reads for other in offered.values()):
            return f"cannot honour the option {name}"
    return backend.size_limit(problem, options)


def _is_proven(offered: Mapping[str, Backend], problem: Problem) -> bool:
    kernel = offered["triton"].run
    return triton_proof.is_proven(kernel, partial(_trial, kernel, offered["torch"].run), problem)


def _trial(kernel: Runner, in_torch: Runner, problem: Problem, on_kernel: bool) -> Tensor:
    """Return the histories of a few iterations from two starts, for `triton_proof` to compare."""
    run = kernel if on_kernel else in_torch
    rule = Options(tol=0, max_iterations=triton_proof.DEPTH, history=True)
    starts: list[Start] = [triton_proof.given_start(problem), Spectral()]
    return torch.stack([run(problem, start, rule).history for start in starts])  # type: ignore[misc]
