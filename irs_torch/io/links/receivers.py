"""The options of `Receivers`: as given, or else from the files."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common.checks import warn
from ...common.options import checked
from ...model.receivers import PAPERS_RECEIVERS, RECEIVER_OPTIONS
from ..formats.variable import NUMBERS, TEXT, Variable
from .catalogue import Catalogue

_MOST_ENTRIES = 2**24


def read_receivers(catalogue: Catalogue, prefix: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given, or else lie in the files, where `prefix` leads to the links."""
    stated = checked(RECEIVER_OPTIONS, {k: x for k, x in given.items() if x is not None})
    for name in (name for name in RECEIVER_OPTIONS if name not in stated):
        variable = catalogue.find_beside(prefix, name)
        if variable is not None and (value := _stored(name, variable)) is not None:
            stated[name] = value
    return stated


def _stored(name: str, variable: Variable) -> Any:
    """A variable counts only if it could be the option, and is the same for each of its draws."""
    is_word = isinstance(getattr(PAPERS_RECEIVERS, name), str)
    if (
        variable.content == (TEXT if is_word else NUMBERS)
        and math.prod(variable.shape) <= _MOST_ENTRIES
    ):
        entries = variable.read().ravel()
        if is_word and not variable.stacked:
            entries = np.array(["".join(entries)])
        if len(values := set(entries.tolist())) == 1 and (variable.stacked or len(entries) == 1):
            value = values.pop()
            if is_word:
                return RECEIVER_OPTIONS[name].check(str(variable), value)
            if value.real >= 1 and value.real % 1 == 0 and not value.imag:
                return int(value.real)
    wanted, flag = "word" if is_word else "whole number of at least 1", name.replace("_", "-")
    warn(f"{variable} is not one {wanted}, so it is not taken as {name}; give --{flag} to set that")
    return None
