"""Speed, memory and quality, measured."""

import importlib.util
import os
import platform
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from ..model.problem import Problem
from ..model.scenario import Scenario
from ..model.solution import Solution
from ..runs.timing import timed
from ..solvers.bound import is_proven, upper_bound
from ..solvers.methods.quantise import round_phases
from ..solvers.methods.table import BEST, PAPER, REFERENCE, backend_names
from ..solvers.solve import solve
from ..solvers.unrolled.graphed import GraphedSolver
from ..solvers.unrolled.solver import UnrolledSolver
from . import footprint
from .audit import fused_operations, operations_per_layer
from .device_check import BOUND, FUSED, GRAPH, NETWORK, TOLERANCE, device_agreements, gpu_backends
from .instructions import instruction_counts
from .jobs import job_figures, peer_figures
from .joint import joint_figures
from .learning import network_figures, step_figures
from .maximise import maximise_figures
from .measurement import Measurement, guarded
from .sites import site_figures
from .structured import structured_figures
from .training import network_step_figures, several_users_figures, training_figures

SECTIONS = (
    "speed",
    "scaling",
    "operations",
    "bound",
    "memory",
    "quality",
    "structured",
    "peer",
    "training",
    "jobs",
    "learning",
    "wider",
    "maximise",
    "sites",
    "stream",
    "instructions",
)
DEFAULT_SECTIONS = SECTIONS[:5]
CASES = {
    "default": Scenario(),
    "Bob at 44 m": Scenario(bob_x=44),
    "Bob at 20 m": Scenario(bob_x=20),
    "M=4": Scenario(eve_antennas=4),
    "M=4, Bob at 44 m": Scenario(eve_antennas=4, bob_x=44),
    "35 dBW": Scenario(power=10**3.5),
    "M=4, 35 dBW, Bob at 48 m": Scenario(eve_antennas=4, power=10**3.5, bob_x=48),
    "L=256, Bob at 48 m": Scenario(elements=256, bob_x=48),
}
_PEER_CHANNELS, _CLASSICAL_CHANNELS, _SCALING_ITERATIONS = 256, 4, 30


def machine(device: torch.device) -> dict[str, Any]:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    return {
        "device": name,
        "cpus": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
    }


