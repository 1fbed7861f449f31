"""`train` and `evaluate`."""

import json
import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from ..common.checks import check_integer
from ..common.files import check_output
from ..model.estimation import seen_with_errors
from ..model.problem import Problem
from ..model.receivers import RECEIVER_OPTIONS, Receivers
from ..model.typed_values import parse_value
from ..solvers.methods.table import BEST
from ..solvers.shared.options import OPTIONS
from ..solvers.unrolled.solver import UnrolledSolver
from ..studies.tables import duration, number
from .channels import report_channels
from .command import typed_options
from .console import progress_bar, say, show_table
from .groups import (
    Backend,
    ChannelOptions,
    Device,
    EveNmse,
    Links,
    Nmse,
    Noise,
    NoiseEve,
    Power,
    comma_list,
    device_named,
)

_COUNT = 1000  # channels to evaluate on


def train(
    context: typer.Context,
    recipe: Annotated[
        str | None,
        Option(
            "--recipe",
            "--config",
            help="quick (the default), shipped, steps, users or a file. A resume keeps its own.",
        ),
    ] = None,
    output: Annotated[Path, Option("--output", "-o", help="The run's folder.")] = Path(
        "runs/warm_start"
    ),
    init_from: Annotated[
        str | None, Option(help="Fine-tune a weights file, or the word pretrained.")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on from the folder's last checkpoint.")
    ] = False,
    files: Annotated[
        list[Path] | None,
        Option("--channels", help="Train on channel files, or on sites. Repeatable."),
    ] = None,
    links: Links = None,
    power: Power = None,
    noise: Noise = None,
    noise_eve: NoiseEve = None,
    users: Annotated[int | None, Option(help=RECEIVER_OPTIONS["users"].help)] = None,
    eves: Annotated[int | None, Option(help=RECEIVER_OPTIONS["eves"].help)] = None,
    leakage: Annotated[str | None, Option(help=RECEIVER_OPTIONS["leakage"].help)] = None,
    fairness: Annotated[str | None, Option(help=RECEIVER_OPTIONS["fairness"].help)] = None,
    device: Annotated[
        str | None,
        Option(
            help="cpu, cuda or cuda:N. By default, as the recipe says, or CUDA if there is one."
        ),
    ] = None,
) -> None:
    """Train a warm-start network, the layers or both, with Lightning.

    Any recipe key can follow as an option, such as --trainer.max_steps=500 or --model.layers=3.
    Add --print_config to see them all.
    """
    settings: dict[str, object] = {
        "data.links": links,
        "data.power": power,
        "data.noise": noise,
        "data.noise_eve": noise_eve,
    }
    settings["data.files"] = files and [str(path) for path in files]
    receivers = {"users": users, "eves": eves, "leakage": leakage, "fairness": fairness}
    settings["data.receivers"] = {name: x for name, x in receivers.items() if x is not None}
    if device is not None:
        target = device_named(device)
        settings["trainer.accelerator"] = target.type
        settings["trainer.devices"] = (
            None if target.index is None or target.type == "cpu" else [target.index]
        )
    overrides = [
        f"--{key}={value if isinstance(value, str) else json.dumps(value)}"
        for key, value in settings.items()
        if value
    ]
    if not sys.stdout.isatty():
        overrides.append("--trainer.enable_progress_bar=false")

    from irs_torch.train.run import train as run_training

    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    result = run_training(
        output, recipe, [*overrides, *context.args], init_from=init_from, resume=resume
    )
    if result is not None:
        say(
            f"Held-out share of the exact rate: {result.share_at_start:.2%} from the start "
            f"alone, {result.share_after_layers:.2%} after the layers"
        )
        if not result.improved:
            say("No step improved on the weights that the run began with, so those are exported")
        say(f"Steps skipped for a non-finite loss or gradient: {result.skipped_steps}")
        say(f"Wrote {result.weights}; see the curves with: tensorboard --logdir {output}")


def _channels_to_evaluate(
    channels: ChannelOptions, typed: set[str], data: Any, device: str
) -> Problem:
    """Return the channels that the user described, or else unseen ones of a recipe's `data`."""
    # `--weights` is the model's file here, and not the users' weights.
    describing = vars(channels).keys() - {"count", "seed", "dtype", "weights", "files"}
    if data is None or channels.files or typed & describing:
        source, problem = channels.in_memory(_COUNT, device)
        report_channels(source)
        if data is not None:
            say("These are the channels that you described, and not the recipe's.")
        return problem
    count = check_integer("--count", _COUNT if channels.count is None else channels.count, 1)
    problem = data.unseen(count, check_integer("--seed", channels.seed))
    problem = problem.to(device_named(device), channels.torch_dtype() or problem.dtype)
    origin = "held out by the recipe" if data.split else "drawn as the recipe's first scenario says"
    receivers = Receivers.of(problem).describe(problem.h_ie.shape[-2])
    sizes = f"N={problem.antennas}, L={problem.elements}, {receivers}"
    say(f"Channels    {len(problem):,} ({sizes}), {origin}")
    return problem


