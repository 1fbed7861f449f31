"""The command `compile`."""

import logging
import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor
from typing import Annotated

import torch
from typer import Option

from ..common.checks import check_choice, warn
from ..kernels.availability import numba_obstacle
from ..model.scenario import Scenario
from ..solvers.methods.table import BEST, PAPER
from ..solvers.solve import solve
from ..solvers.unrolled.solver import UnrolledSolver
from .console import say
from .groups import DTYPES, device_named


def compile(
    dtype: Annotated[
        str | None, Option(help="Only the CPU's kernels for complex64, or for complex128.")
    ] = None,
    device: Annotated[
        str, Option(help="With cuda or cuda:N, also the Triton kernels for -N, -L and -M.")
    ] = "cpu",
    antennas: Annotated[int | None, Option("--antennas", "-N", help="Alice's (4).")] = None,
    elements: Annotated[int | None, Option("--elements", "-L", help="The surface's (32).")] = None,
    eve_antennas: Annotated[int | None, Option("--eve-antennas", "-M", help="Eve's (1).")] = None,
) -> None:
    """Build the kernels ahead of time, for a container or a cluster.

    The CPU's kernels serve every size, but only the kind of processor that they were built on. They
    are kept inside the package, or in the folder NUMBA_CACHE_DIR if that is set.
    """
    if obstacle := numba_obstacle():
        raise ValueError(f"nothing can be compiled, since {obstacle}")
    dtypes = list(DTYPES) if dtype is None else [check_choice("--dtype", dtype, DTYPES)]
    given = {"antennas": antennas, "elements": elements, "eve_antennas": eve_antennas}
    sizes = {name: size for name, size in given.items() if size is not None}
    target, scenario = device_named(device), Scenario(**sizes)  # type: ignore[arg-type]
    if target.type == "cuda":
        _compile_for_gpu(scenario, target)
        say(f"Ready: the Triton kernels for {target}")
    elif sizes:
        warn("the CPU's kernels serve every size, so -N, -L and -M count only with --device cuda")
    say("Building the CPU's kernels, which takes a few minutes unless they are built already")
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(dtypes), spawning, _end_with_parent) as pool:
        for name, kept in zip(dtypes, pool.map(_compile_for_cpu, dtypes), strict=True):
            if not kept:
                raise ValueError(
                    "the kernels cannot be kept; set NUMBA_CACHE_DIR to a writable folder"
                )
            say(f"Ready: the CPU's kernels for {name}")


def _end_with_parent() -> None:
    """Make this worker exit when the command does, even if that is killed."""

    def wait() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _compile_for_cpu(dtype: str) -> bool:
    """Build the CPU's kernels for one dtype, and return whether they could be kept on disk."""
    from ..kernels.cpu.launch import compile_all

    logging.getLogger("irs_torch").setLevel(logging.ERROR)  # its advice is to run this command
    return compile_all(dtype)


def _compile_for_gpu(scenario: Scenario, device: torch.device) -> None:
    """Build the Triton kernels for the scenario's sizes, by running them on one sample."""
    problem = scenario.sample(1, seed=0, device=device)
    for method in (PAPER, BEST):
        solve(problem, method, init="learned", backend="triton", max_iterations=0)
    model = UnrolledSolver(1, learn_steps=True, backend="triton").to(device)
    model(problem).objective.sum().backward()
