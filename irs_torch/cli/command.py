"""What every command shares: groups of options, and errors as one plain message."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
import typer

from .console import announce_compiling, note


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Let a parameter that is a dataclass stand for its fields, each of them an option."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(function).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(function)
    def run(**given: Any) -> None:
        try:
            for name, group in groups.items():
                given[name] = group(
                    **{field.name: given.pop(field.name) for field in dataclasses.fields(group)}
                )
            with warnings.catch_warnings(), announce_compiling():
                warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
                function(**given)
        except (MemoryError, torch.OutOfMemoryError):
            note("Error: out of memory; lower --count, --chunk-size or the sizes", "red")
            raise typer.Exit(1) from None
        except (ValueError, OSError) as error:
            note(f"Error: {error}", "red")
            raise typer.Exit(1) from None

    keywords = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in parameters]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
