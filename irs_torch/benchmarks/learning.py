"""What the shipped network saves, how close it comes, and what trained steps reach."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

from ..init.network import WarmStartNet
from ..loss import shortfall
from ..problem import Problem
from ..runs.timing import timed_in_turn
from ..scenario import Scenario
from ..solution import Solution
from ..solvers.methods import BEST, PAPER
from ..solvers.unrolled import UnrolledSolver
from .measurement import Measurement

# Each case, the least speed-up of the paper's method, and the most bits below the best.
CASES = {
    "default": (Scenario(), 2.5, 0.005),
    "M=4": (Scenario(eve_antennas=4), None, 0.015),
    "M=4, 35 dBW, Bob at 48 m": (Scenario(eve_antennas=4, power=10**3.5, bob_x=48), 5, 0.08),
    "L=256, Bob at 48 m": (Scenario(elements=256, bob_x=48), 10, 0.012),
    "M=4, 30 dBW, Eve at 50 m, Bob at 55 m": (
        Scenario(eve_antennas=4, power=1e3, eve_x=50, bob_x=55),
        None,
        0.07,
    ),
    "M=6, 55 dBW": (Scenario(eve_antennas=6, power=10**5.5), None, 0.25),
}
_LAYERS, _STEPS, _BATCH = 10, 150, 64


def network_figures(
    solve: Callable[..., Solution], count: int, device: torch.device, seconds: float
) -> Iterator[Measurement]:
    for case, (scenario, speed_up, most) in CASES.items():
        problem = scenario.sample(
            count if case == "default" else min(count, 1024), 0, device=device
        )
        alone = solve(problem, init="learned", max_iterations=0).rate
        below = solve(problem, BEST, starts=16).rate - alone
        yield Measurement(
            f"{case}: network alone, below the best of 16", float(below.mean()), "bit", at_most=most
        )
        for method, least in ((PAPER, speed_up), (BEST, None)) if speed_up else ():
            jobs = [partial(solve, problem, method, init=init) for init in (None, "learned")]
            (plain, learned), (slow, fast) = timed_in_turn(jobs, device, seconds=seconds)
            yield Measurement(
                f"{case}: {method}, speed-up from the network", slow / fast, "x", least
            )
            gain = float((learned.rate - plain.rate).mean())
            yield Measurement(f"{case}: {method}, rate gained", gain, "bit", 0 if least else None)
    problem = Scenario().sample(count, seed=0, device=device)
    networks = [WarmStartNet.pretrained(), WarmStartNet()]
    with torch.no_grad():
        _, (light, heavy) = timed_in_turn(
            [partial(each.to(device), problem) for each in networks], device, seconds=seconds
        )
    yield Measurement(
        "torch: time of the network over the per-element design's", light / heavy, "x", at_most=0.5
    )


def step_figures(
    solve: Callable[..., Solution], count: int, device: torch.device
) -> Iterator[Measurement]:
    """A smaller `count` than 1024 shortens the training in step."""
    steps = max(1, _STEPS * min(count, 1024) // 1024)
    for dbw in (15, 35):
        draw = partial(Scenario(power=10 ** (dbw / 10)).sample, device=device)
        model = _trained(draw, solve, steps).requires_grad_(False)
        fresh = draw(min(count, 1024), seed=0)
        share = 100 * float(model(fresh).rate.mean() / solve(fresh).rate.mean())
        yield Measurement(
            f"{dbw} dBW: {_LAYERS} trained layers, over alternating", share, "%", 99.5
        )


def _trained(
    draw: Callable[..., Problem], solve: Callable[..., Solution], steps: int
) -> UnrolledSolver:
    model = UnrolledSolver(_LAYERS, learn_steps=True).to(draw(0).device)
    optimiser = torch.optim.Adam(model.parameters(), 0.08)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        problem = draw(_BATCH, seed=1 + step)
        optimiser.zero_grad()
        shortfall(model(problem).objective, solve(problem).rate).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.03)
        optimiser.step()
        schedule.step()
    return model
