"""`solve`: one entry point for every method."""

import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol

from ..common.eager import never_compiled
from ..common.options import checked
from ..kernels.availability import again_without_kernels
from ..model.problem import Problem, check_problem
from ..model.receivers import Receivers
from ..model.solution import Solution
from .methods.own import OwnFunction, name_of
from .methods.table import METHODS, UNNAMED, default_method, method_for
from .shared.options import DEFAULTS, OPTIONS, Options

_Keywords = ParamSpec("_Keywords")


class _Solve(Protocol[_Keywords]):
    def __call__(
        self,
        problem: Problem,
        method: str | OwnFunction = ...,
        *_: _Keywords.args,
        **options: _Keywords.kwargs,
    ) -> Solution: ...


def _taking(declared: Callable[_Keywords, Options]) -> Callable[[Any], _Solve[_Keywords]]:
    """Return a decorator that shows the options as keywords to `help`, editors and checkers."""

    def describe(function: Any) -> Any:
        *own, _ = inspect.signature(function).parameters.values()
        keywords = [
            each.replace(kind=each.KEYWORD_ONLY, annotation=each.annotation.__origin__)
            for each in inspect.signature(declared).parameters.values()
        ]
        function.__signature__ = inspect.Signature([*own, *keywords], return_annotation=Solution)
        methods = ", ".join(f'"{name}" ({entry.summary})' for name, entry in METHODS.items())
        helps = {"method": f"{methods}, or your own."} | {
            name: each.help for name, each in OPTIONS.items()
        }
        arguments = "".join(f"\n    {name}: {text}" for name, text in helps.items())
        text = inspect.getdoc(function) or ""
        function.__doc__ = text.replace("Example:", f"Args:{arguments}\n\nExample:")
        return function

    return describe


@_taking(Options)
@never_compiled
@again_without_kernels
def solve(problem: Problem, method: str | OwnFunction = UNNAMED, **given: Any) -> Solution:
    """Maximise the secrecy rate of every sample, each on its own.

    With no method named, it takes "alternating" where that applies, and else "joint".

    The method may be your own function or module. It gets a flat batch of valid samples, and
    returns `theta`, ``(theta, precoder)``, ``(theta, precoder, jamming)`` or a `Solution`. Phases
    alone get their best beams. The answer is checked against the constraints, and scored here.

    If the problem requires gradients, `rate` and `objective` have them by the envelope theorem,
    which holds at convergence. `theta` and `w` have none, and a second derivative raises.
    `torch.compile` breaks its graph here.

    Example:
        >>> found = irs.solve(irs.Scenario().sample(8, seed=0), "quasi-newton", starts=2)
        >>> found.w.shape, found.theta.shape, found.rate.shape
        (torch.Size([8, 4]), torch.Size([8, 32]), torch.Size([8]))
    """
    check_problem(problem)
    options = checked_options(given) if given else DEFAULTS
    if method is UNNAMED:
        method = default_method(Receivers.of(problem), options)
    chosen, name = method_for(method, problem, options), name_of(method)
    backend = chosen.backend_for(name, problem, options)
    if given:
        options.check_for(name, chosen.takes, problem)
    return chosen.solve(problem, options, backend)


def checked_options(given: dict[str, Any], function: str = "solve") -> Options:
    if unknown := sorted(given.keys() - OPTIONS.keys()):
        raise TypeError(f"{function}() got an unexpected keyword argument {unknown[0]!r}")
    return Options(**checked(OPTIONS, given))
