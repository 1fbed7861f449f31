"""A method that runs from one or more starts, a chunk at a time, and keeps each sample's best."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Protocol

import torch
from torch import Tensor

from ..common.eager import outside_transforms
from ..common.memory import check_batch_fits
from ..common.random_numbers import resolve_seed
from ..init.starts import batched_start, further_starts, resolve_start
from ..layers.implicit import wants_gradient
from ..model.outcome import Start
from ..model.problem import Problem
from ..model.solution import Solution, better_of, join
from .backends import fused_network
from .chunking import map_chunks, papers_bytes
from .envelope import with_envelope
from .options import Options, Runner
from .quantise import refined

ITERATIVE = ("init", "tol", "max_iterations", "starts", "phase_bits")


class Method(Protocol):
    @property
    def runners(self) -> Mapping[str, Runner]: ...  # by backend
    @property
    def takes(self) -> Collection[str]: ...  # the options that have an effect on it
    def solve(self, problem: Problem, options: Options, backend: str) -> Solution: ...


def given_and_further(chunk: Problem, given: Start, options: Options) -> Iterator[Start]:
    yield given
    yield from further_starts(chunk, given, options.starts - 1, options.seed or 0)


@dataclass(frozen=True)
class Search:
    runners: Mapping[str, Runner]
    takes: Collection[str] = ITERATIVE
    init: str = "ones"  # unless the user gives one
    starts: Callable[[Problem, Start, Options], Iterable[Start]] = given_and_further
    # Candidates with discrete phases. None if the starts are on the grid, and stay there.
    roundings: Callable[[Problem, Solution, Options, str], Iterable[Solution]] | None = refined
    sample_bytes: Callable[[Problem, Options], int] = papers_bytes

    def solve(self, problem: Problem, options: Options, backend: str) -> Solution:
        differentiable = wants_gradient(*problem.tensors)
        if options.init is None:
            options = options._replace(init=self.init)
        solution = outside_transforms(self._search, problem, options, backend)
        return with_envelope(problem, solution) if differentiable else solution

    def _search(self, problem: Problem, options: Options, backend: str) -> Solution:
        batch = _checked_batch(problem, options)
        named = isinstance(options.init, str) and options.init in ("ones", "spectral")
        one_run = options.starts == 1 and not options.points and self.starts is given_and_further
        if (
            backend == "numba"
            and named
            and one_run
            and len(batch) <= 1
            and self.roundings is refined
        ):
            # The kernel needs no chunks, and the rest would take far longer than a lone channel.
            return self.runners[backend](problem, resolve_start(problem, options.init, 0), options)
        with torch.no_grad():
            fused = partial(fused_network, problem=problem, backend=backend, asked=options.backend)
            seed = resolve_seed(options.seed)
            problem, start = batched_start(
                problem.detach(), options.init, seed, options.first, fused
            )
            work = partial(self._on_chunk, start, options, backend)
            batch = _checked_batch(problem, options)
            return join(map_chunks(problem, self.sample_bytes(problem, options), work), batch)

    def _on_chunk(
        self, start: Start, options: Options, backend: str, chunk: Problem, offset: int
    ) -> Solution:
        options, run = options._replace(first=options.first + offset), self.runners[backend]
        given = start[offset : offset + len(chunk)] if isinstance(start, Tensor) else start
        best = reduce(
            better_of, (run(chunk, x, options) for x in self.starts(chunk, given, options))
        )
        if not (options.points and self.roundings):
            return best
        discrete = reduce(better_of, self.roundings(chunk, best, options, backend))
        return dataclasses.replace(
            discrete, iterations=best.iterations, status=best.status, history=best.history
        )


def _checked_batch(problem: Problem, options: Options) -> torch.Size:
    """The result is held twice: in chunks, and joined."""
    batch, (elements, antennas) = problem.batch_shape, problem.h_ai.shape[-2:]
    columns = 1 + problem.h_ib.shape[-2] + antennas * options.artificial_noise
    reals = 2 * (elements + antennas * columns + 3) + options.history * (options.max_iterations + 1)
    check_batch_fits(batch, 2 * reals * problem.power.itemsize, problem.device)
    return batch
