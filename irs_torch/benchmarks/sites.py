"""How fast a `Deployment` draws, and how the shipped network does on sites it has never seen."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

from ..model.scenario import Scenario
from ..model.solution import Solution
from ..runs.timing import timed_in_turn
from . import footprint
from .deployments import CORRELATED, RICIAN, room, street
from .measurement import Measurement

_CPU = torch.device("cpu")


def site_figures(
    solve: Callable[..., Solution], count: int, device: torch.device, seconds: float
) -> Iterator[Measurement]:
    """Yield the rates of each start on unseen sites, and the time and memory of drawing them."""
    unseen = {
        "planar": street(8, RICIAN),
        "correlated": street(12, CORRELATED, spacing=0.25, eve=4),
        "near field": room(),
    }
    for case, site in unseen.items():
        problem = site.sample(min(count, 1024), seed=0, device=device)
        paper = solve(problem).rate.mean()
        for init, layers in (("learned", 0), ("learned", 5), ("spectral", 5)):
            rate = solve(problem, init=init, max_iterations=layers, tol=0).rate.mean()
            name = f"{case}: {init}, {layers} layers, over alternating"
            yield Measurement(name, 100 * float(rate / paper), "%")

    draws, few = round(10_000 * min(1, count / 4096)), min(count, 100)
    sources = Scenario(elements=64), street(8, RICIAN), street(8, CORRELATED)
    jobs = [partial(each.sample, draws, 0) for each in sources]
    jobs += [partial(street(side, RICIAN).sample, few, 0) for side in (32, 64)]
    _, (plain, rician, correlated, small, large) = timed_in_turn(jobs, _CPU, seconds=4 * seconds)
    yield Measurement(f"{draws:,} draws at L=64: time over Scenario's", rician / plain, "x")
    yield Measurement("the same with correlation", correlated / plain, "x")
    yield Measurement("time at L=4096 over L=1024", large / small, "x")
    if footprint.MEASURABLE and count >= 1024:
        peak = footprint.measure("site", few)["gigabytes"]
        yield Measurement(f"{few} draws of a correlated 64 x 64 surface: peak memory", peak, "GB")
