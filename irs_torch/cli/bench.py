"""The command `bench`."""

import json
import math
import sys
from typing import Annotated

from typer import Option

from ..benchmarks.bench import DEFAULT_SECTIONS, SECTIONS, Bench, machine
from ..benchmarks.measurement import Measurement
from ..common.checks import check_choice, check_integer, check_number
from ..model.scenario import Scenario
from ..solvers.methods.table import PAPER, backend_for
from ..solvers.shared.options import Options
from .console import progress_bar, say, show_table
from .groups import Device, comma_list, device_named


def bench(
    sections: Annotated[
        str, Option(help=f"What to measure, separated by commas: {', '.join(SECTIONS)}, or all.")
    ] = ",".join(DEFAULT_SECTIONS),
    count: Annotated[
        int, Option(help="Channels in a batch. The long runs shrink in proportion.")
    ] = 4096,
    seconds: Annotated[
        float, Option(help="Repeat each timing for this long, and keep the best.")
    ] = 2.0,
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of a table.")] = False,
    device: Device = "cpu",
    backend: Annotated[
        str, Option(help="Time one backend only; auto times all that the device has.")
    ] = "auto",
) -> None:
    """Measure speed, memory and quality. On a GPU, first check its answers against the CPU's."""
    target = device_named(device)
    backend_for(PAPER, Scenario().sample(0, device=target), Options(backend=backend))
    job = Bench(
        check_integer("--count", count, 1), target, backend, check_number("--seconds", seconds, 0)
    )
    wanted = SECTIONS if sections == "all" else comma_list(sections)
    names = [check_choice("--sections", each, SECTIONS) for each in wanted]
    results: dict[str, list[Measurement]] = {}
    if target.type != "cpu":
        names.insert(0, "check")
    with progress_bar("Measuring") as progress:
        for done, name in enumerate(names):
            progress(done, len(names))
            results[name] = list(job.run(name))

    measurements = [
        (section, measurement) for section, found in results.items() for measurement in found
    ]
    if as_json:
        entries = [
            {"section": section, **each._asdict()}
            | ({"value": None} if math.isnan(each.value) else {})
            for section, each in measurements
        ]
        sys.stdout.write(
            json.dumps({"machine": machine(target), "count": count, "figures": entries}, indent=1)
            + "\n"
        )
    else:
        say(
            ", ".join(f"{key} {value}" for key, value in machine(target).items())
            + f"; {count} channels, complex64\n"
        )
        rows = ((section, each.name, _shown(each)) for section, each in measurements)
        show_table(("Section", "Figure", "Measured"), rows, labels=2)
    failures = [f"{each.name} ({each.error})" for _, each in measurements if each.error]
    if failures:
        raise ValueError("these failed, and were not timed:\n  " + "\n  ".join(failures))


def _shown(measurement: Measurement) -> str:
    """Format a measurement's value and unit for the table, or return "failed"."""
    _, value, unit, error = measurement
    return "failed" if error else f"{value:{',.0f' if abs(value) >= 1000 else '.5g'}} {unit}"
