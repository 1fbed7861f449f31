"""The `irs-torch` command."""

from typing import Annotated

import typer

from ..version import VERSION
from .bench import bench
from .channels import generate, inspect, solve
from .command import command
from .console import say
from .learning import evaluate, train
from .studies import compare, figures, sweep

app = typer.Typer(
    help="Secrecy rate maximisation with an intelligent reflecting surface (Shen et al., 2019).",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
for function in (generate, inspect, solve, compare, sweep, figures, evaluate, bench):
    app.command()(command(function))
# LightningCLI parses what is left over.
app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})(
    command(train)
)


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        say(f"irs-torch {VERSION}")
        raise typer.Exit


def main() -> None:
    app(prog_name="irs-torch")
