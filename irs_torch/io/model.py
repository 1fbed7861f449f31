"""`bob_antennas`, `eves` and `leakage`: as given, or else from the files."""

from collections.abc import Mapping
from typing import Any

from ..checks import check_choice, check_integer
from ..problem import LEAKAGES, OPTIONS, Problem
from .catalogue import Catalogue
from .variable import NUMBERS, TEXT


def read_model(catalogue: Catalogue, given: Mapping[str, Any]) -> dict[str, Any]:
    """A variable counts only if it could be the option: one whole number, or one of the words."""
    model = {name: given.get(name) for name in OPTIONS}
    for name in (name for name in OPTIONS if model[name] is None):
        model[name] = getattr(Problem, name)
        variable = catalogue.find(name)
        if variable is None or sum(variable.shape) > 16:
            continue
        if name == "leakage" and variable.content == TEXT:
            model[name] = check_choice(str(variable), "".join(variable.read().ravel()), LEAKAGES)
        elif name != "leakage" and variable.content == NUMBERS and set(variable.shape) <= {1}:
            number = complex(variable.read().item())
            if number.real.is_integer() and number.real >= 1 and not number.imag:
                model[name] = int(number.real)
    check_integer("bob_antennas", model["bob_antennas"], 1)
    check_integer("eves", model["eves"])
    return model
