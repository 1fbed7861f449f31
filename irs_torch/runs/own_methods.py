"""A researcher's own method, named on the command line as ``MODULE:FUNCTION``."""

import hashlib
import importlib
import operator
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import nn

from ..common.user_code import importing_from_here, source_files
from ..init.weights import weights_digest
from ..model.problem import Problem

_NAME = re.compile(r"[^\W\d]\w*(\.\w+)*:\w+(\.\w+)*")


def is_own(name: str) -> bool:
    """Return whether a method's name is a user's ``MODULE:FUNCTION`` rather than a built-in one."""
    return ":" in name


def check_method(option: str, name: str, choices: Collection[str]) -> str:
    """Return `name`, and raise unless it is one of `choices` or reads ``MODULE:FUNCTION``."""
    if name in choices or _NAME.fullmatch(name):
        return name
    raise ValueError(
        f"{option} must be one of {', '.join(map(repr, choices))}, or your own as in "
        f"my_module:my_function, got {name!r}"
    )


class ImportedMethod:
    """A user's function or module, imported from ``MODULE:FUNCTION`` and known by that name.

    The current folder is searched too.
    """

    def __init__(self, name: str) -> None:
        self.__name__ = name
        module_name, _, attribute = name.partition(":")
        try:
            with importing_from_here():
                self._module = importlib.import_module(module_name)
                self._function = operator.attrgetter(attribute)(self._module)
        except Exception as error:  # the module's own code may raise anything
            raise ValueError(
                f"method {name!r} cannot be imported ({type(error).__name__}: {error}); name a "
                "module without its .py, that lies in this folder or is installed"
            ) from None
        if not callable(self._function) or isinstance(self._function, type):
            raise ValueError(f"method {name!r} must be a function, or an instance of a module")

    @property
    def checksums(self) -> dict[str, str | None]:
        """Checksums of its code and any weights, which must not change under a resumed run."""
        path, name = getattr(self._module, "__file__", None), self.__name__
        found = {
            f"the checksum of the code of {name}": path and _checksum([Path(path)]),
            f"the checksum of the code beside {name}": _checksum(source_files(self._module)),
        }
        if isinstance(self._function, nn.Module):
            with suppress(ValueError):  # it holds more than plain tensors
                weights = weights_digest(self._function.state_dict())
                found[f"the checksum of the weights of {name}"] = weights
        return found

    def __call__(self, problem: Problem) -> Any:
        if isinstance(self._function, nn.Module):
            self._function.to(problem.device).eval()
        return self._function(problem)


def _checksum(files: list[Path]) -> str:
    return hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()
