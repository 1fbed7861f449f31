"""What a user should hear of a run: unit mistakes, dead channels and a stalled solver."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..io.sources import Source
from ..io.spool import Spool
from ..layers.channels import path_amplitudes, scale
from ..model.batches import mask_invalid
from ..model.fields import LINKS
from ..model.solution import Status
from ..solvers.methods.table import BEST
from ..solvers.shared.chunking import samples_that_fit
from ..solvers.solve import solve

_SAMPLES = 1024
_SECOND_OPINIONS, _QUICK_ITERATIONS, _CLEAR_GAIN = 16, 40, 0.05
_LOUD_DB, _FAINT_DB = 90, -20
_HIDDEN_DB, _DOMINANT_DB = 30, 80


class Sanity(NamedTuple):
    """The median SNRs at Bob in dB, -inf for a blocked path, and warnings of likely mistakes."""

    direct_db: float  # with a matched beam
    reflected_db: float  # with every element in phase
    warnings: list[str]


def sanity_report(source: Source) -> Sanity:
    """Measure the SNRs of the first samples, and look for signs of wrong units or scales."""
    problem, _ = mask_invalid(source.read(0, min(source.count, _SAMPLES, _fit(source))))
    direct, reflected = map(_median_db, path_amplitudes(scale(problem)))
    best, gap, warnings = max(direct, reflected), direct - reflected, []
    if best > _LOUD_DB:
        warnings.append(
            f"an SNR of {best:.0f} dB is implausibly high. Check the units of the power and the "
            "noise; channels already divided by the noise amplitude need --noise 1W"
        )
    elif -math.inf < best < _FAINT_DB:
        warnings.append(
            f"an SNR of {best:.0f} dB is implausibly low. Check the units of the power and the "
            "noise, and that no path loss or dB conversion was applied twice"
        )
    if math.isfinite(gap) and not source.drawn and not -_DOMINANT_DB < gap < _HIDDEN_DB:
        warnings.append(
            f"the reflected path is {abs(gap):.0f} dB {'weaker' if gap > 0 else 'stronger'} than "
            "the direct one. Check that all links share one scale: a factor applied to each "
            "link hits the reflected path twice"
        )
    for name in LINKS:
        link = getattr(problem, name)
        if link.numel() > 3 and not link.imag.any() and (link.real < -3).all():
            warnings.append(
                f"{name} is real and negative throughout, like dB; links must be amplitudes"
            )
    return Sanity(direct, reflected, warnings)


def _median_db(amplitudes: Tensor) -> float:
    """Return the median of the positive amplitudes in dB, or -inf if there are none."""
    open_paths = amplitudes[amplitudes > 0]
    return 20 * math.log10(open_paths.median()) if len(open_paths) else -math.inf


def count_without_path(source: Source, spool: Spool, chunk_size: int) -> int:
    """Count the valid samples in which nothing reaches one of the users.

    Only chunks with a zero rate are read again. Drawn channels are not checked, and give 0.
    """
    count, users = 0, source.receivers.users
    if source.drawn:
        return 0
    for start in range(0, spool.done, chunk_size):
        rates = spool.read("user_rates" if users > 1 else "rate", start, start + chunk_size)
        silent = torch.from_numpy(rates == 0).view(-1, users).any(1)
        if silent.any():
            problem = source.read(start, start + len(silent))[silent]
            reflected = (problem.h_ib != 0) & (problem.h_ai != 0).any(-1)[..., None, :]
            reached = reflected.any(-1) | (problem.h_ab != 0).any(-1)
            count += int((~reached.unflatten(-1, (users, -1)).any(-1)).any(-1).sum())
    return count


class SecondOpinion(NamedTuple):
    """A run's mean rate on a few channels, and the higher one that quasi-Newton reaches there."""

    channels: int
    rate: float
    better_rate: float


def second_opinion(source: Source, spool: Spool) -> SecondOpinion | None:
    """Solve a few converged channels again by a quick quasi-Newton run, to detect a stall.

    Return both mean rates if the new one is clearly higher, and else None.
    """
    stop = min(spool.done, _SAMPLES, _fit(source))
    chosen = np.flatnonzero(spool.read("status", 0, stop) == Status.CONVERGED)[:_SECOND_OPINIONS]
    if not len(chosen):
        return None
    problem = source.read(0, int(chosen[-1]) + 1)[torch.from_numpy(chosen)]
    # Not the fused kernel, which might have to compile first.
    better = float(
        solve(problem, BEST, backend="torch", max_iterations=_QUICK_ITERATIONS).rate.mean()
    )
    rate = float(spool.read("rate", 0, stop)[chosen].mean())
    clearly = better > rate + _CLEAR_GAIN * min(1, better)
    return SecondOpinion(len(chosen), rate, better) if clearly else None


def _fit(source: Source) -> int:
    """Return how many of the source's samples can be solved at once on the CPU."""
    return samples_that_fit(*source.sizes, source.dtype, torch.device("cpu"))