@dataclass(frozen=True)
class Bench:
    """Each of `SECTIONS` is a method that yields its figures as it measures them."""

    count: int
    device: torch.device
    backend: str = "auto"  # every one that runs on the device
    seconds: float = 2.0  # spent on repeating each timing
    failed: set[str] = field(default_factory=set)  # paths that are wrong, and so are not timed

    def run(self, section: str) -> Iterator[Measurement]:
        return guarded(section, getattr(self, section)())

    def check(self) -> Iterator[Measurement]:
        for path, eve_antennas, difference, error in device_agreements(self.device, self.backend):
            name = f"{path}, M={eve_antennas}: difference from the CPU"
            if not difference <= TOLERANCE:
                self.failed.add(path)
                error = error or f"{difference:.2g} bit, where {TOLERANCE:g} is allowed"
            yield Measurement(name, difference, "bit", error)

    def speed(self) -> Iterator[Measurement]:
        problem, peer, peer_rate = self._draw(Scenario()), None, 0.0
        shared = min(self.count, _PEER_CHANNELS)
        if importlib.util.find_spec("pymanopt"):
            from .pymanopt_peer import pymanopt_rates

            rates, seconds = self._time(partial(pymanopt_rates, problem[:shared]))
            peer, peer_rate = seconds / shared, sum(rates) / shared
            yield Measurement(f"pymanopt, on {shared} channels", 1 / peer, "channels/s")
        few = problem[:_CLASSICAL_CHANNELS]
        _, seconds = timed(partial(solve, few, REFERENCE), self.device)
        yield Measurement(f"classical, on {len(few)} channels", len(few) / seconds, "channels/s")

        def solver(method: str, backend: str) -> Iterator[Measurement]:
            name = f"{method}, {backend}"
            solution, seconds = self._time(partial(solve, problem, method, backend=backend))
            yield Measurement(name, self.count / seconds, "channels/s")
            if peer is not None:
                ratio = peer * self.count / seconds
                yield Measurement(f"{name}: speed over pymanopt's", ratio, "x")
                excess = float(solution.rate[:shared].mean()) - peer_rate
                yield Measurement(f"{name}: mean rate minus pymanopt's", excess, "bit")

        def fixed(
            name: str, build: Callable[[], Callable[[Problem], Any]]
        ) -> Iterator[Measurement]:
            yield Measurement(
                name, self.count / self._time(partial(build(), problem))[1], "channels/s"
            )

        for method in (PAPER, BEST, "element-wise"):
            for backend in self._backends(method):
                yield from guarded(f"{method}, {backend}", solver(method, backend))
        models = {
            f"{name}, {backend}": UnrolledSolver(layers, init, backend=backend)
            for backend in self._backends(PAPER)
            if (NETWORK if backend == "torch" else FUSED) not in self.failed
            for name, layers, init in (("network alone", 0, "learned"), ("10 layers", 10, "ones"))
        }
        for name, model in models.items():
            yield from guarded(name, fixed(name, partial(model.to, self.device)))
            if self.device.type == "cuda" and GRAPH not in self.failed:
                name += f", {GRAPH}"
                yield from guarded(name, fixed(name, partial(GraphedSolver, model, problem)))
        for method in ("random", "no-irs") if self.backend in ("auto", "torch") else ():
            yield from guarded(
                method, fixed(method, partial(partial, solve, method=method, seed=0))
            )

    def scaling(self) -> Iterator[Measurement]:
        """Yield the time of one iteration, and how it grows with M and with L."""

        def ratios(backend: str) -> Iterator[Measurement]:
            base = self._iteration_seconds(Scenario(), backend)
            yield Measurement(f"{backend}: one iteration of one channel", 1e6 * base, "µs")
            larger = Scenario(eve_antennas=4), Scenario(elements=320)
            for name, scenario in zip(("M=4 over M=1", "L=320 over L=32"), larger, strict=True):
                ratio = self._iteration_seconds(scenario, backend) / base
                yield Measurement(f"{backend}: an iteration at {name}", ratio, "x")

        for backend in self._backends(PAPER):
            yield from guarded(backend, ratios(backend))

    def operations(self) -> Iterator[Measurement]:
        for eve_antennas in (1, 4):
            for training, name in ((False, "inference"), (True, "forward and backward")):
                count = operations_per_layer(eve_antennas, training)
                yield Measurement(
                    f"one layer off the CPU, M={eve_antennas}, {name}", count, "operations"
                )
        count = operations_per_layer(1, training=False, users=3)
        yield Measurement("one layer for 3 users, inference", count, "operations")
        for job in ("training", "inference"):
            yield Measurement(
                f"any number of fused layers, {job}", fused_operations(10, job), "operations"
            )

    def bound(self) -> Iterator[Measurement]:
        if BOUND in self.failed:
            return
        problem = self._draw(Scenario(), 1000)
        rate = self._solve(problem, BEST, starts=16).rate
        bound, seconds = timed(partial(upper_bound, problem), self.device, repeats=2)
        gap = bound - rate
        yield Measurement(f"upper bound of {len(problem)} channels", seconds, "s")
        yield Measurement("its mean distance from the best of 16 starts", float(gap.mean()), "bit")
        yield Measurement(
            "samples proven optimal", 100 * float(is_proven(rate, bound).double().mean()), "%"
        )
        lone = self._draw(Scenario(antennas=1), 1000)
        gap = upper_bound(lone) - self._solve(lone, BEST, starts=16).rate
        yield Measurement("the same distance at N=1", float(gap.mean()), "bit")

    def memory(self) -> Iterator[Measurement]:
        count = round(100_000 * min(1, self.count / 4096))
        for backend in self._backends(PAPER):
            name = f"{backend}: solve on {count:,} channels, beyond its input"
            if self.device.type == "cuda":
                problem = Scenario().sample(count, seed=0, device=self.device)
                torch.cuda.reset_peak_memory_stats(self.device)
                before = torch.cuda.memory_allocated(self.device)
                solve(problem, backend=backend)
                yield Measurement(
                    name, (torch.cuda.max_memory_allocated(self.device) - before) / 1e9, "GB"
                )
            elif footprint.MEASURABLE:
                yield Measurement(name, footprint.measure(backend, count)["gigabytes"], "GB")

    def quality(self) -> Iterator[Measurement]:
        for case, scenario in CASES.items():
            problem = self._draw(scenario, 1024)
            best, paper = _mean(self._solve(problem, BEST, starts=16)), _mean(self._solve(problem))
            yield Measurement(f"{case}: best of 16 starts", best, "bit")
            yield Measurement(f"{case}: alternating, below it", best - paper, "bit")
            for starts in (1, 4):
                short = best - _mean(self._solve(problem, BEST, starts=starts))
                yield Measurement(f"{case}: quasi-newton, starts={starts}, below it", short, "bit")
            for init, layers in (("learned", 0), ("learned", 5), ("spectral", 5)):
                rate = _mean(self._solve(problem, init=init, max_iterations=layers, tol=0))
                name = f"{case}: {init}, {layers} layers, over alternating"
                yield Measurement(name, 100 * rate / paper, "%")
        problem = self._draw(Scenario(), 1024)
        rounded = self._solve(
            problem, init=round_phases(self._solve(problem).theta, 4), max_iterations=0
        )
        gain = _mean(self._solve(problem, phase_bits=2)) - _mean(rounded)
        yield Measurement("two-bit phases, over plain rounding", gain, "bit")

    def structured(self) -> Iterator[Measurement]:
        yield from structured_figures(self._solve, self.count, self.device)

    def peer(self) -> Iterator[Measurement]:
        if self.device.type == "cpu" and self.backend in ("auto", "numba"):
            yield from peer_figures(self.count, self.seconds)

    def training(self) -> Iterator[Measurement]:
        if self.backend != "torch" and FUSED not in self.failed:
            yield from training_figures(self.count, self.device, self.seconds)
        if self.device.type == "cpu" and self.backend in ("auto", "numba"):
            yield from network_step_figures(self.count, self.seconds)
        if self.backend in ("auto", "torch"):
            yield from several_users_figures(self.count, self.device, self.seconds)

    def jobs(self) -> Iterator[Measurement]:
        if self.device.type == "cpu" and self.backend in ("auto", "numba"):
            yield from job_figures(self.count, self.seconds)

    def learning(self) -> Iterator[Measurement]:
        yield from network_figures(self._solve, self.count, self.device, self.seconds)
        yield from step_figures(self.count, self.device)

    def wider(self) -> Iterator[Measurement]:
        if self.backend != "triton":
            yield from joint_figures(self.count, self.device, self.backend, self.seconds)

    def maximise(self) -> Iterator[Measurement]:
        if self.backend in ("auto", "torch"):
            yield from maximise_figures(self.count, self.device, self.seconds)

    def sites(self) -> Iterator[Measurement]:
        yield from site_figures(self._solve, self.count, self.device, self.seconds)

    def stream(self) -> Iterator[Measurement]:
        count = round(1_000_000 * min(1, self.count / 4096))
        if footprint.MEASURABLE:
            found, name = (
                footprint.measure("stream", count),
                f"{count:,} drawn channels into a file, CPU",
            )
            yield Measurement(f"{name}: peak memory", found["gigabytes"], "GB")
            yield Measurement(
                f"{name}: share of the in-memory speed", 100 * found["share_of_speed"], "%"
            )

    def instructions(self) -> Iterator[Measurement]:
        if self.backend in ("auto", "triton"):
            yield from instruction_counts(self.count)

    def _solve(self, problem: Problem, method: str = PAPER, **options: Any) -> Solution:
        """Solve on the chosen backend, or else on the fastest that has not failed."""
        backends = sorted(self._backends(method), key=lambda each: each == "torch")
        if not backends:
            raise ValueError(f"no backend of {method} has passed its check")
        return solve(problem, method, backend=backends[0], **options)

    def _backends(self, method: str) -> list[str]:
        present = ["numba", "torch"] if self.device.type == "cpu" else gpu_backends()
        return [
            each
            for each in (present if self.backend == "auto" else [self.backend])
            if each in backend_names(method) and f"{method}, {each}" not in self.failed
        ]

    def _draw(self, scenario: Scenario, most: int | None = None) -> Problem:
        return scenario.sample(min(self.count, most or self.count), seed=0, device=self.device)

    def _time(self, work: Callable[[], Any]) -> tuple[Any, float]:
        """Return the work's result, and its best time in about `seconds`, or in two runs."""
        with torch.no_grad():
            result, first = timed(work, self.device)
            return result, min(
                first, timed(work, self.device, max(1, min(200, int(self.seconds / first))))[1]
            )

    def _iteration_seconds(self, scenario: Scenario, backend: str) -> float:
        problem = self._draw(scenario)
        solution, seconds = self._time(
            partial(solve, problem, backend=backend, tol=0, max_iterations=_SCALING_ITERATIONS)
        )
        return seconds / int(solution.iterations.sum())


def _mean(solution: Solution) -> float:
    return float(solution.rate.double().mean())
