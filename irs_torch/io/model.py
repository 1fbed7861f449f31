"""`bob_antennas`, `eves` and `leakage`: as given, or else from the files."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..checks import check_choice, check_integer, warn
from ..problem import LEAKAGES, OPTIONS
from .catalogue import Catalogue
from .variable import NUMBERS, TEXT, Variable

_MOST_ENTRIES = 2**24


def read_model(catalogue: Catalogue, prefix: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are given, or else lie in the files, where `prefix` leads to the links."""
    model = {name: given[name] for name in OPTIONS if given.get(name) is not None}
    for name in (name for name in OPTIONS if name not in model):
        variable = catalogue.find_beside(prefix, name)
        if variable is not None and (value := _stored(name, variable)) is not None:
            model[name] = value
    check_integer("bob_antennas", model.get("bob_antennas", 1), 1)
    check_integer("eves", model.get("eves", 1))
    return model


def _stored(name: str, variable: Variable) -> int | str | None:
    """A variable counts only if it could be the option, and is the same for each of its draws."""
    kind, flag = TEXT if name == "leakage" else NUMBERS, "--" + name.replace("_", "-")
    if variable.content == kind and math.prod(variable.shape) <= _MOST_ENTRIES:
        entries = variable.read().ravel()
        if kind == TEXT and not variable.stacked:
            entries = np.array(["".join(entries)])
        if len(values := set(entries.tolist())) == 1 and (variable.stacked or len(entries) == 1):
            value = values.pop()
            if kind == TEXT:
                return check_choice(str(variable), value, LEAKAGES)
            if value.real >= 1 and value.real % 1 == 0 and not value.imag:
                return int(value.real)
    wanted = " or ".join(LEAKAGES) if kind == TEXT else "whole number of at least 1"
    warn(f"{variable} is not one {wanted}, so it is not taken as {name}; give {flag} to set that")
    return None
