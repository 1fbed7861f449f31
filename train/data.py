"""Training batches: fresh draws from ranges of scenarios, or samples of a channel file."""

import hashlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

import irs_torch as irs
from irs_torch.common.checks import check_choice, check_integer, warn
from irs_torch.io.site_files import is_site
from irs_torch.layers.precoder_layer import check_one_antenna_each
from irs_torch.model.batches import flat_chunks, flat_slice
from irs_torch.model.estimation import seen_with_errors
from irs_torch.model.fields import LINKS
from irs_torch.model.receivers import RECEIVER_OPTIONS
from irs_torch.model.site.settings import given_noise

from .ranges import ErrorRange, Spans, Value, range_of

_TRAINING, _VALIDATION, _SPLIT, _EVALUATION, _ERRORS = range(5)


class Estimated(NamedTuple):
    """A batch as the model sees it, and the true channels that it is scored on."""

    seen: irs.Problem
    truth: irs.Problem


Batch = irs.Problem | Estimated


class ChannelData(lightning.LightningDataModule):
    """Every batch is a function of (seed, rank, step), so ranks differ and a resumed run goes on.

    Args:
        scenarios: ranges to draw from, taken in turn.
        files: channel files or sites' files to use instead.
        links: for `files`, mappings as `--link` takes them.
        power: for `files`, with a unit.
        noise: for `files`, with a unit.
        noise_eve: for `files`, if it differs from Bob's.
        held_out: the share of the distinct channels in `files` that is kept for validation.
        batch_size: samples per step and rank.
        validation_batches: how many are drawn from `scenarios`.
        seed: for the draws and the split.
        receivers: any of users, eves, leakage, fairness and weights, in place of the data's own.
        nmse: the model sees every link with this error, linear or as -10dB, and is scored on the
            truth. With [low, high], each sample has its own.
        eve_nmse: the same, with error in Eve's links alone.
    """

    def __init__(
        self,
        scenarios: list[Spans] | None = None,
        files: list[str] | None = None,
        links: list[str] | None = None,
        power: str | None = None,
        noise: str | None = None,
        noise_eve: str | None = None,
        held_out: float = 0.2,
        batch_size: int = 32,
        validation_batches: int = 16,
        seed: int = 0,
        receivers: dict[str, Any] | None = None,
        nmse: Value | list[Value] | None = None,
        eve_nmse: Value | list[Value] | None = None,
    ) -> None:
        super().__init__()
        self.batch_size = check_integer("data.batch_size", batch_size, 1)
        self.validation_batches = check_integer("data.validation_batches", validation_batches, 1)
        self.seed = check_integer("data.seed", seed)
        self.errors = ErrorRange("nmse", nmse), ErrorRange("eve_nmse", eve_nmse)
        powers: dict[str, Any] = {"power": power, "noise_bob": noise, "noise_eve": noise_eve}
        receivers = {
            check_choice("a key of data.receivers", name, RECEIVER_OPTIONS): value
            for name, value in (receivers or {}).items()
        }
        if files and all(map(is_site, files)):
            given = {name: text for name, text in powers.items() if text}
            scenarios = [{"site": x, **given_noise(irs.load_deployment(x), given)} for x in files]
            files, powers = None, {}
        if not files:
            scenarios = [spans | receivers for spans in scenarios or [{}]]
        self.ranges = [range_of(spans) for spans in scenarios or [{}]]
        self.split: tuple[irs.Problem, irs.Problem] | None = None
        if files:
            problem = irs.load_problem(*files, links=links or (), **powers, **receivers)
            check_one_antenna_each(problem, "training")
            self.split = self._split(problem, held_out)
        elif links or any(powers.values()):
            raise ValueError(
                "links, power and noise describe a channel file, but none is given; "
                "add --channels, or set the power under data.scenarios"
            )

    def batch(self, rank: int, step: int) -> irs.Problem:
        """Return the true channels of one training step."""
        generator = np.random.default_rng([self.seed, _TRAINING, rank, step])
        if self.split is None:
            return self.ranges[step % len(self.ranges)].draw(self.batch_size, generator)
        pool = self.split[0]
        chosen = generator.choice(len(pool), min(self.batch_size, len(pool)), replace=False)
        return pool[torch.from_numpy(chosen)]

    def validation(self) -> list[irs.Problem]:
        """Return the true channels of each validation batch."""
        if self.split is not None:
            return [chunk for _, chunk in flat_chunks(self.split[1], self.batch_size)]
        generator = np.random.default_rng([self.seed, _VALIDATION])
        ranges = itertools.islice(itertools.cycle(self.ranges), self.validation_batches)
        return [each.draw(self.batch_size, generator) for each in ranges]

    def unseen(self, count: int, seed: int) -> irs.Problem:
        """Return up to `count` fresh draws from the first range, or held-out channels of files."""
        if self.split is not None:
            return self.split[1][:count]
        return self.ranges[0].draw(count, np.random.default_rng([self.seed, _EVALUATION, seed]))

    def as_seen(self, truth: irs.Problem, *key: int) -> Batch:
        """Return a batch with its estimate if the recipe has errors, which `key` then seeds."""
        if not any(each.high for each in self.errors):
            return truth
        generator = np.random.default_rng([self.seed, _ERRORS, *key])
        nmse, eve_nmse = (each.draw(len(truth), generator) for each in self.errors)
        seen = seen_with_errors(truth, nmse, eve_nmse, int(generator.integers(2**62)))
        return Estimated(seen, truth)

    def unseen_estimate(self, truth: irs.Problem, seed: int) -> irs.Problem | None:
        """Return an estimate with fresh errors of the recipe's size, if it has any."""
        batch = self.as_seen(truth, _EVALUATION, seed)
        return batch.seen if isinstance(batch, Estimated) else None

    def train_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(_Stream(self), batch_size=None)

    def val_dataloader(self) -> DataLoader[Batch]:
        batches = [self.as_seen(x, _VALIDATION, k) for k, x in enumerate(self.validation())]
        return DataLoader(batches, batch_size=None)  # type: ignore[arg-type]

    def _split(self, problem: irs.Problem, held_out: float) -> tuple[irs.Problem, irs.Problem]:
        """Return a file's samples to train on, and those that are held out."""
        count = problem.batch_shape.numel()
        if not 0 < held_out < 1:
            raise ValueError(f"data.held_out must be between 0 and 1, got {held_out}")
        if count < 2:
            raise ValueError(f"data.files must hold 2 or more channels to split, got {count}")
        flat = flat_slice(problem, 0, count)
        channel = _channel_numbers(flat)
        if not channel.any():
            warn("every sample of data.files has the same links, so no channel can be held out")
            channel = np.arange(count)
        channels = int(channel.max()) + 1
        # Channels are shuffled, not samples, so that one channel at two powers is on one side.
        place = np.random.default_rng([self.seed, _SPLIT]).permutation(channels).argsort()[channel]
        order = torch.from_numpy(place.argsort(kind="stable"))
        kept = int((place < min(max(1, round(held_out * channels)), channels - 1)).sum())
        return flat[order[kept:]], flat[order[:kept]]


def _channel_numbers(flat: irs.Problem) -> np.ndarray:
    """Number the samples from 0, with the same number for those whose links are the same."""
    links = [getattr(flat, name).numpy(force=True) for name in LINKS]
    numbers: dict[bytes, int] = {}
    digests = (
        hashlib.sha256(b"".join(link.tobytes() for link in sample)).digest()
        for sample in zip(*links, strict=True)
    )
    return np.array([numbers.setdefault(digest, len(numbers)) for digest in digests])


class _Stream(IterableDataset[Batch]):
    """The endless training batches of one rank, from the step that the trainer has reached."""

    def __init__(self, data: ChannelData) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.data.trainer
        rank, first = 0, 0
        if trainer is not None:
            rank, first = trainer.global_rank, trainer.global_step * trainer.accumulate_grad_batches
        for step in itertools.count(first):
            yield self.data.as_seen(self.data.batch(rank, step), _TRAINING, rank, step)
