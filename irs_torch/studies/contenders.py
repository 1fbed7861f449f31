"""The methods that a study compares: how they are named, and the options that each one gets."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..common.checks import warn
from ..model.problem import Problem
from ..runs.own_methods import NamedMethod, check_method, is_own, is_weights
from ..runs.solver import Solver, with_their_options
from ..solvers.methods.own import name_of
from ..solvers.methods.table import METHODS, RANDOM

BOUND, WITH_NOISE = "upper-bound", "+an"  # what a study takes besides the methods' names
REFINED = "Phases off the grid are rounded, and then refined by one search. Random ones are not."
_NAMES = [*METHODS, *(name + WITH_NOISE for name, x in METHODS.items() if x.can_jam), BOUND]


class Contender(NamedTuple):
    """One method in a study."""

    name: str  # as it was typed, with any +an but without the label
    label: str | None = None
    own: NamedMethod | None = None  # a researcher's function or trained model
    jams: bool = False  # whether it is run with artificial noise; `as_run` sets this

    @property
    def method(self) -> str:
        return self.name.removesuffix(WITH_NOISE)

    @property
    def title(self) -> str:
        """What the printed tables call it."""
        return self.label or self.name

    @property
    def caption(self) -> str:
        """What a plot or a paper's table calls it."""
        if self.label or self.name == BOUND:
            return self.label or "Upper bound"
        words = METHODS[self.method].label if self.own is None else self.method
        return f"{words}, artificial noise" if self.jams else words


def typed_contenders(texts: Iterable[str]) -> list[Contender]:
    """Parse a command's methods, each ``[LABEL=]METHOD[+an]``. This imports any that name code."""
    return _distinct([_named("--methods", *_split(text), True) for text in dict.fromkeys(texts)])


def given_contenders(methods: Any) -> list[Contender]:
    """Return the methods of a list, or of a dictionary by label. Here no text names code."""
    if isinstance(methods, str) or not isinstance(methods, Iterable) or callable(methods):
        raise TypeError(
            "methods must be a list, or a dictionary by label, as in ['joint', 'no-irs']; got "
            f"{methods!r:.60}"
        )
    pairs = methods.items() if isinstance(methods, Mapping) else ((None, x) for x in methods)
    found: list[Contender] = []
    for key, method in pairs:
        label = None if key is None else str(key)
        if callable(method):
            name, earlier = name_of(method), [each.name for each in found]
            if label is None and name in earlier:  # two lambdas, or two models of one class
                label = f"{name} {earlier.count(name) + 1}"
            found.append(Contender(name, label, NamedMethod(name, method)))
        elif label is None:
            found.append(_named("each of methods", *_split(str(method)), False))
        else:
            found.append(_named("each of methods", str(method), label, False))
    return _distinct(found)


def _split(text: str) -> tuple[str, str | None]:
    """Return the method and any label. Either may hold "=", if the method is a file."""
    signs = [place for place, letter in enumerate(text) if letter == "="]
    before_files = (k for k in (-1, *signs) if is_weights(text) and Path(text[k + 1 :]).is_file())
    place = next(before_files, signs[-1] if signs else -1)
    return text[place + 1 :].strip(), text[: max(place, 0)].strip() or None


def _named(option: str, name: str, label: str | None, may_import: bool) -> Contender:
    """Return the contender for a name, with its code or weights loaded."""
    method = name.removesuffix(WITH_NOISE)
    if is_weights(method):
        if method != name:
            raise ValueError(f"{method} gives its own beams, so it takes no +an; leave that out")
        return Contender(name, label, NamedMethod.of_weights(method))
    if is_own(method) and may_import:
        return Contender(name, label, NamedMethod.imported(check_method(option, method, _NAMES)))
    if is_own(method):
        raise ValueError(f"no text names code here; pass the function itself, and not {name!r}")
    return Contender(check_method(option, name, _NAMES), label)


def _distinct(contenders: list[Contender]) -> list[Contender]:
    """Return the contenders, each once, and raise if there is none or two share a title."""
    by_title: dict[str, Contender] = {}
    for each in contenders:
        if by_title.setdefault(each.title, each) != each:
            raise ValueError(f"two methods are called {each.title!r}; give each its own label")
    if not by_title:
        raise ValueError("methods is empty; name at least one")
    return list(by_title.values())


def as_run(contenders: list[Contender], solvers: Mapping[str, Solver]) -> list[Contender]:
    """Return the contenders, each marked if its solver has artificial noise."""
    jamming = [title for title, solver in solvers.items() if solver.designs_noise]
    return [each._replace(jams=each.title in jamming) for each in contenders]


def solvers_for(contenders: list[Contender], shared: Solver, problem: Problem) -> dict[str, Solver]:
    """Return each contender's solver by its title, with those `shared` options that it takes.

    The bound has none. Random phases stay one draw, since the best of several is no baseline.
    """
    solvers = {}
    for each in contenders:
        if each.name != BOUND:
            solver = dataclasses.replace(shared, method=each.method, own=each.own)
            if each.name.endswith(WITH_NOISE):
                solver = solver.changed(artificial_noise=True)
            solvers[each.title] = solver.changed(starts=1) if solver.runs == RANDOM else solver
    found = with_their_options(list(solvers.values()), problem)
    if shared.options.starts > 1 and found and all(x.options.starts == 1 for x in found):
        warn("starts has no effect here, since random phases keep one draw; leave it out")
    by_title = dict(zip(solvers, found, strict=True))
    without = [title for title, each in by_title.items() if not each.options.artificial_noise]
    if shared.options.artificial_noise and without:
        warn(
            f"artificial noise goes to some methods, but not to {', '.join(without)}; to say which "
            f"in the table, leave the option out and end their names in {WITH_NOISE}"
        )
    return by_title