def _estimate_of(truth: Problem, errors: dict[str, str], data: Any, seed: int) -> Problem | None:
    """Return an estimate with the errors of a recipe's `data`, or else the typed ones, if any."""
    if data is None:
        sizes = {name: parse_value(name, errors.get(name, "0")) for name in ("nmse", "eve_nmse")}
        seen = seen_with_errors(truth, sizes["nmse"], sizes["eve_nmse"], seed)
        described = [f"{name} {size:.3g}" for name, size in sizes.items() if size]
    else:
        seen = data.unseen_estimate(truth, seed)
        described = [str(each) for each in data.errors if each.high]
    if not described:
        return None
    say(f"Estimates   with {' and '.join(described)}; every rate is on the true channels")
    return seen


def evaluate(
    context: typer.Context,
    channels: ChannelOptions,
    weights: Annotated[
        Path | None,
        Option(help="A network, trained layers or both. By default, the shipped network."),
    ] = None,
    recipe: Annotated[
        str | None,
        Option(
            help="The recipe of --weights. It names any network or layer of your own, and gives "
            "the channels and their errors unless you describe others."
        ),
    ] = None,
    layers: Annotated[
        str, Option(help="The depths to try, separated by commas.")
    ] = "0,1,2,5,10,20,50",
    output: Annotated[
        Path, Option("--output", "-o", help="The plot, written as both .png and .pdf.")
    ] = Path("evaluation.png"),
    device: Device = "cpu",
    backend: Backend = "auto",
    nmse: Nmse = None,
    eve_nmse: EveNmse = None,
    phase_bits: Annotated[
        int | None,
        Option(help="Restrict every row to 2^bits phases. By default, as the model was trained."),
    ] = None,
) -> None:
    """Compare starts and trained layers with the exact algorithm, on 1000 draws or files."""
    from ..studies.evaluate import PERFECT, plot_evaluation, starts_for_the_best
    from ..studies.evaluate import evaluate as run_evaluation

    if not all(depth.isdecimal() for depth in comma_list(layers)):
        raise ValueError(f"--layers must be whole numbers such as 0,1,5, got {layers!r}")
    depths = sorted(set(map(int, comma_list(layers))))
    check_output(output, (".png", ".pdf"))
    errors = {name: x for name, x in (("nmse", nmse), ("eve_nmse", eve_nmse)) if x is not None}
    own: Any = ()
    data = None
    if recipe is not None:
        from irs_torch.train.config import data_of, own_modules

        if weights is None:
            raise ValueError("--recipe says how --weights were trained; give those too")
        own, data = own_modules(recipe), data_of(recipe, **errors)
    model = UnrolledSolver(0, "learned") if weights is None else UnrolledSolver.load(weights, *own)
    problem = _channels_to_evaluate(channels, typed_options(context), data, device)
    if weights is None and not Receivers.of(problem).is_single_user:
        model = UnrolledSolver(0)  # the shipped network is for the paper's model
    if phase_bits is not None:
        model.phase_bits = OPTIONS["phase_bits"].check("--phase-bits", phase_bits)
    if model.phase_bits:
        say(f"Phases      {2**model.phase_bits} values; layers only round, and methods refine")
    seen = _estimate_of(problem, errors, data, channels.seed)
    problem, truth = (problem, None) if seen is None else (seen, problem)
    with progress_bar("Evaluating") as progress:
        found = run_evaluation(problem, model, depths, backend, progress, truth)

    exact, *others = found.converged
    exact_rate = found.converged[exact].rate
    best = [method for method in found.converged if method != PERFECT][-1]
    points = [
        (name, str(depth), point)
        for name, curve in found.curves.items()
        for depth, point in curve.items()
    ]
    points.append((f"exact ({found.backend})", "-", found.converged[exact]))
    points += [(method, "-", found.converged[method]) for method in others]
    rows = [
        (
            name,
            depth,
            f"{point.rate:.4f}",
            number(point.rate / exact_rate if exact_rate else None, ".2%"),
            f"{point.shortfall:.4f}",
            duration(point.seconds_per_channel),
        )
        for name, depth, point in points
    ]
    say("")
    show_table(
        ("Start", "Layers", "Mean rate", "Share of exact", "Shortfall", "Time per channel"), rows
    )
    starts = f"{starts_for_the_best(best)} {'quasi-Newton' if best == BEST else best} starts"
    starts += "" if truth is None else " with perfect knowledge"
    say(f"\nThe shortfall is from the best rate that any run, or {starts}, found.")
    named = output if "output" in typed_options(context) else None
    say("Wrote " + " and ".join(map(str, plot_evaluation(found, output.with_suffix(""), named))))
