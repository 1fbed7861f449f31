"""A researcher's own method, which a command names as ``MODULE:FUNCTION`` or as a weights file."""

import hashlib
import importlib
import operator
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import nn

from ..common.checks import check_integer, warn
from ..common.user_code import importing_from_here, source_files
from ..init.weights import weights_digest
from ..model.fields import can_read
from ..model.problem import Problem
from ..solvers.methods.own import asked_options
from ..solvers.unrolled.solver import UnrolledSolver, resized
from ..solvers.unrolled.trained_for import warn_if_trained_for_others

_NAME = re.compile(r"[^\W\d]\w*(\.\w+)*:\w+(\.\w+)*")


def is_own(name: str) -> bool:
    """Return whether a method's name is a user's ``MODULE:FUNCTION`` or weights file."""
    return ":" in name or is_weights(name)


def is_weights(name: str) -> bool:
    return name.lower().endswith(".safetensors")


def check_method(option: str, name: str, choices: Collection[str]) -> str:
    """Return `name`, and raise unless it is one of `choices`, or has the form of a user's own."""
    if name in choices or _NAME.fullmatch(name) or is_weights(name):
        return name
    raise ValueError(
        f"{option} must be one of {', '.join(map(repr, choices))}, a .safetensors file, or your "
        f"own as in my_module:my_function, got {name!r}"
    )


class NamedMethod:
    """A user's function or module, known by the name that it was given under."""

    def __init__(self, name: str, function: Any, module: ModuleType | None = None) -> None:
        self.__name__, self.function, self._module = name, function, module
        self.asked_options = asked_options(function)
        self._is_loaded = False  # whether we made it, and so may move it and set its mode

    @staticmethod
    def of(name: str) -> "NamedMethod":
        return NamedMethod.of_weights(name) if is_weights(name) else NamedMethod.imported(name)

    @staticmethod
    def imported(name: str) -> "NamedMethod":
        """Import ``MODULE:FUNCTION``, also from the current folder."""
        module_name, _, attribute = name.partition(":")
        try:
            with importing_from_here():
                module = importlib.import_module(module_name)
                function = operator.attrgetter(attribute)(module)
        except Exception as error:  # the module's own code may raise anything
            raise ValueError(
                f"method {name!r} cannot be imported ({type(error).__name__}: {error}); name a "
                "module without its .py, that lies in this folder or is installed"
            ) from None
        if not callable(function) or isinstance(function, type):
            raise ValueError(f"method {name!r} must be a function, or an instance of a module")
        return NamedMethod(name, function, module)._loaded()

    @staticmethod
    def of_weights(path: str) -> "NamedMethod":
        """Load a trained model, at its own depth."""
        try:
            return NamedMethod(path, UnrolledSolver.load(path))._loaded()
        except ValueError as error:
            if "your own" not in str(error):
                raise
        raise ValueError(
            f"{path} needs classes of your own, which no file names; load it with "
            "UnrolledSolver.load in a module, and name the model as MODULE:NAME"
        )

    def _loaded(self) -> "NamedMethod":
        self._is_loaded = True
        return self

    @property
    def is_unrolled(self) -> bool:
        return isinstance(self.function, UnrolledSolver)

    def at_depth(self, layers: int) -> "NamedMethod":
        """Return an unrolled model with only its first layers, or with untrained ones added."""
        model = self.function
        if model.learn_steps and layers > model.layers:
            warn(f"{self.__name__} has {model.layers} trained layers, so any more are untrained")
        start = torch.view_as_complex(model.phases) if model.init is None else model.init
        changed = resized(model, check_integer("layers", layers), start, model.backend)
        return NamedMethod(self.__name__, changed, self._module)._loaded()

    @property
    def checksums(self) -> dict[str, str | None]:
        """Checksums of its code and any weights, which must not change under a resumed run."""
        name, found = self.__name__, {}
        if self._module is not None:
            path = getattr(self._module, "__file__", None)
            found[f"the checksum of the code of {name}"] = path and _checksum([Path(path)])
            found[f"the checksum of the code beside {name}"] = _checksum(source_files(self._module))
        elif is_weights(name):
            found[f"the checksum of {name}"] = _checksum([Path(name)])
        if isinstance(self.function, nn.Module):
            with suppress(ValueError):  # it holds more than plain tensors
                weights = weights_digest(self.function.state_dict())
                found[f"the checksum of the weights of {name}"] = weights
        return found

    def __call__(self, problem: Problem, **options: Any) -> Any:
        if self._is_loaded and isinstance(self.function, nn.Module):
            self.function.to(problem.device).eval()
        if not self.is_unrolled:
            return self.function(problem, **options)
        if not can_read(problem.power):  # on a GPU, the model itself does not check
            warn_if_trained_for_others(self.function.several_users, problem)
        with torch.no_grad():  # with a tape, it would be timed as it trains
            return self.function(problem, **options)


def _checksum(files: list[Path]) -> str:
    return hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()
