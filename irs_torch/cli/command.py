"""What every command shares: groups of options, and errors as one plain message."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperCommand

from ..common.memory import is_out_of_memory
from ..solvers.methods.table import METHODS
from .console import note, showing_the_log

_DEPRECATIONS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a function as a command that prints its warnings and errors as plain messages.

    A parameter that is a dataclass stands for its fields, each of them an option. A field that is
    named like one of the command's own parameters keeps its default.
    """
    own = inspect.signature(function).parameters
    groups: dict[str, list[str]] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in own.items():
        if dataclasses.is_dataclass(parameter.annotation):
            fields = inspect.signature(parameter.annotation).parameters  # type: ignore[arg-type]
            groups[name] = [field for field in fields if field not in own]
            parameters += [fields[field] for field in groups[name]]
        else:
            parameters.append(parameter)

    @functools.wraps(function)
    def run(**given: Any) -> None:
        try:
            for name, names in groups.items():
                given[name] = own[name].annotation(**{each: given.pop(each) for each in names})
            with warnings.catch_warnings(), showing_the_log():
                warnings.showwarning = functools.partial(_show_warning, set())
                function(**given)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            note("Error: out of memory; lower --count, --chunk-size or the sizes", "red")
            raise typer.Exit(1) from None
        except (ValueError, OSError) as error:
            note(f"Error: {error}", "red")
            raise typer.Exit(1) from None

    keywords = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in parameters]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


class NotingRepeats(TyperCommand):
    """A command that warns of an option which is given twice, since only its last value counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, extras, given = self.make_parser(ctx).parse_args(args=list(args))
        names = [each.opts[0] for each in given if not each.multiple and each.nargs == 1]
        # `train` leaves its recipe's keys to LightningCLI, where a + appends to a list.
        keys = (each.partition("=")[0] for each in extras if each.startswith("--"))
        names += [key for key in keys if not key.endswith("+")]
        for name in dict.fromkeys(name for name in names if names.count(name) > 1):
            note(f"Warning: {name} is given more than once, and only the last counts")
        return super().parse_args(ctx, args)


def methods_offered(function: Callable[..., None]) -> str:
    """Return the list of methods for a command's help, or "" if it takes no method.

    The backspace in it tells typer to keep the line breaks.
    """
    if inspect.signature(function).parameters.keys().isdisjoint({"method", "methods"}):
        return ""
    rows = {name: entry.summary for name, entry in METHODS.items()}
    rows["MODULE:NAME"] = "your own function or module, also from this folder"
    rows["FILE"] = "a trained model's .safetensors weights"
    return "\n\n\b\nMethods:" + "".join(f"\n  {name:14}{text}" for name, text in rows.items())


def typed_options(context: typer.Context) -> set[str]:
    """Return the names of the parameters that the user gave, even with their default value."""
    sources = {name: context.get_parameter_source(name) for name in context.params}
    return {name for name, source in sources.items() if source and source.name != "DEFAULT"}


def _show_warning(
    shown: set[str], message: Warning | str, category: type, *_: Any, **__: Any
) -> None:
    """Print a warning, unless it has been `shown` already or is a deprecation.

    A user of the command cannot mend what other libraries deprecate.
    """
    if not issubclass(category, _DEPRECATIONS) and str(message) not in shown:
        shown.add(str(message))
        note(f"Warning: {message}")
