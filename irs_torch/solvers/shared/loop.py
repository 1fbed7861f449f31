"""The loop that every torch method shares, which iterates until each sample has stopped."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from ...init.starts import prepare
from ...layers.channels import ScaledChannels
from ...model.outcome import Outcome, Start, StopRule
from ...model.problem import Problem
from ...model.solution import Solution
from .backends import Backend
from .options import STOP_RULE, Options

# Dropping finished samples waits for the host, which is free on the CPU alone.
_DROP_INTERVAL_OFF_CPU = 8
_DROP_BELOW_SHARE = 0.875


class State(Protocol):
    """What the loop needs of a method's state. It must be a nest of tensors, batch first."""

    @property
    def objective(self) -> Tensor: ...
    @property
    def answer(self) -> Any: ...  # the tensors to keep of a sample that stops


S = TypeVar("S", bound=State)
T = TypeVar("T")
# From the data and a state: the next state, each sample's progress, and optionally where gains fall
# so steadily that one small one is enough.
Step = tuple[S, Tensor, Tensor | None]


class Stopped(NamedTuple):
    """Each sample's answer and iteration count when it stopped, and whether it still runs.

    They are kept apart from the state, which moves on until the sample is dropped from the batch.
    """

    answer: Any
    iterations: Tensor
    running: Tensor


def iterate_until_stopped(
    advance: Callable[[T, S], Step[S]],
    data: T,
    state: S,
    running: Tensor,
    rule: StopRule,
    patience: int,
    mode: Callable[[], AbstractContextManager[Any]] = torch.inference_mode,
) -> tuple[Stopped, Tensor | None]:
    """Call `advance` until each sample has had `patience` small gains in a row, or runs out.

    Return each sample as it stopped, and the history if the rule asks for one. The loop runs under
    `mode`, by default inference mode, which halves the cost of each small operation.
    """
    small_gains = torch.zeros_like(running, dtype=torch.int64)
    record = Stopped(state.answer, small_gains, running)
    final = tree_map_only(Tensor, torch.clone, record)
    columns = rule.max_iterations + 1 if rule.history else 0
    history = state.objective.new_zeros(len(running), columns)
    live = torch.arange(len(running), device=running.device)
    interval = 1 if running.device.type == "cpu" else _DROP_INTERVAL_OFF_CPU
    with mode():
        for step in range(rule.max_iterations + 1):
            last = step == rule.max_iterations
            may_look = step % interval == 0
            if last or (may_look and record.running.sum() <= _DROP_BELOW_SHARE * len(live)):
                for whole, part in zip(tree_leaves(final), tree_leaves(record), strict=True):
                    whole[live] = part
                remaining = record.running.nonzero()[:, 0]
                if last or len(remaining) == 0:
                    break
                working = data, state, record, live, small_gains
                data, state, record, live, small_gains = take(working, remaining)
            if rule.history:
                history[live, step] = state.objective
            state, progress, contracting = advance(data, state)
            if contracting is not None:
                small_gains = small_gains.masked_fill(contracting, patience)
            threshold = rule.tol * state.objective.abs().clamp_max(1)
            small_gains = (small_gains + 1).masked_fill(progress > threshold, 0)
            record = Stopped(
                choose(record.running, state.answer, record.answer),
                record.iterations + record.running,
                record.running & (small_gains < patience),
            )
    return final, history if rule.history else None


class Iteration(ABC, Generic[S]):
    """An iterative method on `ScaledChannels`. Its answer is the phases, and a beam of norm 1."""

    patience = 1
    reads: Collection[str] = STOP_RULE  # the options that it honours

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options

    @abstractmethod
    def begin(self, channels: ScaledChannels, theta: Tensor) -> S: ...

    @abstractmethod
    def advance(self, channels: ScaledChannels, state: S) -> Step[S]: ...

    def outcome(self, start: Start) -> Outcome:
        """Iterate from `start` until every sample stops, and score the result."""
        masked, valid, channels, theta = prepare(self.problem, start)
        state = self.begin(channels, theta)
        ((theta, beam), iterations, running), history = iterate_until_stopped(
            self.advance, channels, state, valid, self.options, self.patience
        )
        return Outcome.of(
            masked,
            valid,
            theta,
            beam[..., None],
            iterations=iterations,
            converged=~running,
            history=history,
        )

    @classmethod
    def run(cls, problem: Problem, start: Start, options: Options) -> Solution:
        return cls(problem, options).outcome(start).solution()

    @classmethod
    def backend(cls) -> Backend:
        return Backend(cls.run, cls.reads)


def take(tree: T, samples: Tensor) -> T:
    """Return the samples with the given indices from each tensor of a nest."""
    return tree_map_only(Tensor, lambda tensor: tensor.index_select(0, samples), tree)


def choose(chosen: Tensor, new: T, old: T) -> T:
    """Return `new` for the samples where `chosen` is true, and else `old`, in nests of tensors."""
    return tree_map(
        lambda x, y: x if x is y else x.where(chosen.view(-1, *[1] * (x.ndim - 1)), y), new, old
    )
