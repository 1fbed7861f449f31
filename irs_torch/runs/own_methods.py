"""A researcher's own method, named on the command line as ``MODULE:FUNCTION``."""

import hashlib
import importlib
import operator
import os
import re
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torch import nn

from ..model.problem import Problem

_NAME = re.compile(r"[^\W\d]\w*(\.\w+)*:\w+(\.\w+)*")


def is_own(name: str) -> bool:
    return ":" in name


def check_method(option: str, name: str, choices: Collection[str]) -> str:
    if name in choices or _NAME.fullmatch(name):
        return name
    raise ValueError(
        f"{option} must be one of {', '.join(map(repr, choices))}, or your own as in "
        f"my_module:my_function, got {name!r}"
    )


class ImportedMethod:
    """Found in the current folder too, and known by the name that was typed."""

    def __init__(self, name: str) -> None:
        self.__name__ = name
        module_name, _, attribute = name.partition(":")
        folder = os.getcwd()
        sys.path.insert(0, folder)
        importlib.invalidate_caches()
        try:
            self._module = importlib.import_module(module_name)
            self._function = operator.attrgetter(attribute)(self._module)
        except Exception as error:  # the module's own code may raise anything
            raise ValueError(
                f"method {name!r} cannot be imported ({type(error).__name__}: {error}); name a "
                "module without its .py, that lies in this folder or is installed"
            ) from None
        finally:
            sys.path.remove(folder)
        if not callable(self._function) or isinstance(self._function, type):
            raise ValueError(f"method {name!r} must be a function, or an instance of a module")

    @property
    def source_digest(self) -> str | None:
        """So that a run does not resume with other code."""
        path = getattr(self._module, "__file__", None)
        return None if path is None else hashlib.sha256(Path(path).read_bytes()).hexdigest()

    def __call__(self, problem: Problem) -> Any:
        if isinstance(self._function, nn.Module):
            self._function.to(problem.device).eval()
        return self._function(problem)
