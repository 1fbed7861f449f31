"""The stop loop that every torch method shares."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..init.starts import screen_with_start
from ..layers.beamformer import Beam
from ..layers.channels import Channels
from ..outcome import Outcome, Start, StopRule
from ..problem import Problem

# Dropping finished samples waits for the host, which is free on the CPU alone.
_DROP_INTERVAL_OFF_CPU = 8
_DROP_BELOW_SHARE = 0.875


class Iterate(NamedTuple):
    theta: Tensor
    beam: Beam
    memory: Any = None  # whatever else a method carries: tensors with the batch first


class Method(Protocol):
    patience: int  # small gains in a row that count as convergence

    def begin(self, channels: Channels, theta: Tensor) -> Iterate: ...

    def advance(self, channels: Channels, iterate: Iterate) -> tuple[Iterate, Tensor]:
        """The next iterate, and each sample's progress in bits."""


def run_method(method: Method, problem: Problem, start: Start, rule: StopRule) -> Outcome:
    """Iterate a flat batch until each sample has stopped on its own."""
    screened, valid, channels, theta = screen_with_start(problem, start)
    iterate = method.begin(channels, theta)
    theta, direction = iterate.theta.clone(), iterate.beam.direction.clone()
    iterations, converged = torch.zeros_like(valid, dtype=torch.int64), torch.zeros_like(valid)
    history = None
    if rule.history:
        history = screened.power.new_zeros(len(valid), rule.max_iterations + 1)

    # The working set. A finished sample keeps moving until it is dropped, but `kept` does not.
    live, running = torch.arange(len(valid), device=valid.device), valid
    calm, made = torch.zeros_like(iterations), torch.zeros_like(iterations)
    kept_theta, kept_direction = theta.clone(), direction.clone()
    interval = 1 if valid.device.type == "cpu" else _DROP_INTERVAL_OFF_CPU
    for step in range(rule.max_iterations + 1):
        last = step == rule.max_iterations
        if last or (step % interval == 0 and running.sum() <= _DROP_BELOW_SHARE * len(live)):
            theta[live], direction[live] = kept_theta, kept_direction
            iterations[live], converged[live] = made, ~running
            remaining = running.nonzero()[:, 0]
            if last or len(remaining) == 0:
                break
            channels, iterate, live, running, calm, made, kept_theta, kept_direction = _take(
                (channels, iterate, live, running, calm, made, kept_theta, kept_direction),
                remaining,
            )
        if history is not None:
            history[live, step] = iterate.beam.objective.to(history.dtype)
        iterate, progress = method.advance(channels, iterate)
        kept_theta = iterate.theta.where(running[:, None], kept_theta)
        kept_direction = iterate.beam.direction.where(running[:, None], kept_direction)
        made = made + running
        calm = (calm + 1).masked_fill(
            progress > rule.tol * iterate.beam.objective.abs().clamp_max(1), 0
        )
        running = running & (calm < method.patience)
    return Outcome.of(screened, valid, theta, direction, iterations, converged, history)


def _take(tree: Any, samples: Tensor) -> Any:
    return tree_map_only(Tensor, lambda tensor: tensor[samples], tree)
