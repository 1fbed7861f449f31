"""The stop loop that every torch method shares."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..init.starts import prepare
from ..layers.beamformer import Beam
from ..layers.channels import ScaledChannels
from ..outcome import Outcome, Start, StopRule
from ..problem import Problem

# Dropping finished samples waits for the host, which is free on the CPU alone.
_DROP_INTERVAL_OFF_CPU = 8
_DROP_BELOW_SHARE = 0.875


class Iterate(NamedTuple):
    theta: Tensor
    beam: Beam
    memory: Any = None  # whatever else a method carries: tensors with the batch first
    contracting: Tensor | None = None  # where gains fall so steadily that one small one is enough


class Iteration(Protocol):
    patience: int  # small gains in a row that count as convergence

    def begin(self, channels: ScaledChannels, theta: Tensor) -> Iterate: ...

    def advance(self, channels: ScaledChannels, iterate: Iterate) -> tuple[Iterate, Tensor]:
        """The next iterate, and each sample's progress in bits."""


class _Record(NamedTuple):
    """Each sample as it was when it stopped. Its iterate moves on until it is dropped."""

    theta: Tensor
    direction: Tensor
    iterations: Tensor
    running: Tensor


def iterate_until_stopped(
    iteration: Iteration,
    problem: Problem,
    start: Start,
    rule: StopRule,
    finish: Callable[..., Outcome] = Outcome.of,
) -> Outcome:
    """Iterate a flat batch until each sample has stopped on its own."""
    masked, valid, channels, theta = prepare(problem, start)
    iterate = iteration.begin(channels, theta)
    small_gains = torch.zeros_like(valid, dtype=torch.int64)
    record = _Record(iterate.theta, iterate.beam.direction, small_gains, valid)
    final = _Record(*(field.clone() for field in record))
    history = masked.power.new_zeros(len(valid), rule.max_iterations + 1) if rule.history else None

    live = torch.arange(len(valid), device=valid.device)
    interval = 1 if valid.device.type == "cpu" else _DROP_INTERVAL_OFF_CPU
    with torch.inference_mode():  # halves the cost of each small operation
        for step in range(rule.max_iterations + 1):
            last = step == rule.max_iterations
            if last or (
                step % interval == 0 and record.running.sum() <= _DROP_BELOW_SHARE * len(live)
            ):
                for whole, part in zip(final, record, strict=True):
                    whole[live] = part
                remaining = record.running.nonzero()[:, 0]
                if last or len(remaining) == 0:
                    break
                working = channels, iterate, record, live, small_gains
                channels, iterate, record, live, small_gains = take(working, remaining)
            if history is not None:
                history[live, step] = iterate.beam.objective.to(history.dtype)
            iterate, progress = iteration.advance(channels, iterate)
            threshold = rule.tol * iterate.beam.objective.abs().clamp_max(1)
            if iterate.contracting is not None:
                small_gains = small_gains + iteration.patience * iterate.contracting
            small_gains = (small_gains + 1).masked_fill(progress > threshold, 0)
            record = _Record(
                iterate.theta.where(record.running[:, None], record.theta),
                iterate.beam.direction.where(record.running[:, None], record.direction),
                record.iterations + record.running,
                record.running & (small_gains < iteration.patience),
            )
    return finish(
        masked, valid, final.theta, final.direction, final.iterations, ~final.running, history
    )


def take(tree: Any, samples: Tensor) -> Any:
    return tree_map_only(Tensor, lambda tensor: tensor.index_select(0, samples), tree)
