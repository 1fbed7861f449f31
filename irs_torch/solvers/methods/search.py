"""A method that runs from one or more starts, a chunk at a time, and keeps each sample's best."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor

from ...common.eager import outside_transforms
from ...common.memory import check_batch_fits
from ...common.random_numbers import resolve_seed
from ...init.starts import all_starts, batched_start, resolve_start
from ...layers.implicit import wants_gradient
from ...model.outcome import Start
from ...model.problem import Problem
from ...model.receivers import Receivers
from ...model.solution import Solution, better_of, flat_solution, join, samples_of
from ..shared.backends import Backend
from ..shared.chunking import map_chunks, single_user_bytes
from ..shared.fused_network import fused_network
from ..shared.options import Options
from .envelope import with_envelope
from .method import Method
from .quantise import rounded


def given_and_further(chunk: Problem, given: Start, options: Options) -> Iterator[Start]:
    """Yield the given start, and as many further ones as `options.starts` asks for."""
    return all_starts(chunk, given, options.starts, options.seed or 0)


def given_alone(chunk: Problem, given: Start, options: Options) -> Iterator[Start]:
    """Yield only the given start, for a backend that makes its own further ones."""
    yield given


@dataclass(frozen=True)
class Search(Method):
    """A method that runs a backend from each start, and keeps each sample's best."""

    offered: Mapping[str, Backend]
    single_user: bool = True  # whether it covers the paper's model alone
    handles: Collection[str] = ("init", "starts", "phase_bits")  # options that no backend sees
    init: str = "ones"  # unless the user gives one
    starts: Callable[[Problem, Start, Options], Iterable[Start]] = given_and_further
    rounds: bool = True  # whether the backend leaves discrete phases to the search
    sample_bytes: Callable[[Problem, Options], int] = single_user_bytes

    @property
    def backends(self) -> Mapping[str, Backend]:
        return self.offered

    @property
    def takes(self) -> Collection[str]:
        return {*self.handles, *(name for each in self.offered.values() for name in each.reads)}

    def covers(self, receivers: Receivers) -> bool:
        return receivers.is_single_user or not self.single_user

    def backends_to_compare(self, chosen: str) -> list[str]:
        """Return the chosen backend, and beside a kernel the torch code that defines it."""
        return [chosen, "torch"] if chosen in ("numba", "triton") else [chosen]

    def solve(self, problem: Problem, options: Options, backend: str) -> Solution:
        differentiable = wants_gradient(*problem.tensors)
        solution = outside_transforms(self._search, problem, options, backend)
        return with_envelope(problem, solution) if differentiable else solution

    def _search(self, problem: Problem, options: Options, backend: str) -> Solution:
        """Solve the batch a chunk at a time, without gradients."""
        init = self.init if options.init is None else options.init
        batch = checked_batch(problem, options)
        named = isinstance(init, str) and init in ("ones", "spectral")
        one_run = options.starts == 1 and not options.points
        if named and one_run and len(batch) <= 1 and not self.offered[backend].needs_chunks:
            # The way through the chunks would take far longer than a lone channel does.
            return self.offered[backend].run(problem, resolve_start(problem, init, 0), options)
        options = options._replace(init=init)
        with torch.no_grad():
            fused = partial(fused_network, problem=problem, backend=backend, asked=options.backend)
            seed = resolve_seed(options.seed)
            problem, start = batched_start(
                problem.detach(), options.init, seed, options.first, fused
            )
            batch = checked_batch(problem, options)
            if isinstance(options.init, Solution):
                options = options._replace(init=flat_solution(options.init, batch))
            work = partial(self._on_chunk, start, options, backend)
            return join(map_chunks(problem, self.sample_bytes(problem, options), work), batch)

    def _on_chunk(
        self, start: Start, options: Options, backend: str, chunk: Problem, offset: int
    ) -> Solution:
        """Return a chunk's best over all its starts, on the grid if there is one."""
        options, run = options._replace(first=options.first + offset), self.offered[backend].run
        span = slice(offset, offset + len(chunk))
        given = start[span] if isinstance(start, Tensor) else start
        if isinstance(options.init, Solution):
            part = samples_of(options.init, span)
            options = options._replace(init=dataclasses.replace(part, theta=given))  # type: ignore[arg-type]
        runs = (run(chunk, each, options) for each in self.starts(chunk, given, options))
        best = reduce(better_of, runs)
        return rounded(chunk, best, given, options, backend) if self.rounds else best


def checked_batch(problem: Problem, options: Options) -> torch.Size:
    """Return the batch's shape, unless its result cannot be held twice: in chunks, and joined."""
    batch, (elements, antennas) = problem.batch_shape, problem.h_ai.shape[-2:]
    columns = 1 + problem.h_ib.shape[-2] + (antennas if options.artificial_noise else 0)
    reals = 2 * (elements + antennas * columns + 3)
    if options.history:
        reals += options.max_iterations + 1
    check_batch_fits(batch, 2 * reals * problem.power.itemsize, problem.device)
    return batch
