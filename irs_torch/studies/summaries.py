"""One method's result on many channels, as both `compare` and `sweep` report it."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..runs.chunked import Statistics

Blocks = Callable[[], Iterable[Iterable[np.ndarray]]]


class Summary(NamedTuple):
    """Its fields are the columns of the CSV files."""

    mean_rate: float
    standard_error: float
    draws: int
    out_of_iterations: int
    outage_probability: float | None = None  # the share of the draws below a target rate

    def columns(self) -> dict[str, float]:
        return {name: value for name, value in self._asdict().items() if value is not None}


def summaries(blocks: Blocks, outage_rate: float | None) -> list[Summary]:
    """Return a summary for each column of rates, over the samples that are valid in all of them.

    `blocks()` yields pairs of arrays with a row for each sample: the rates, and whether the
    iterations ran out.
    """

    def valid_blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for rate, exhausted in blocks():
            valid = np.isfinite(rate).all(1)
            yield rate[valid], exhausted[valid]

    statistics = Statistics.of(lambda: (rate for rate, _ in valid_blocks()))
    exhausted = np.sum([flags.sum(0) for _, flags in valid_blocks()], 0)
    columns = [statistics.mean, statistics.standard_error, statistics.valid, exhausted]
    if outage_rate is not None:
        below = sum((rate < outage_rate).sum(0) for rate, _ in valid_blocks())
        columns.append(below / np.maximum(statistics.valid, 1))
    return [Summary(*each) for each in zip(*(x.tolist() for x in columns), strict=True)]
