"""The commands `generate`, `inspect` and `solve`."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Context, Option

from ..common.files import check_output
from ..io.inspection import describe
from ..io.site_files import is_site, load_deployment
from ..io.sources import DrawnSource, Source
from ..model.fields import POWERS
from ..model.receivers import Receivers
from ..model.solution import Status
from ..model.units import watts_to_dbw
from ..runs.batch import Summary, solve_source, write_channels
from ..runs.chunked import Execution
from ..runs.own_methods import is_own
from ..runs.ranks import torchrun_ranks
from ..runs.sanity import sanity_report
from ..runs.solver import Solver
from ..solvers.bound import PROVEN_WITHIN
from ..solvers.methods.table import BEST, METHODS, PAPER, default_method
from ..studies.tables import duration, number
from .command import typed_options
from .console import note, progress_bar, say, show_table
from .groups import (
    ChannelOptions,
    ChunkSize,
    Device,
    DrawOptions,
    Method,
    Resume,
    SolverFlags,
    device_named,
    solver_from,
)

_NAMES_SHOWN = 12


def generate(
    output: Annotated[Path, Option("--output", "-o", help="The file to write: .npz, .mat or .h5.")],
    draws: DrawOptions,
    site: Annotated[
        Path | None,
        Argument(
            help="A site's .yaml file. Without one, the paper's scenario.", show_default=False
        ),
    ] = None,
    resume: Resume = False,
) -> None:
    """Write draws of a scenario or a site to a file (1000 by default)."""
    source = draws.drawn(1000, site)
    with progress_bar("Drawing") as progress:
        write_channels(source, output, Execution(resume=resume, progress=progress))
    say(f"Wrote {source.describe()} to {output}")


def inspect(
    files: Annotated[list[Path], Argument(help="Channel files, or one site's .yaml file.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="A site's plan. By default, beside its file.")
    ] = None,
) -> None:
    """List the variables of channel files, or a site's links, which it also draws from above."""
    if len(files) == 1 and is_site(files[0]):
        _inspect_site(files[0], output)
        return
    if output is not None:
        raise ValueError("--output names the plan of a site, but no site is given; leave it out")
    rows = [
        (
            each.variable.path.name,
            each.variable.name,
            str(each.variable.shape),
            each.content,
            each.remark,
            number(each.gain_db, ".1f"),
        )
        for each in describe(files)
    ]
    show_table(("File", "Variable", "Shape", "Holds", "Remark", "Gain (dB)"), rows, labels=5)


def _inspect_site(path: Path, output: Path | None) -> None:
    """Print a site's link budget, and draw its plan from above."""
    from ..studies.site_survey import draw_plan, link_budgets

    site, plan = load_deployment(path), output or path.with_suffix(".png")
    sizes = DrawnSource(site, 1, 0).describe().partition("(")[2].rpartition(",")[0]
    say(f"{sizes}; {site.frequency / 1e9:g} GHz, a wavelength of {1e3 * site.wavelength:.3g} mm\n")
    rows = [
        (
            *names,
            f"{distance:.2f}",
            "blocked" if gain == -math.inf else f"{gain:.1f}",
            number(None if snr == -math.inf else snr, ".1f"),
        )
        for *names, distance, gain, snr in link_budgets(site)
    ]
    show_table(("Link", "From", "To", "Distance (m)", "Gain (dB)", "SNR (dB)"), rows, labels=3)
    say(
        "\nThe SNR is for one antenna at each end, without fading. From a surface it is that of "
        "the whole path from Alice, with all its elements in phase."
    )
    check_output(plan, (".png", ".pdf"))
    say("Wrote " + " and ".join(map(str, draw_plan(site, plan.with_suffix(""), output))))


def solve(
    context: Context,
    channels: ChannelOptions,
    flags: SolverFlags,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The result file: .npz, .mat, .h5 or .csv.")
    ] = None,
    method: Method = PAPER,
    certify: Annotated[
        bool, Option("--certify", help="Also prove how far each rate can be from the optimum.")
    ] = False,
    history: Annotated[
        bool, Option("--history", help="Also write the objective after each iteration.")
    ] = False,
    device: Device = "cpu",
    chunk_size: ChunkSize = None,
    resume: Resume = False,
) -> None:
    """Maximise the secrecy rate of every channel in some files, or of --count fresh draws."""
    target = device_named(device)
    if not channels.files and channels.count is None:
        raise ValueError("give channel files, or --count to draw channels of the paper's scenario")
    typed = typed_options(context)
    solver = solver_from(flags, typed, method, history=history, seed=channels.seed)
    source = channels.source(default_count=1000)
    if "method" not in typed:
        method = default_method(source.receivers, solver.options)
        solver = dataclasses.replace(solver, method=method)
    with torchrun_ranks() as ranks:
        if ranks.rank == 0:
            report_channels(source)
        with progress_bar("Solving") as progress:
            execution = Execution(ranks.device(target), chunk_size, resume, ranks, progress)
            summary = solve_source(source, solver, output, execution, certify)
    if summary is not None:
        _report(summary, source, solver)
        if output is not None:
            say(f"Wrote       {output}")


