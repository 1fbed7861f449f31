"""The `irs-torch` command. Nothing heavy is imported before a subcommand is chosen."""

import pkgutil
import sys
from typing import Annotated, Any

import typer

from ..common.version import VERSION

# Each subcommand's module, and its line in the help.
_COMMANDS = {
    "generate": ("channels", "Write draws of a scenario or a site to a file."),
    "inspect": ("channels", "List the variables of channel files, or the links of a site."),
    "solve": ("channels", "Maximise the secrecy rate of channels from files, or of fresh draws."),
    "compare": ("studies", "Run the classical loop and the batched solvers on the same channels."),
    "sweep": ("studies", "Vary one field over several methods."),
    "figures": ("studies", "Draw the paper's figures."),
    "evaluate": ("learning", "Compare starts and trained steps with the exact algorithm."),
    "bench": ("bench", "Measure speed, memory and quality, and check a GPU."),
    "compile": ("compile", "Build the kernels ahead of time."),
    "train": ("learning", "Train a warm-start network or the layers' steps."),
}
# LightningCLI parses what `train` leaves over.
_OPEN_ENDED = {"allow_extra_args": True, "ignore_unknown_options": True}


def build_app(runnable: bool = True) -> typer.Typer:
    """If not `runnable`, the subcommands are only listed."""
    app = typer.Typer(
        help="Secrecy rate maximisation with a reflecting surface (Shen et al., 2019).",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="rich" if runnable else None,  # importing rich is half the wait
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback(invoke_without_command=True)(_root)
    for name, (module, summary) in _COMMANDS.items():
        function = _root
        if runnable:
            from .command import command

            function = command(pkgutil.resolve_name(f"{__package__}.{module}:{name}"))
        settings = _OPEN_ENDED if name == "train" else None
        app.command(name, short_help=summary, context_settings=settings)(function)
    return app


def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        typer.echo(f"irs-torch {VERSION}")
        raise typer.Exit


def __getattr__(name: str) -> Any:
    if name != "app":
        raise AttributeError(name)
    return build_app()


def main() -> None:
    build_app(runnable=not _COMMANDS.keys().isdisjoint(sys.argv[1:]))(prog_name="irs-torch")
