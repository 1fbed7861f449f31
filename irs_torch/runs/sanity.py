"""Signal strengths that give away a unit mistake."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..io.sources import Source
from ..layers.channels import ScaledChannels, path_amplitudes
from ..problem import LINKS, mask_invalid
from ..solvers.chunking import samples_that_fit

_SAMPLES = 1024
_LOUD_DB, _FAINT_DB = 90, -20
_HIDDEN_DB, _DOMINANT_DB = 30, 80


class Sanity(NamedTuple):
    """Median SNRs at Bob in dB; -inf for a blocked path."""

    direct_db: float  # with a matched beam
    reflected_db: float  # with every element in phase
    warnings: list[str]


def sanity_report(source: Source) -> Sanity:
    fit = samples_that_fit(
        source.sizes["N"], source.sizes["L"], source.sizes["M"], source.dtype, torch.device("cpu")
    )
    problem, _ = mask_invalid(source.read(0, min(source.count, _SAMPLES, fit)))
    direct, reflected = map(_median_db, path_amplitudes(ScaledChannels.of(problem)))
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
    open_paths = amplitudes[amplitudes > 0]
    return 20 * math.log10(open_paths.median()) if len(open_paths) else -math.inf
