"""How fast a `Deployment` draws, and how the shipped network does on sites it has never seen."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch

from ..model.fields import LINKS
from ..model.scenario import Scenario
from ..model.site.deployment import Deployment
from ..model.site.parts import Node, Propagation
from ..model.solution import Solution
from ..runs.timing import timed_in_turn
from . import footprint
from .measurement import Measurement

_CPU = torch.device("cpu")
_RICIAN, _OBSTRUCTED = Propagation(2.2, rician_factor=10), Propagation(exponent=4)
_CORRELATED = Propagation(2.2, rician_factor=1, correlated=True)
_SIGHT = Propagation(rician_factor=math.inf)


def street(
    side: int, reflected: Propagation = _CORRELATED, spacing: float = 0.5, eve: int = 1
) -> Deployment:
    """A square surface on a wall, beside a user who moves and whom Alice reaches poorly."""
    return Deployment(
        frequency=3.5e9, power=1.0, noise_bob=1e-12,
        alice=Node((0, 0, 10), array=(1, 4)),
        surfaces=[Node((50, 5, 3), (side, side), spacing, facing=(0, -1, 0))],
        bobs=[Node((48, 0, 1.5), radius=3)],
        eves=[Node((44, 0, 1.5), array=(1, eve))],
        **dict.fromkeys(LINKS[:3], reflected), h_ab=_OBSTRUCTED, h_ae=_OBSTRUCTED,  # type: ignore[arg-type]
    )  # fmt: skip


def _room() -> Deployment:
    """Everyone is within the surface's Rayleigh distance of 2.7 m, and sees only the surface."""
    return Deployment(
        frequency=28e9, power=0.1, noise_bob=1e-12,
        alice=Node((-1, 1, 2), array=(2, 2)),
        surfaces=[Node((0, 0, 2), array=(16, 16), facing=(0, 1, 0))],
        bobs=[Node((0.5, 1.5, 1.5), radius=0.5)],
        eves=[Node((0.5, 1.5, 1.2), array=(1, 2), radius=0.5)],
        h_ai=_SIGHT, h_ib=_SIGHT, h_ie=_SIGHT, h_ab=None, h_ae=None,
    )  # fmt: skip


def site_figures(
    solve: Callable[..., Solution], count: int, device: torch.device, seconds: float
) -> Iterator[Measurement]:
    unseen = {
        "planar": street(8, _RICIAN),
        "correlated": street(12, _CORRELATED, spacing=0.25, eve=4),
        "near field": _room(),
    }
    for case, site in unseen.items():
        problem = site.sample(min(count, 1024), seed=0, device=device)
        paper = solve(problem).rate.mean()
        for init, layers in (("learned", 0), ("learned", 5), ("spectral", 5)):
            rate = solve(problem, init=init, max_iterations=layers, tol=0).rate.mean()
            name = f"{case}: {init}, {layers} layers, over alternating"
            yield Measurement(name, 100 * float(rate / paper), "%")

    draws, few = round(10_000 * min(1, count / 4096)), min(count, 100)
    sources = Scenario(elements=64), street(8, _RICIAN), street(8, _CORRELATED)
    jobs = [partial(each.sample, draws, 0) for each in sources]
    jobs += [partial(street(side, _RICIAN).sample, few, 0) for side in (32, 64)]
    _, (plain, rician, correlated, small, large) = timed_in_turn(jobs, _CPU, seconds=4 * seconds)
    yield Measurement(f"{draws:,} draws at L=64: time over Scenario's", rician / plain, "x")
    yield Measurement("the same with correlation", correlated / plain, "x")
    yield Measurement("time at L=4096 over L=1024", large / small, "x")
    if footprint.MEASURABLE and count >= 1024:
        peak = footprint.measure("site", few)["gigabytes"]
        yield Measurement(f"{few} draws of a correlated 64 x 64 surface: peak memory", peak, "GB")
