"""The paper's figures, its comparison with grid search, and a convergence plot."""

from dataclasses import dataclass
from pathlib import Path

import torch

from ..common.files import check_output
from ..io.outputs import spare_name
from ..io.sources import DrawnSource
from ..model.scenario import Scenario
from ..runs.chunked import Execution, Progress, no_progress
from ..runs.solver import Solver
from ..solvers.bound import upper_bound
from ..solvers.methods.table import BEST, METHODS, PAPER
from ..solvers.shared.options import Options
from .contenders import Contender
from .curves import Curve, write_curves
from .knowledge import Knowledge
from .plots import draw, new_axes, plot_paths, save_figure
from .sweep import sweep
from .swept import Swept

POSITIONS = [float(x) for x in (*range(10, 40, 5), *range(40, 54, 2), *range(55, 75, 5))]
ELEMENTS = [8, 16, 32, 48, 64, 96, 128]
SMALL_ELEMENTS, GRID_POINTS = [1, 2, 3, 4], 12
NEAR, FAR = 50.0, 20.0
_ITERATIONS = 300
_STARTS = {"ones": "all ones", "spectral": "the spectral start", "learned": "the network"}
_CONVERGING = [
    *((PAPER, start) for start in _STARTS),
    ("element-wise", "ones"),
    (BEST, "spectral"),
]


@dataclass(frozen=True)
class Figures:
    """The maker of the figures, with the settings that they share.

    Each figure's method writes a PNG and a PDF, and returns their paths. The sweeps add a CSV.
    """

    folder: Path
    count: int
    seed: int
    backend: str
    device: torch.device
    progress: Progress = no_progress  # of each sweep in turn

    def make_all(self) -> list[Path]:
        self.folder.mkdir(parents=True, exist_ok=True)
        check_output(self.folder / "convergence.png", (".png",))
        steps = (self.against_position, self.against_elements, self.against_grid, self.convergence)
        return [path for step in steps for path in step()]

    def against_position(self) -> list[Path]:
        """Plot the rate against Bob's position, for an Eve of 1, 2 and 4 antennas."""
        return self._with_and_without(
            "rate_vs_position",
            "bob_x",
            POSITIONS,
            "eve_antennas",
            {m: f"$M={m}$" for m in (1, 2, 4)},
        )

    def against_elements(self) -> list[Path]:
        """Plot the rate against the number of elements, for Bob near and far from the surface."""
        labels = {NEAR: f"Bob near ({NEAR:g} m)", FAR: f"Bob far ({FAR:g} m)"}
        return self._with_and_without("rate_vs_elements", "elements", [*ELEMENTS], "bob_x", labels)

    def against_grid(self) -> list[Path]:
        """Plot the paper's method against grid search and no surface, for a few elements."""
        labels = {name: METHODS[name].label for name in (PAPER, "grid", "no-irs")}
        labels["grid"] += f", {GRID_POINTS} phases an element"
        curves = self._sweep(Scenario(), "elements", [*SMALL_ELEMENTS], list(labels), GRID_POINTS)
        axes = new_axes("elements")
        for style, curve in enumerate(curves):
            mean, error = curve.column("mean_rate"), curve.column("standard_error")
            draw(axes, SMALL_ELEMENTS, mean, labels[curve.contender.name], style, error)
        self._write("grid_search", curves)
        return save_figure(axes, plot_paths(self.folder / "grid_search"))

    def convergence(self) -> list[Path]:
        """Plot the mean gap to the upper bound by iteration, for several methods and starts."""
        source = DrawnSource(Scenario(), self.count, self.seed)
        source.check_fits(self.count, "lower --count")
        problem = source.read(0, self.count).to(self.device)
        bound = upper_bound(problem).double()[:, None]
        axes = new_axes("Iterations", "Mean gap to the proven bound (bit/s/Hz)")
        options = Options(backend=self.backend, history=True, max_iterations=_ITERATIONS)
        runs = Solver(PAPER, options).for_methods([method for method, _ in _CONVERGING], problem)
        for style, (run, (method, start)) in enumerate(zip(runs, _CONVERGING, strict=True)):
            history = run.changed(init=start).solve(problem).history
            assert history is not None
            gaps = (bound - history.clamp_min(0)).mean(0).numpy(force=True)
            label = f"{METHODS[method].label}, from {_STARTS[start]}"
            marked = [0, 2, 5, 20, 100] if style % 2 else [1, 3, 10, 50, 200]
            marked = [each for each in marked if each <= _ITERATIONS]
            draw(axes, range(_ITERATIONS + 1), gaps, label, style, marked=marked)
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_yscale("log")
        ticks = [0, 1, 3, 10, 30, 100, _ITERATIONS]
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xlim(-0.1, _ITERATIONS)
        return save_figure(
            axes, plot_paths(self.folder / "convergence"), place="outside upper center"
        )

    def _with_and_without(
        self, name: str, field: str, values: list[float], other: str, labels: dict[float, str]
    ) -> list[Path]:
        """Plot the rate along `field` with and without the surface, for each value of `other`.

        `labels` maps those values to their labels in the legend.
        """
        axes, rows = new_axes(field), []
        for style, (setting, label) in enumerate(labels.items()):
            scenario = Scenario(**{other: setting})  # type: ignore[arg-type]
            for curve in self._sweep(scenario, field, values, [PAPER, "no-irs"]):
                kind, dashes = ("IRS", "-") if curve.contender.name == PAPER else ("no IRS", "--")
                mean = curve.column("mean_rate")
                draw(axes, values, mean, f"{label}, {kind}", style, dashes=dashes)
                rows.append(curve._replace(held=Swept(other, [setting])))
        axes.set_ylim(bottom=0)
        self._write(name, rows)
        return save_figure(axes, plot_paths(self.folder / name))

    def _sweep(
        self,
        scenario: Scenario,
        field: str,
        values: list[float],
        methods: list[str],
        grid_points: int | None = None,
    ) -> list[Curve]:
        solver = Solver(
            PAPER, Options(backend=self.backend, seed=self.seed, grid_points=grid_points)
        )
        execution = Execution(self.device, progress=self.progress)
        source = DrawnSource(scenario, self.count, self.seed)
        contenders = [Contender(name) for name in methods]
        found = sweep(source, [Swept(field, values)], contenders, solver, execution, Knowledge())
        assert found is not None
        return found.curves

    def _write(self, name: str, curves: list[Curve]) -> None:
        settings = {"figure": name, "count": self.count, "seed": self.seed, "backend": self.backend}
        write_curves(spare_name(self.folder / f"{name}.csv"), curves, settings)
