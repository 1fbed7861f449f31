"""Trials: the points where the runs of a joint solve begin, chosen from the users' links alone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ....init.starts import numbered_start
from ....model.batches import taken
from ....model.joint_sizes import JointSizes
from ....model.outcome import Spectral, Start
from ....model.problem import Problem
from .choice import Streams, by_strength, stream_rows
from .engines import Engine

T = TypeVar("T")


class Trial(NamedTuple):
    """The starting point of one run: its phases, and the kind of beams that it begins with."""

    theta: Tensor
    served: Tensor | None = None  # the streams to favour, if not all, (B, streams)
    masking: bool = False  # whether the first beams ignore the Eves, instead of nulling them

    def on(self, samples: Tensor) -> Trial:
        """Return this trial restricted to the samples with the given indices."""
        served = None if self.served is None else self.served[samples]
        return Trial(self.theta[samples], served, self.masking)


@dataclass(frozen=True)
class Trials:
    """An endless series of trials for each sample, made as they are needed.

    With several users, the first ones align the surface for each stream, from the strongest.
    """

    engine: Engine
    problem: Problem  # flat, and without Eves
    sizes: JointSizes
    start: Start
    seed: int
    room: int  # the most samples that one call of the engine may take
    made: dict[int, Trial] = field(default_factory=dict)  # the cache of `first`, by number

    @property
    def chooses_phases(self) -> bool:
        """Whether the first start has several phases to try, since the user gave none."""
        return isinstance(self.start, Spectral)

    def on(self, samples: Tensor) -> Trials:
        """Return these trials restricted to the samples with the given indices."""
        start = self.start[samples] if isinstance(self.start, Tensor) else self.start
        made = {number: trial.on(samples) for number, trial in self.made.items()}
        problem = taken(self.problem, samples)
        return Trials(self.engine, problem, self.sizes, start, self.seed, self.room, made)

    def first(self, numbers: Iterable[int]) -> list[Trial]:
        """Return the first start's trials with these numbers, and cache them.

        If the user gave phases, every trial keeps to them. There are then only a few trials, and
        higher numbers are left out.
        """
        if not self.chooses_phases:
            count = self.sizes.columns if self.sizes.must_choose else 1
            numbers = [number for number in numbers if number < count]
        if missing := [number for number in numbers if number not in self.made]:
            trials = self.numbered(missing) if self.chooses_phases else self._at_start(missing)
            self.made.update(zip(missing, trials, strict=True))
        return [self.made[number] for number in numbers]

    def lone(self, count: int) -> list[Trial]:
        """Return up to `count` trials that each favour a single stream, from the strongest."""
        streams = torch.arange(self.sizes.columns, device=self.problem.device)
        aligned = enumerate(self.first(range(min(count, len(streams)))))
        return [Trial(each.theta, self._leads[:, rank, None] == streams) for rank, each in aligned]

    def numbered(self, numbers: Sequence[int]) -> list[Trial]:
        """Return the trials with these numbers in the endless series. The numbers must rise."""
        sizes = self.sizes
        aligned, skipped = 0, 0
        if sizes.users > 1:
            aligned, skipped = sizes.columns, sizes.users * sizes.bob_antennas - sizes.columns
        trials = self._led_by_ranks([number for number in numbers if number < aligned], None)
        for number in numbers[len(trials) :]:
            start = numbered_start(self.problem, number + skipped, self.seed)
            if isinstance(start, Spectral):
                start = self.engine.spectral_phases(self.problem, start.row, start.rank)
            trials.append(Trial(start))
        return trials

    def _at_start(self, numbers: list[int]) -> list[Trial]:
        """Return trials at the user's phases, which differ only in the streams that they favour."""
        assert isinstance(self.start, Tensor)
        if not self.sizes.must_choose:
            return [Trial(self.start)]
        return self._led_by_ranks(numbers, self.start)

    @cached_property
    def _leads(self) -> Tensor:
        """The streams' indices, strongest first, ``(B, streams)``."""
        return by_strength(self.problem, self.sizes)

    def _led_by_ranks(self, ranks: list[int], given: Tensor | None) -> list[Trial]:
        """Return a trial for each of the `ranks`, built around the stream of that rank in strength.

        Its phases are the `given` ones, or else are aligned for that stream.
        """
        trials: list[Trial] = []
        for group in in_groups(ranks, len(self.problem), self.room):
            problem = repeated(self.problem, len(group))
            leads = torch.cat([self._leads[:, rank] for rank in group])
            if given is None:
                rows = stream_rows(self.sizes, problem.device)[leads]
                theta = self.engine.spectral_phases(problem, rows)
            else:
                theta = given.repeat(len(group), 1)
            served: Sequence[Tensor | None] = [None] * len(group)
            if self.sizes.must_choose:
                served = (
                    Streams.of(problem, self.sizes).led_by(leads, theta).tensor_split(len(group))
                )
            trials += map(Trial, theta.tensor_split(len(group)), served)
        return trials


def in_groups(items: Sequence[T], count: int, room: int) -> list[Sequence[T]]:
    """Split `items`, each of `count` samples, into groups of at most `room` samples.

    A group always has at least one item.
    """
    size = max(1, room // max(count, 1))
    return [items[first : first + size] for first in range(0, len(items), size)]


def repeated(problem: Problem, times: int) -> Problem:
    """Return a flat batch repeated `times` times, end to end."""
    if times == 1:
        return problem
    return taken(problem, torch.arange(len(problem), device=problem.device).repeat(times))
