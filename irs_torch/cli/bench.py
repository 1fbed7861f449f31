"""`bench`."""

import json
import sys
from typing import Annotated

from typer import Option

from ..benchmarks.bench import DEFAULT_SECTIONS, SECTIONS, Bench, Measurement, machine
from ..checks import check_choice, check_device, check_integer, check_number
from ..scenario import Scenario
from ..solvers.methods import PAPER, resolve_backend
from .console import progress_bar, say, show_table
from .groups import Device, comma_list


def bench(
    sections: Annotated[
        str, Option(help=f"What to measure, separated by commas: {', '.join(SECTIONS)}, or all.")
    ] = ",".join(DEFAULT_SECTIONS),
    count: Annotated[
        int, Option(help="Channels per batch. Fewer shrink the memory runs in step.")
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
    """Measure the speed and memory targets. On a GPU, first check its answers against the CPU's."""
    target = check_device(device)
    resolve_backend(PAPER, backend, Scenario().sample(0, device=target))
    job = Bench(
        check_integer("--count", count, 1), target, backend, check_number("--seconds", seconds, 0)
    )
    names = (
        list(SECTIONS)
        if sections == "all"
        else [check_choice("--sections", each, SECTIONS) for each in comma_list(sections)]
    )
    results: dict[str, list[Measurement]] = {}
    if target.type != "cpu":
        results["check"] = list(job.check())
    wrong = [measurement.name for measurement in results.get("check", ()) if not measurement.met]
    with progress_bar("Measuring") as progress:
        for done, name in enumerate([] if wrong else names):
            progress(done, len(names))
            results[name] = list(getattr(job, name)())

    measurements = [
        (section, measurement) for section, found in results.items() for measurement in found
    ]
    if as_json:
        entries = [
            {"section": section, **each._asdict(), "met": each.met}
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
        show_table(
            ("Section", "Figure", "Measured", "Target", "Met"),
            (_row(*pair) for pair in measurements),
            labels=2,
        )
    if wrong:
        raise ValueError(
            f"nothing was timed, since {device} disagrees with the CPU: {'; '.join(wrong)}"
        )


def _row(section: str, measurement: Measurement) -> tuple[str, ...]:
    value = (
        f"{measurement.value:,.0f}"
        if abs(measurement.value) >= 1000
        else f"{measurement.value:.5g}"
    )
    target = (
        ""
        if measurement.met is None
        else f"<= {measurement.at_most:g}"
        if measurement.at_least is None
        else f">= {measurement.at_least:g}"
    )
    return (
        section,
        measurement.name,
        f"{value} {measurement.unit}",
        target,
        {None: "", True: "yes", False: "NO"}[measurement.met],
    )
