"""The `irs-torch` command. Nothing heavy is imported before a subcommand is chosen."""

import inspect
import pkgutil
import sys
from typing import Annotated, Any, NamedTuple

import typer

from ..common.version import VERSION


class _Command(NamedTuple):
    module: str
    summary: str
    example: str


_COMMANDS = {
    "generate": _Command(
        "channels", "Write draws of a scenario or a site to a file.", "-L 64 -o channels.mat"
    ),
    "inspect": _Command(
        "channels", "List the variables of channel files, or the links of a site.", "channels.mat"
    ),
    "solve": _Command(
        "channels",
        "Maximise the secrecy rate of channels from files, or of fresh draws.",
        "channels.mat --method quasi-newton -o result.mat",
    ),
    "compare": _Command(
        "studies",
        "Run the classical loop and the batched solvers on the same channels.",
        "-M 2 --methods classical,alternating,quasi-newton",
    ),
    "sweep": _Command(
        "studies",
        "Vary a field over several methods.",
        "--vary elements=8,16,32 --methods quasi-newton,no-irs",
    ),
    "figures": _Command("studies", "Draw the paper's figures.", "--count 200 -o figures"),
    "evaluate": _Command(
        "learning",
        "Compare starts and trained steps with the exact algorithm.",
        "channels.mat --layers 0,1,5",
    ),
    "bench": _Command(
        "bench", "Measure speed, memory and quality, and check a GPU.", "--sections speed,training"
    ),
    "compile": _Command("compile", "Build the kernels ahead of time.", "--dtype complex64"),
    "train": _Command(
        "learning",
        "Train a warm-start network or the layers' steps.",
        "--recipe quick --trainer.max_steps=200 -o runs/quick",
    ),
}
# LightningCLI parses what `train` leaves over.
_OPEN_ENDED = {"allow_extra_args": True, "ignore_unknown_options": True}


def build_app(runnable: bool = True) -> typer.Typer:
    """Build the typer app. If not `runnable`, the subcommands are listed but not imported."""
    app = typer.Typer(
        help="Secrecy rate maximisation with a reflecting surface (Shen et al., 2019).",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="rich" if runnable else None,  # importing rich is half the wait
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback(invoke_without_command=True)(_root)
    for name, (module, summary, example) in _COMMANDS.items():
        function, description, kind = _root, summary, None
        if runnable:
            from .command import NotingRepeats, command, methods_offered

            kind = NotingRepeats
            function = command(pkgutil.resolve_name(f"{__package__}.{module}:{name}"))
            description = (inspect.getdoc(function) or summary) + methods_offered(function)
        app.command(
            name,
            cls=kind,
            help=description,
            short_help=summary,
            epilog=f"Example: irs-torch {name} {example}",
            context_settings=_OPEN_ENDED if name == "train" else None,
        )(function)
    return app


def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        typer.echo(f"irs-torch {VERSION}")
        raise typer.Exit


def __getattr__(name: str) -> Any:
    """Build the module's attribute `app` on demand, so that importing the module stays quick."""
    if name != "app":
        raise AttributeError(name)
    return build_app()


def main() -> None:
    build_app(runnable=not _COMMANDS.keys().isdisjoint(sys.argv[1:]))(prog_name="irs-torch")
