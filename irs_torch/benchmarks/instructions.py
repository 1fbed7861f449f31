"""What the compiled Triton kernels execute on sm_80, counted by the emulator in a checkout."""

import importlib.util
import itertools
import sys
from collections import Counter
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from ..common.checks import warn
from ..common.files import bundled_folder
from ..kernels.gpu.layout import WARP, layout_for
from ..kernels.gpu.requirements import has_triton
from ..model.problem import Problem
from ..model.scenario import Scenario
from ..model.solution import Solution
from ..solvers.methods.table import BEST, PAPER
from ..solvers.solve import solve
from .measurement import Measurement

_PACKAGE = bundled_folder("tests") / "ptxsim" / "__init__.py"


def instruction_counts(count: int) -> Iterator[Measurement]:
    """Yield the instructions that each kernel executes, and how well it fills its warps.

    The emulator runs only the first few of `count` default channels.
    """
    if not _can_count():
        warn("instructions are counted only in a checkout, with Triton but not its interpreter")
        return
    for method, eve_antennas in itertools.product((PAPER, BEST), (1, 4)):
        name, unit = f"{method}, M={eve_antennas}", "a channel and iteration"
        problem = Scenario(eve_antennas=eve_antennas).sample(count, seed=0)
        early = per_early_iteration(problem[:16], method)
        yield Measurement(f"{name}: iterations 2 and 3", sum(early.values()), unit)
        yield Measurement(f"{name}: of them fp64", early["fp64"], unit)
        counts, solution = _executed(problem[:8], method)
        whole = counts.total() / int(solution.iterations.sum())
        yield Measurement(f"{name}: whole solves", whole, unit)
        per_warp = WARP // layout_for(method, 4, 32, eve_antennas).lanes
        made = solve(problem, method).iterations
        waited = sum(int(warp.max()) * per_warp for warp in made.split(per_warp))
        yield Measurement(
            f"{name}: iterations run over those needed", waited / int(made.sum()), "x"
        )
        yield Measurement(f"{name}: warps for 4096 channels", 4096 // per_warp, "")


def _can_count() -> bool:
    if not (has_triton() and _PACKAGE.exists()):
        return False
    import triton

    return not triton.knobs.runtime.interpret


def _executed(problem: Problem, method: str, **options: Any) -> tuple[Counter[str], Solution]:
    """Solve in the emulator, and return the warp instructions by class and the solution."""
    with _emulator().emulate(capability=80) as report:
        solution = solve(problem, method, backend="triton", **options)
    return Counter(report.classes), solution


def per_early_iteration(problem: Problem, method: str) -> dict[str, float]:
    """Return the instructions by class for a channel and iteration, over iterations 2 and 3."""
    first, third = (_executed(problem, method, tol=0, max_iterations=k)[0] for k in (1, 3))
    return {name: (third[name] - first[name]) / (2 * len(problem)) for name in third}


def _emulator() -> ModuleType:
    """Return the PTX emulator, which is imported from the checkout's tests."""
    name = "irs_torch_ptxsim"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, _PACKAGE)
        assert spec is not None
        assert spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]