def report_channels(source: Source) -> None:
    """Print the channels' sizes, powers and SNRs, and any warnings about them.

    This comes before the work, so that the user can stop early at a unit mistake.
    """
    source.check_fits(1, "use smaller sizes")
    sanity, powers = sanity_report(source), source.powers
    power, bob, eve = (_in_dbw(powers[name] or powers["noise_bob"]) for name in POWERS)
    direct, reflected = (f"{snr:.1f} dB" if math.isfinite(snr) else "blocked" for snr in sanity[:2])
    shape = f", batch shape {source.batch_shape}" if len(source.batch_shape) == 1 else ""
    say(f"Channels    {source.describe()}{shape}")
    if len(source.batch_shape) > 1:
        say(
            f"Batch       {source.batch_shape}. Each entry gets its own phases, even if an axis is "
            "of subcarriers, which a real surface would serve with one set"
        )
    if source.unused:
        names = [each.name for each in source.unused]
        more = ", ..." if len(names) > _NAMES_SHOWN else ""
        say(f"Not read    {', '.join(names[:_NAMES_SHOWN])}{more}")
    at_eve = f" at Bob and {eve} at Eve" if eve != bob and source.receivers.eves else ""
    say(f"Power       {power}; noise {bob}{at_eve}")
    say(f"SNR at Bob  direct path {direct}, reflected path {reflected} (medians)")
    for warning in sanity.warnings:
        note(f"Warning: {warning}")


def _in_dbw(watts: float | Sequence[float] | str) -> str:
    """Format one or several powers in dBW. Text, such as "per sample", is returned as it is."""
    if isinstance(watts, str):
        return watts
    return ", ".join(f"{each:.4g}" for each in watts_to_dbw(np.ravel(watts))) + " dBW"


def note_exhausted(count: int, method: str, title: str | None = None) -> None:
    """Print advice if `method` ran out of iterations on `count` channels, unless that is 0."""
    if count:
        say(
            f"Note: {title or method} ran out of iterations on {count:,} channels, so their rates "
            f"may be short; {exhaustion_advice(method)}"
        )


def exhaustion_advice(method: str) -> str:
    fix = "raise --max-iterations"
    if is_own(method):
        return "let it run longer"
    if method != BEST and not METHODS[method].covers(Receivers(users=2)):
        return f"use --method {BEST}, which is faster and ends higher, or {fix}"
    return fix


def _report(summary: Summary, source: Source, solver: Solver) -> None:
    """Print the summary of a finished `solve`."""
    count, method = source.count, solver.method
    error = ""
    if not math.isnan(summary.standard_error):
        error = f" (standard error {summary.standard_error:.2g})"
    backend = f" on {summary.backend}" if solver.own is None else ""
    say(f"Method      {method}{backend}, {duration(summary.seconds)}")
    say(f"Mean rate   {summary.mean_rate:.5f} bit/s/Hz{error}")
    if summary.user_rates is not None:
        least, mean = summary.user_rates
        say(f"Users       {least:.5f} for the least and {mean:.5f} for the mean user, unweighted")
    iterations = f"{round(summary.mean_iterations, 1):g}"
    if solver.has_fixed_depth:
        say(f"Layers      {iterations}")
    elif solver.own is None or summary.mean_iterations:  # a plain function counts none
        say(f"Iterations  {iterations}" + (" on average" if count > 1 else ""))
        say(f"Converged   {summary.statuses[Status.CONVERGED]:,} of {count:,}")
    if summary.mean_gap is not None:
        say(f"Mean gap    {summary.mean_gap:.5f} bit below the proven upper bound")
        say(f"Proven      {summary.proven_share:.1%} optimal {PROVEN_WITHIN}")
    if invalid := summary.statuses[Status.INVALID_INPUT]:
        note(
            f"Warning: {invalid:,} invalid channels hold NaN or infinity; they have NaN rates "
            "and are left out of the means"
        )
    if summary.without_path:
        effect = "Bob, and count as a rate of 0"
        if source.receivers.users > 1:
            effect = "one of the users, whose rate is then 0"
            if source.receivers.fairness == "min":
                effect += ". With fairness min, the whole channel's rate is therefore 0"
        say(f"Note: {summary.without_path:,} of {count:,} channels have no path to {effect}")
    if stalled := summary.stalled:
        say(
            f"Note: {method} converged at {stalled.rate:.2f} on {stalled.channels} of the "
            f"channels, where quasi-Newton reaches {stalled.better_rate:.2f}; use --method {BEST}"
        )
    if not solver.has_fixed_depth:
        note_exhausted(summary.statuses[Status.MAX_ITERATIONS], method)
