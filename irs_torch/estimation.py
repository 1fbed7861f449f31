"""Imperfect channel knowledge."""

import dataclasses

from .checks import check_integer, check_number
from .memory import check_batch_fits
from .problem import LINKS, Problem, check_problem
from .random_numbers import normal_draws, resolve_seed
from .rate import energy


def estimate_channels(
    problem: Problem, nmse: float, seed: int | None = None, *, first: int = 0
) -> Problem:
    """The problem as an estimator sees it: every link plus white complex Gaussian error.

    `nmse` is linear (0.01 is -20 dB): the error's expected energy over the link's own, per
    sample. `first` is the position of the first sample in a longer run. Solve the estimate,
    then score its `w` and `theta` on the truth with `secrecy_rate`.
    """
    check_problem(problem)
    nmse, first = check_number("nmse", nmse, 0), check_integer("first", first)
    seed, batch = resolve_seed(seed), problem.batch_shape
    entries = sum(getattr(problem, name).shape[-2:].numel() for name in LINKS)
    check_batch_fits(batch, entries * problem.dtype.itemsize, problem.device)
    estimates = {}
    # These streams follow the scenario's, so one seed can serve both.
    for stream, name in enumerate(LINKS, start=len(LINKS)):
        link = getattr(problem, name)
        shape = link.shape[-2:]
        error = normal_draws(seed, stream, first, batch.numel(), shape).reshape(batch + shape)
        variance = nmse * energy(link.detach().flatten(-2).cdouble()) / shape.numel()
        estimates[name] = link + (variance.sqrt()[..., None, None] * error.to(link.device)).to(link)
    return dataclasses.replace(problem, **estimates)
