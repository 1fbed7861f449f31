"""The commands `compare`, `sweep` and `figures`."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from ..common.checks import check_integer, check_number, warn
from ..io.outputs import spare_name
from ..model.fields import POWERS
from ..model.receivers import RECEIVER_OPTIONS
from ..model.typed_values import WORDS, kind_of, parse_value
from ..runs.chunked import Execution, check_result_file
from ..runs.ranks import torchrun_ranks
from ..solvers.methods.table import JOINT, PAPER, default_method
from ..studies import compare as comparing
from ..studies.comparison import TABLE_SUFFIXES
from ..studies.contenders import REFINED, typed_contenders
from ..studies.knowledge import EVE_DRAWS, Knowledge
from ..studies.summaries import Summary
from ..studies.swept import Swept
from ..studies.tables import number
from .channels import exhaustion_advice, note_exhausted, report_channels
from .command import typed_options
from .console import progress_bar, say, show_table
from .fields import SWEEP_FIELDS, parse_swept, split_assignment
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
# A site's dotted names that may add users, Eves or antennas at Bob, or weigh him.
_OF_RECEIVERS = re.compile(r"weights|bobs.*array|(bobs|eves).*count")

EveDraws = Annotated[
    int, Option(help="Artificial noise is designed against this many draws of Eve's error.")
]
OutageRate = Annotated[
    float | None, Option(help="Also report how often the rate is below this, in bit/s/Hz.")
]


def compare(
    context: Context,
    channels: ChannelOptions,
    flags: SolverFlags,
    methods: Methods = _COMPARED,
    subset: Annotated[
        int, Option(help="How many of the channels the slow classical and sdr get.")
    ] = comparing.DEFAULT_SUBSET,
    certify: Annotated[
        bool, Option(help="Report each method's gap to the proven upper bound.")
    ] = True,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            help="A .csv or .tex table. The rates' distribution goes beside it, as PNG and PDF.",
        ),
    ] = None,
    nmse: Nmse = None,
    eve_nmse: EveNmse = None,
    eve_draws: EveDraws = EVE_DRAWS,
    outage_rate: OutageRate = None,
    device: Device = "cpu",
) -> None:
    """Run the classical loop and the batched solvers on the same channels (1000 by default)."""
    (source, problem), typed = channels.in_memory(1000, device), typed_options(context)
    if output is not None:
        check_result_file(output, TABLE_SUFFIXES, source)
    report_channels(source)
    if methods == _COMPARED and not source.receivers.is_single_user:
        covering = ",".join(comparing.default_methods(source.receivers))
        methods = _in_place_of(methods, covering, typed)
    terms = comparing.Terms(
        _knowledge(nmse, eve_nmse, eve_draws, typed),
        check_integer("--subset", subset, 1) if "subset" in typed else None,
        certify if "certify" in typed else None,
        None if outage_rate is None else check_number("--outage-rate", outage_rate, positive=True),
    )
    contenders = typed_contenders(comma_list(methods))
    with progress_bar("Comparing") as progress:
        solver = solver_from(flags, typed, seed=channels.seed)
        found = comparing.compared(problem, contenders, solver, terms, progress)
    say(f"\n{found}")
    for row in found.first_rows:
        if row.summary.out_of_iterations:
            say(f"For {row.contender.title}, {exhaustion_advice(row.contender.method)}")
    if output is not None:
        settings = source.settings | found.settings | {"count": source.count}
        _say_written(dataclasses.replace(found, settings=settings).save(output))


def sweep(
    context: Context,
    vary: Annotated[
        list[str],
        Option(
            help="FIELD=VALUES: a number of the Scenario, of a site or of the solver, nmse, "
            "eve_nmse or a trained model's layers, as in elements=8,16,32, bob_x=10:70:5, "
            "power=20dBm:45dBm:5, phase_bits=1,2,inf or eves.0.count=1:8:1. Each value of a second "
            "--vary is a curve."
        ),
    ],
    channels: ChannelOptions,
    flags: SolverFlags,
    output: Annotated[
        Path, Option("--output", "-o", help="The CSV file. A PNG and a PDF plot go beside it.")
    ] = Path("sweep.csv"),
    methods: Methods = _SWEPT,
    nmse: Nmse = None,
    eve_nmse: EveNmse = None,
    eve_draws: EveDraws = EVE_DRAWS,
    outage_rate: OutageRate = None,
    device: Device = "cpu",
    chunk_size: ChunkSize = None,
    resume: Resume = False,
) -> None:
    """Vary a field over several methods on the same channels (1000 draws by default)."""
    from ..studies.sweep import sweep as run_sweep

    target, typed = device_named(device), typed_options(context)
    fields = _swept_fields(vary, channels, typed)
    names = [each.field for each in fields]
    powers = {each.field: each.values[0] for each in fields if each.field in POWERS}
    source = channels.source(1000, **powers)
    require_samples(source)
    if "output" not in typed:
        output = spare_name(output)
    knowledge = _knowledge(nmse, eve_nmse, eve_draws, typed)
    solver = solver_from(flags, typed, seed=channels.seed)
    varies_receivers = any(x in RECEIVER_OPTIONS or _OF_RECEIVERS.match(x) for x in names)
    needs_joint = varies_receivers or default_method(source.receivers, solver.options) == JOINT
    if needs_joint and methods == _SWEPT:
        methods = _in_place_of(methods, f"{JOINT},no-irs", typed)
    contenders = typed_contenders(comma_list(methods))
    with torchrun_ranks() as ranks:
        if ranks.rank == 0 and channels.files and not channels.site and not powers:
            report_channels(source)
        with progress_bar("Sweeping") as progress:
            execution = Execution(ranks.device(target), chunk_size, resume, ranks, progress)
            found = run_sweep(
                source, fields, contenders, solver, execution, knowledge, output, outage_rate
            )
    if found is None:
        return
    _show_curves(found.curves, outage_rate)
    if "phase_bits" in names or solver.options.phase_bits:
        say(REFINED)
    if "noise_bob" in names and "noise_eve" not in names:
        own = source.settings.get("own_noise_eve", source.powers["noise_eve"] is not None)
        say("Eve's noise " + ("stays her own." if own else "follows Bob's; --noise-eve fixes it."))
    _say_written(found.files)
    for contender in contenders:
        curves = [each for each in found.curves if each.contender.title == contender.title]
        counts = (each.column("out_of_iterations") for each in curves)
        note_exhausted(int(max(map(max, counts))), contender.method, contender.title)


def _swept_fields(vary: list[str], channels: ChannelOptions, typed: set[str]) -> list[Swept]:
    """Parse each ``--vary``, and raise if there are too many or a field is also fixed."""
    if len(vary) > 2:
        raise ValueError(
            f"--vary is given {len(vary)} times, but a plot has an x axis and its curves; keep two"
        )
    fixed = {*channels.powers(), *channels.scenario_fields(channels.site is not None), *typed}
    fields: list[Swept] = []
    for given in vary:
        field, text = split_assignment("--vary", given, None if channels.site else SWEEP_FIELDS)
        if kind_of(field) in WORDS or field == "weights":
            raise ValueError(f"--vary takes the name of one number, which {field} is not")
        if field in fixed:
            raise ValueError(f"{field} is both varied and fixed; leave one out")
        if fields and fields[0].field == field:
            warn(
                f"{field} is varied twice, and only the last counts; list its values in one --vary"
            )
            fields = []
        fields.append(parse_swept(field, text))
    return fields


def _knowledge(nmse: str | None, eve_nmse: str | None, draws: int, typed: set[str]) -> Knowledge:
    return Knowledge(
        parse_value("nmse", nmse or "0"),
        parse_value("eve_nmse", eve_nmse or "0"),
        check_integer("--eve-draws", draws, 1) if "eve_draws" in typed else None,
    )


def _show_curves(curves: Sequence[Any], outage_rate: float | None) -> None:
    """Print the mean rates with a column for each curve, and then any outage."""
    from ..studies.curves import distinct

    along, shown = curves[0].along, distinct(curves)

    def show(cell: Callable[[Summary], str]) -> None:
        rows = (
            [f"{along.shown(x):g}", *(cell(curve.points[k]) for curve in shown)]
            for k, x in enumerate(along.values)
        )
        show_table([along.heading, *(x.named(x.contender.title) for x in shown)], rows)

    show(lambda point: f"{point.mean_rate:.4f} ± {number(point.standard_error, '.4f')}")
    valid = curves[0].points[0].draws
    say(f"\nMean rates in bit/s/Hz over {valid:,} valid channels, with standard errors.")
    if outage_rate is not None:
        say(f"\nShare of them with a rate below {outage_rate:g} bit/s/Hz:\n")
        show(lambda point: f"{point.outage_probability:.4f}")


def _say_written(paths: Sequence[Path]) -> None:
    say(f"Wrote {', '.join(map(str, paths[:-1]))} and {paths[-1]}")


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
