"""The commands `compare`, `sweep` and `figures`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from ..common.checks import check_integer, warn
from ..io.outputs import spare_name
from ..model.fields import POWERS
from ..model.receivers import RECEIVER_OPTIONS
from ..model.typed_values import WORDS, kind_of, parse_value
from ..runs.chunked import Execution
from ..runs.ranks import torchrun_ranks
from ..solvers.bound import PROVEN_WITHIN
from ..solvers.methods.table import JOINT, PAPER, default_method
from ..studies import compare as comparing
from .channels import note_exhausted, report_channels
from .command import typed_options
from .console import duration, note, number, progress_bar, say, show_table
from .fields import SWEEP_FIELDS, parse_values, split_assignment
from .groups import (
    Backend,
    ChannelOptions,
    ChunkSize,
    Device,
    EveNmse,
    Methods,
    Nmse,
    Resume,
    Seed,
    SolverFlags,
    comma_list,
    device_named,
    require_samples,
    solver_from,
)

_COMPARED = ",".join(comparing.DEFAULT_METHODS)
_SWEPT = f"{PAPER},no-irs"


def compare(
    context: Context,
    channels: ChannelOptions,
    flags: SolverFlags,
    methods: Methods = _COMPARED,
    subset: Annotated[
        int, Option(help="How many of the channels the slow classical and sdr get.")
    ] = 8,
    certify: Annotated[
        bool, Option(help="Report each method's gap to the proven upper bound.")
    ] = True,
    device: Device = "cpu",
) -> None:
    """Run the classical loop and the batched solvers on the same channels (1000 by default)."""
    (source, problem), typed = channels.in_memory(1000, device), typed_options(context)
    report_channels(source)
    if not source.receivers.is_single_user:
        if methods == _COMPARED:
            methods = _in_place_of(
                methods, ",".join(comparing.methods_covering(source.receivers)), typed
            )
        if certify:
            say("No gap is given, since the upper bound covers the paper's model only.")
        certify = False
    with progress_bar("Comparing") as progress:
        solver = solver_from(flags, typed, seed=channels.seed)
        found = comparing.compare(problem, comma_list(methods), solver, subset, certify, progress)
    headers = [
        "Method",
        "Backend",
        "Mean\nrate",
        "Subset\nrate",
        "Largest\ndiff.",
        "Itera-\ntions",
        "Time per\nchannel",
        "Gap",
        "Proven",
    ]
    rows = [
        [
            row.method,
            row.backend,
            number(row.rate if row.channels == len(problem) else None, ".4f"),
            number(row.subset_rate, ".4f"),
            number(row.largest_difference, ".1e"),
            number(row.iterations, ".1f"),
            duration(row.seconds_per_channel),
            number(row.gap, ".4f"),
            number(row.proven_share, ".0%"),
        ]
        for row in found.rows
    ]
    shown = len(headers) if certify else -2
    say("")
    show_table(headers[:shown], (row[:shown] for row in rows), labels=2)
    say(
        f"\nRates are in bit/s/Hz. The slowest methods get a subset, the first {found.subset} "
        f"of {len(problem):,} channels; the largest difference is from the classical loop."
    )
    if certify:
        say(
            f"The gap is to the upper bound, whose mean is {found.mean_bound:.4f}. Proven is "
            f"the share that is optimal {PROVEN_WITHIN}."
        )
    if found.invalid:
        note(f"Warning: {found.invalid:,} invalid channels hold NaN or infinity, and are left out")
    for method, count in {row.method: row.exhausted for row in found.rows}.items():
        note_exhausted(count, method)


def sweep(
    context: Context,
    vary: Annotated[
        str,
        Option(
            help="FIELD=VALUES: a number of the Scenario, of a site or of the solver, nmse or "
            "eve_nmse, as in elements=8,16,32, bob_x=10:70:5, power=0dBW,15dBW or "
            "surfaces.0.array=4,8,16."
        ),
    ],
    channels: ChannelOptions,
    flags: SolverFlags,
    output: Annotated[
        Path, Option("--output", "-o", help="The CSV file. A PNG and a PDF plot go beside it.")
    ] = Path("sweep.csv"),
    methods: Annotated[
        str,
        Option(
            help="Some of the methods below or upper-bound, separated by commas. Add +an to a name "
            "for artificial noise."
        ),
    ] = _SWEPT,
    nmse: Nmse = None,
    eve_nmse: EveNmse = None,
    eve_draws: Annotated[
        int, Option(help="Artificial noise is designed against this many draws of that error.")
    ] = 64,
    outage_rate: Annotated[
        float | None, Option(help="Also report how often the rate is below this, in bit/s/Hz.")
    ] = None,
    device: Device = "cpu",
    chunk_size: ChunkSize = None,
    resume: Resume = False,
) -> None:
    """Vary one field over several methods on the same channels (1000 draws by default)."""
    from ..studies.knowledge import Knowledge
    from ..studies.sweep import sweep as run_sweep

    target, typed = device_named(device), typed_options(context)
    field, text = split_assignment("--vary", vary, None if channels.site else SWEEP_FIELDS)
    if kind_of(field) in WORDS or field == "weights":
        raise ValueError(f"--vary takes the name of one number, which {field} is not")
    values = parse_values(field, text)
    fixed = {*channels.powers(), *channels.scenario_fields(channels.site is not None), *typed}
    if field in fixed:
        raise ValueError(f"{field} is both varied and fixed; leave one out")
    source = channels.source(1000, **({field: values[0]} if field in POWERS else {}))
    require_samples(source)
    if "output" not in typed:
        output = spare_name(output)
    knowledge = Knowledge(
        parse_value("nmse", nmse or "0"),
        parse_value("eve_nmse", eve_nmse or "0"),
        check_integer("--eve-draws", eve_draws, 1) if "eve_draws" in typed else None,
    )
    solver = solver_from(flags, typed, seed=channels.seed)
    # A site's dotted name may add antennas at Bob, or weigh him.
    varies_receivers = field in RECEIVER_OPTIONS or bool(re.match(r"weights|bobs.*array", field))
    needs_joint = varies_receivers or default_method(source.receivers, solver.options) == JOINT
    if needs_joint and methods == _SWEPT:
        methods = _in_place_of(methods, f"{JOINT},no-irs", typed)
    with torchrun_ranks() as ranks:
        if ranks.rank == 0 and channels.files and not channels.site and field not in POWERS:
            report_channels(source)
        with progress_bar("Sweeping") as progress:
            execution = Execution(ranks.device(target), chunk_size, resume, ranks, progress)
            found = run_sweep(
                source,
                field,
                values,
                comma_list(methods),
                solver,
                execution,
                knowledge,
                output,
                outage_rate,
            )
    if found is None:
        return
    curves, (table, png, pdf) = found

    def show(cell: Callable[[Any, int], str]) -> None:
        rows = ([f"{x:g}", *(cell(curve, k) for curve in curves)] for k, x in enumerate(values))
        heading = f"{field} (W)" if kind_of(field) in POWERS else field
        show_table([heading, *(curve.method for curve in curves)], rows)

    show(lambda curve, k: f"{curve.mean[k]:.4f} ± {number(curve.standard_error[k], '.4f')}")
    valid = int(curves[0].draws.min())
    say(f"\nMean rates in bit/s/Hz over {valid:,} valid channels, with standard errors.")
    if outage_rate is not None:
        say(f"\nShare of them with a rate below {outage_rate:g} bit/s/Hz:\n")
        show(lambda curve, k: f"{curve.outage[k]:.4f}")
    if field == "noise_bob":
        own = source.settings.get("own_noise_eve", source.powers["noise_eve"] is not None)
        say("Eve's noise " + ("stays her own." if own else "follows Bob's; --noise-eve fixes it."))
    say(f"Wrote {table}, {png} and {pdf}")
    for curve in curves:
        note_exhausted(int(curve.exhausted.max()), curve.method.removesuffix("+an"))


def _in_place_of(methods: str, others: str, typed: set[str]) -> str:
    """Return `others`, which replace default `methods` that do not cover the problem.

    They do so even if the user typed those methods, but then with a warning.
    """
    if "methods" in typed:
        warn(
            f"--methods {methods} cover the paper's model only, so {others} run in their place; "
            "name those to confirm"
        )
    return others


def figures(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write to.")] = Path(
        "figures"
    ),
    count: Annotated[int, Option(help="Draws per point.")] = 1000,
    seed: Seed = 0,
    device: Device = "cpu",
    backend: Backend = "auto",
) -> None:
    """Draw the paper's figures, its comparison with grid search, and a convergence plot."""
    from ..studies.figures import Figures

    count, target = check_integer("--count", count, 1), device_named(device)
    with progress_bar("Sweeping, a curve at a time") as progress:
        paths = Figures(
            folder=output, count=count, seed=seed, backend=backend, device=target, progress=progress
        ).make_all()
    for path in paths:
        say(f"Wrote {path}")
