"""The kernel against its strongest peer, and the whole job around the kernel."""

import importlib.util
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from ..model.scenario import Scenario
from ..runs.timing import timed_in_turn
from ..solvers.bound import upper_bound
from ..solvers.methods.table import BEST
from ..solvers.solve import solve
from .measurement import Measurement

_CPU = torch.device("cpu")
_LONE_CALLS = 200


def peer_figures(count: int, seconds: float) -> Iterator[Measurement]:
    """Yield the speed and the rate of the quasi-Newton kernel against JAX, if that is installed.

    Both sides run in complex64, and may use every core.
    """
    if not all(map(importlib.util.find_spec, ("jax", "optax"))):
        return
    from .jax_peer import jax_solver

    problem = Scenario().sample(count, seed=0)
    jobs: list[Callable[[], Any]] = [lambda: solve(problem, BEST).rate.numpy()]
    jobs += [jax_solver(problem, threads) for threads in (1, min(count, torch.get_num_threads()))]
    (ours, *rates), (our_time, *times) = timed_in_turn(jobs, _CPU, seconds=4 * seconds)
    for name, rate, time in zip(("JAX", "JAX on a split batch"), rates, times, strict=True):
        yield Measurement(name, count / time, "channels/s")
        yield Measurement(f"{BEST}, numba: speed over {name}", time / our_time, "x")
        excess = float(ours.mean(dtype=float) - rate.mean(dtype=float))
        yield Measurement(f"{BEST}, numba: mean rate minus that of {name}", excess, "bit")


def job_figures(count: int, seconds: float) -> Iterator[Measurement]:
    """Yield each job's time for a channel, and the time that the command takes to start.

    A job's time is in units of a fused quasi-Newton solve's.
    """
    problem = Scenario().sample(count, seed=0)
    lone = [problem[k] for k in range(min(count, _LONE_CALLS))]
    jobs: dict[str, tuple[Callable[[], Any], int]] = {
        "": (partial(solve, problem, BEST), count),
        "the same with phase_bits=2": (partial(solve, problem, BEST, phase_bits=2), count),
        "upper_bound": (partial(upper_bound, problem), count),
        "a call on one channel": (lambda: [solve(each, BEST) for each in lone], len(lone)),
        "Scenario.sample": (partial(Scenario().sample, count, 0), count),
    }
    _, times = timed_in_turn([job for job, _ in jobs.values()], _CPU, seconds=8 * seconds)
    yield Measurement("one fused quasi-Newton solve", 1e6 * times[0] / count, "µs")
    for (name, (_, channels)), time in list(zip(jobs.items(), times, strict=True))[1:]:
        yield Measurement(name, time / channels / (times[0] / count), "solves")
    flags = "--help", "--version"
    commands = [
        partial(subprocess.check_output, [sys.executable, "-m", "irs_torch", each])
        for each in flags
    ]
    for flag, time in zip(flags, timed_in_turn(commands, _CPU, seconds=seconds)[1], strict=True):
        yield Measurement(f"irs-torch {flag}", time, "s")
