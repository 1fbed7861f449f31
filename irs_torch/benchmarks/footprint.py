"""Peak memory, measured in a fresh process: ``python -m irs_torch.benchmarks.footprint``."""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from ..io.sources import DrawnSource
from ..model.problem import Problem
from ..model.scenario import Scenario
from ..runs.batch import solve_source
from ..runs.chunked import Execution
from ..runs.solver import Solver
from ..solvers.methods.table import PAPER
from ..solvers.shared.options import Options
from ..solvers.solve import solve
from .deployments import street

_STATUS, _RESET = Path("/proc/self/status"), Path("/proc/self/clear_refs")
MEASURABLE = _RESET.exists()


def measure(
    task: str, count: int, method: str = PAPER, scenario: dict[str, Any] | None = None
) -> dict[str, float]:
    """Run a task on `count` channels in a fresh process, and return its peak memory in a dict.

    `task` is a backend's name, for `solve` in memory; "stream", for a run into a file; or "site",
    for draws from a large surface.
    """
    job = json.dumps([task, count, method, scenario or {}])
    command = [sys.executable, "-m", "irs_torch.benchmarks.footprint", job]
    return dict(json.loads(subprocess.check_output(command)))


def _gigabytes(field: str) -> float:
    """Return a field of this process's memory status, such as VmRSS, in gigabytes."""
    return int(re.findall(rf"{field}:\s*(\d+)", _STATUS.read_text())[0]) * 1024 / 1e9


def _in_memory(backend: str, count: int, method: str, scenario: dict[str, Any]) -> dict[str, float]:
    """Return the peak memory that `solve` takes beyond its input."""
    problem = Scenario(**scenario).sample(count, seed=0)
    solve(Scenario().sample(1, seed=0), method, backend=backend)
    _RESET.write_text("5")  # forgets the peak that drawing reached
    before = _gigabytes("VmRSS")
    solve(problem, method, backend=backend)
    return {"gigabytes": _gigabytes("VmHWM") - before}


class _TimedDraws(DrawnSource):
    """A source that adds up the seconds that it spends on drawing channels."""

    seconds = 0.0

    def read(self, start: int, stop: int) -> Problem:
        begun = time.perf_counter()
        problem = super().read(start, stop)
        self.seconds += time.perf_counter() - begun
        return problem


def _streamed(count: int) -> dict[str, float]:
    """Return the peak memory of a run into a file, and its speed over that of `solve` in memory."""
    source = _TimedDraws(Scenario(), count, seed=0)
    solve(Scenario().sample(1, seed=0))
    with tempfile.TemporaryDirectory() as folder:
        begun = time.perf_counter()
        solve_source(
            source, Solver(PAPER, Options(seed=0)), Path(folder) / "result.h5", Execution()
        )
        streamed = (time.perf_counter() - begun - source.seconds) / count
    peak, problem = _gigabytes("VmHWM"), source.read(0, min(count, 200_000))
    begun = time.perf_counter()
    solve(problem)
    in_memory = (time.perf_counter() - begun) / len(problem)
    return {"gigabytes": peak, "share_of_speed": in_memory / streamed}


def _large_site(count: int) -> dict[str, float]:
    """Return the peak memory of drawing channels for a correlated 64 x 64 surface."""
    street(64).sample(count, seed=0)
    return {"gigabytes": _gigabytes("VmHWM")}


if __name__ == "__main__":
    task, count, *solving = json.loads(sys.argv[1])
    special = {"stream": _streamed, "site": _large_site}.get(task)
    json.dump(special(count) if special else _in_memory(task, count, *solving), sys.stdout)
