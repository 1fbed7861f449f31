"""What the shipped network saves, how close it comes, and what trained steps reach."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

from ..init.network import WarmStartNet
from ..model.scenario import Scenario
from ..model.solution import Solution
from ..runs.timing import timed, timed_in_turn
from ..solvers.methods.table import BEST, PAPER
from .measurement import Measurement

CASES = {
    "default": Scenario(),
    "M=4, 35 dBW, Bob at 48 m": Scenario(eve_antennas=4, power=10**3.5, bob_x=48),
    "L=256, Bob at 48 m": Scenario(elements=256, bob_x=48),
    "M=4": Scenario(eve_antennas=4),
    "M=4, 30 dBW, Eve at 50 m, Bob at 55 m": Scenario(
        eve_antennas=4, power=1e3, eve_x=50, bob_x=55
    ),
    "M=6, 55 dBW": Scenario(eve_antennas=6, power=10**5.5),
}
_TIMED_CASES, _RECIPE_STEPS = list(CASES)[:3], 150


def network_figures(
    solve: Callable[..., Solution], count: int, device: torch.device, seconds: float
) -> Iterator[Measurement]:
    """Yield how near the shipped network comes to the best rate, and the time that it saves."""
    for case, scenario in CASES.items():
        problem = scenario.sample(
            count if case == "default" else min(count, 1024), 0, device=device
        )
        alone = solve(problem, init="learned", max_iterations=0).rate
        below = float((solve(problem, BEST, starts=16).rate - alone).mean())
        yield Measurement(f"{case}: network alone, below the best of 16", below, "bit")
        for method in (PAPER, BEST) if case in _TIMED_CASES else ():
            jobs = [partial(solve, problem, method, init=init) for init in (None, "learned")]
            (plain, learned), (slow, fast) = timed_in_turn(jobs, device, seconds=seconds)
            yield Measurement(f"{case}: {method}, speed-up from the network", slow / fast, "x")
            gain = float((learned.rate - plain.rate).mean())
            yield Measurement(f"{case}: {method}, rate gained", gain, "bit")
    problem = Scenario().sample(count, seed=0, device=device)
    jobs = [partial(net.to(device), problem) for net in (WarmStartNet.pretrained(), WarmStartNet())]
    with torch.no_grad():
        _, (light, heavy) = timed_in_turn(jobs, device, seconds=seconds)
    yield Measurement(
        "torch: time of the network over the per-element design's", light / heavy, "x"
    )


def step_figures(count: int, device: torch.device) -> Iterator[Measurement]:
    """Train the recipe `steps`, and yield its time and the rate that its layers reach.

    A `count` below 1024 shortens the training in proportion.
    """
    from irs_torch.train.run import train

    steps = max(1, _RECIPE_STEPS * min(count, 1024) // 1024)
    for dbw in (15, 35):
        changes = [f"--data.scenarios=[{{power: {dbw}dBW}}]", f"--trainer.max_steps={steps}"]
        changes += [f"--trainer.accelerator={device.type}", "--trainer.enable_progress_bar=false"]
        with tempfile.TemporaryDirectory() as folder:
            result, seconds = timed(partial(train, Path(folder), "steps", changes), device)
        yield Measurement(f"{dbw} dBW: the recipe steps", seconds, "s")
        share = 100 * result.share_after_layers
        yield Measurement(f"{dbw} dBW: its layers, over alternating", share, "%")
