"""Imperfect channel knowledge."""

import torch
from torch import Tensor

from ..common.checks import check_integer, check_number
from ..common.memory import check_batch_fits
from ..common.random_numbers import normal_draws, resolve_seed
from .fields import LINKS
from .problem import Problem, assemble, check_problem, with_fields
from .rate import energy
from .receivers import Receivers

EVES_LINKS = ("h_ie", "h_ae")


def estimate_channels(
    problem: Problem, nmse: float, seed: int | None = None, *, first: int = 0
) -> Problem:
    """The problem as an estimator sees it: every link plus white complex Gaussian error.

    `nmse` is linear (0.01 is -20 dB): the error's expected energy over the link's own, per
    sample. `first` is the position of the first sample in a longer run. Solve the estimate,
    then score the solution on the truth with `Solution.rate_on`.

    Example:
        >>> truth = irs.Scenario().sample(100, seed=0)
        >>> found = irs.solve(irs.estimate_channels(truth, nmse=0.1, seed=0))
        >>> bool(found.rate_on(truth).mean() < irs.solve(truth).rate.mean())
        True
    """
    return with_errors(problem, LINKS, check_number("nmse", nmse, 0), seed, first)


def uncertain_eve(
    estimate: Problem, nmse: float, draws: int = 64, seed: int | None = None, *, first: int = 0
) -> Problem:
    """The problem against `draws` Eves that might be the true one, whose mean rate is the leakage.

    Each is the estimate of Eve's two links plus white error of `nmse` times that link's energy.
    A solution's rate on these draws is optimistic, so score it on others, from another `seed`.

    Example:
        >>> irs.uncertain_eve(irs.Scenario().sample(8, seed=0), nmse=0.1, draws=16, seed=0).eves
        16
    """
    check_problem(estimate)
    draws = check_integer("draws", draws, 1)
    if estimate.eves > 1 and estimate.leakage == "worst":
        raise ValueError(
            f"estimate has eves={estimate.eves}, of whom the worst counts, but the draws are "
            "averaged; give it one Eve, or leakage='mean'"
        )
    drawn = with_errors(estimate, EVES_LINKS, check_number("nmse", nmse, 0), seed, first, draws)
    return assemble(
        drawn.tensors, Receivers.of(drawn)._replace(eves=drawn.eves * draws, leakage="mean")
    )


def seen_with_errors(
    truth: Problem, nmse: float | Tensor, eve_nmse: float | Tensor, seed: int, first: int = 0
) -> Problem:
    """Return an estimate with `nmse` in every link, and a further `eve_nmse` in Eve's two.

    Either may be a tensor with a value for each sample. With no error, it is `truth` itself.
    """
    in_all, in_eves = (isinstance(each, Tensor) or each > 0 for each in (nmse, eve_nmse))
    seen = with_errors(truth, LINKS, nmse, seed, first) if in_all else truth
    # A seed of its own, or the two errors would be one.
    return with_errors(seen, EVES_LINKS, eve_nmse, seed + in_all, first) if in_eves else seen


def with_errors(
    problem: Problem,
    names: tuple[str, ...],
    nmse: float | Tensor,
    seed: int | None,
    first: int,
    draws: int | None = None,
) -> Problem:
    """Return the problem with error in the links `names`.

    With `draws`, each of those links has as many versions of its rows, one below another.
    """
    check_problem(problem)
    first = check_integer("first", first)
    if isinstance(nmse, Tensor):
        nmse = nmse.to(problem.device)[..., None]
    seed, batch, copies = resolve_seed(seed), problem.batch_shape, draws or 1
    entries = sum(getattr(problem, name).shape[-2:].numel() for name in names)
    check_batch_fits(batch, copies * entries * problem.dtype.itemsize, problem.device)
    estimates = {}
    for name in names:
        # These streams follow the scenario's, so one seed can serve both, and then the draws too.
        stream = LINKS.index(name) + len(LINKS) * (1 if draws is None else 2)
        # Each user's and each Eve's error is in proportion to their own link.
        groups = {"i": 1, "b": problem.users, "e": problem.eves}[name[-1]]
        link = getattr(problem, name).unflatten(-2, (groups, -1))
        shape = torch.Size([copies, *link.shape[-3:]])
        error = normal_draws(seed, stream, first, batch.numel(), shape).reshape(batch + shape)
        variance = nmse * energy(link.detach().flatten(-2).cdouble()) / shape[-2:].numel()
        error = (variance.sqrt()[..., None, :, None, None] * error.to(link.device)).to(link)
        estimates[name] = (link[..., None, :, :, :] + error).flatten(-4, -2)
    return with_fields(problem, **estimates)
