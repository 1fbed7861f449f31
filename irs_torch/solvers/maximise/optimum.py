"""`maximise`, and its result."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ...common.eager import never_compiled
from ...common.memory import check_work_fits
from ...common.options import checked
from ...common.random_numbers import normal_draws
from ...layers.implicit import variation
from ...layers.linalg import nonzero
from ...model.fields import Array
from ...model.solution import Status
from ..shared.loop import choose, take
from ..shared.options import OPTIONS, Options
from .batching import batch_size, common_device, map_tensors, samples_of
from .diagnosis import check_gradients, with_independent_samples
from .iteration import AugmentedLagrangian
from .saddles import off_the_saddle
from .scales import PROBES
from .task import Block, Function, Task, pack, rows_of
from .variables import Free, Variable

_SCATTER = 2.0  # how far further starts lie from the given one, in large steps
_WORTHWHILE = 1e-4  # the least share of its objective by which a run beside a saddle must gain
_LONG_RUN = 100  # steps; what has not moved in so many will not


@dataclass(frozen=True, eq=False)
class Optimum:
    """What `maximise` found for each sample. An invalid one has NaN for all but its variables.

    Attributes:
        variables: each variable's value, by its name.
        objective: the objective there, ``(B,)``.
        violation: by how much the worst constraint or equality is missed, in its unit, ``(B,)``.
        multipliers: the objective's gain for each unit added to a constraint, and then to an
            equality, ``(B, k)``.
        iterations: the steps tried, ``(B,)``.
        status: `Status` codes, ``(B,)``.
        history: on request, the objective after 0, 1, ... steps, ``(B, max_iterations + 1)``.

    Example:
        >>> found = irs.maximise(lambda _, x: -((x - 2) ** 2), {"x": torch.zeros(1)})
        >>> round(found.variables["x"].item(), 3), irs.Status(found.status.item()).name
        (2.0, 'CONVERGED')
    """

    variables: dict[str, Tensor]
    objective: Tensor
    violation: Tensor
    multipliers: Tensor
    iterations: Tensor
    status: Tensor
    history: Tensor | None = None


Optimum.__module__ = "irs_torch.solvers.general.maximise"  # the name in saved files


class _Run(NamedTuple):
    """The result of one run, with the variables still as packed coordinates."""

    x: Tensor
    objective: Tensor
    violation: Tensor
    multipliers: Tensor
    feasible: Tensor
    iterations: Tensor
    status: Tensor
    history: Tensor | None


@never_compiled
def maximise(
    objective: Function,
    variables: Mapping[str, Variable | Array],
    data: Any = None,
    *,
    constraints: Function | None = None,
    equalities: Function | None = None,
    tol: float = 1e-6,
    max_iterations: int = 3000,
    starts: int = 1,
    seed: int | None = None,
    history: bool = False,
) -> Optimum:
    """Find a local maximum of your own objective for every sample, each on its own.

    It needs no step size, and takes numbers in any unit. Where `data` requires gradients, the
    result's `objective` has them by the envelope theorem, which holds at convergence.

    Args:
        objective: torch code, called as ``objective(data, **variables)``, that gives ``(B,)``.
        variables: by name, each a `Phasors`, `PowerLimited`, `Interval` or other `Variable`, or a
            tensor of free entries. Their starts have the batch first, and set the precision.
            They move to the device of `data`.
        data: a `Problem`, or any nest of problems and tensors, batch first. A tensor that all
            samples share has no axes, or a first axis of 1.
        constraints: called like the objective. It gives ``(B, k)`` numbers that must not be
            negative.
        equalities: likewise, but its numbers must be 0. A sample ends as `Status.INFEASIBLE` only
            if it never met all of these, and a search for such a point alone failed too.
        tol: a sample has converged once ten steps in a row each gain at most ``tol * min(1,
            |objective|)`` and hardly move, where the gradient is small and the constraints are met.
        max_iterations: the most steps for a sample. It then gives its best feasible point.
        starts: keep the best of this many. The given one comes first, and random ones follow.
        seed: for those.
        history: also give the objective after each step.

    Example:
        >>> problem = irs.Scenario(elements=8).sample(4, seed=0)
        >>> def secrecy(problem, theta, w):
        ...     return irs.secrecy_rate(problem, w, theta, signed=True)
        >>> theta, w = irs.Phasors(torch.ones(4, 8)), irs.PowerLimited(torch.ones(4, 4), 31.6)
        >>> irs.maximise(secrecy, {"theta": theta, "w": w}, problem).objective.shape
        torch.Size([4])
    """
    given = {"tol": tol, "max_iterations": max_iterations, "starts": starts, "seed": seed}
    options = Options(**checked(OPTIONS, given | {"history": history}))
    differentiable = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        task, x = _task_and_start(objective, variables, data, constraints, equalities)
        if options.history:  # it is held in double precision, and in the objective's
            size = 16 * len(x) * (options.max_iterations + 1)
            check_work_fits("the history", size, "lower max_iterations, or leave it out", x.device)
        fixed = _detached(task)
        probes = _directions(0, 0, PROBES, x)
        check_gradients(fixed, x)
        fixed = with_independent_samples(fixed, x, x + 0.1 * fixed.spreads(x) * probes[0])
        runs = (
            _run_past_saddles(fixed, each, options, probes) for each in _starts(fixed, x, options)
        )
        best = reduce(_better, runs)
        value = best.objective
        if differentiable:
            value = value + _envelope(dataclasses.replace(task, padding=fixed.padding), best)
        with torch.no_grad():
            found = fixed.decode(best.x)
    return Optimum(
        variables=found,
        objective=value,
        violation=best.violation,
        multipliers=best.multipliers,
        iterations=best.iterations,
        status=best.status,
        history=best.history,
    )


def _task_and_start(
    objective: Function,
    given: Mapping[str, Any],
    data: Any,
    constraints: Function | None,
    equalities: Function | None,
) -> tuple[Task, Tensor]:
    """Check the arguments of `maximise`, and return their `Task` and its starting point."""
    if not callable(objective) or not all(
        x is None or callable(x) for x in (constraints, equalities)
    ):
        raise TypeError(
            "objective, constraints and equalities must be functions of (data, **variables)"
        )
    if not isinstance(given, Mapping) or not given:
        raise TypeError("variables must map names to starts, as in {'theta': irs.Phasors(start)}")
    variables = {}
    for name, each in given.items():
        if not isinstance(each, Variable | Tensor | np.ndarray) or getattr(each, "ndim", 1) == 0:
            raise TypeError(
                f"variables[{name!r}] must be a tensor with the batch first, or a Variable such "
                f"as Phasors, got {each!r:.60}"
            )
        variables[name] = each if isinstance(each, Variable) else Free(each)
    count = batch_size(data=data, variables=variables)
    device = common_device((data, variables))

    def usable(tensor: Tensor, _: bool) -> Tensor:
        tensor = tensor.to(device)
        return tensor.clone() if tensor.is_inference() else tensor  # autograd cannot keep those

    everyone = torch.arange(count, device=device)
    variables, data = samples_of(map_tensors(usable, (variables, data)), everyone)
    coordinates = [each.encode().detach() for each in variables.values()]
    blocks = tuple(Block(each.shape[1:], each.dtype) for each in coordinates)
    task = Task(objective, constraints, equalities, variables, data, blocks)
    if any(isinstance(each, Free) and not each.start.is_complex() for each in variables.values()):
        _suit_units(task)
    x = _encoded(task)
    if equalities is not None:
        count = rows_of("equalities", equalities, data, task.decode(x)).shape[1]
        task = dataclasses.replace(task, equality_count=count)
    return task, x


def _encoded(task: Task) -> Tensor:
    """Return the packed coordinates of the variables' starts, ``(B, n)``."""
    return torch.cat([pack(each.encode().detach()) for each in task.variables.values()], 1)


def _suit_units(task: Task) -> None:
    """Set the units of the `Free` variables, by the gradient of all functions at the start."""
    decoded = {name: x.detach().requires_grad_() for name, x in task.decode(_encoded(task)).items()}
    values = task.values_of(decoded)
    total = sum((each / nonzero(each.detach().abs())).sum() for each in values)
    if isinstance(total, Tensor) and total.requires_grad:
        gradients = torch.autograd.grad(total, list(decoded.values()), materialize_grads=True)
        for variable, gradient in zip(task.variables.values(), gradients, strict=True):
            if isinstance(variable, Free):
                variable.suit_units_to(gradient)


def _detached(task: Task) -> Task:
    variables, data = map_tensors(lambda tensor, _: tensor.detach(), (task.variables, task.data))
    return dataclasses.replace(task, variables=variables, data=data)


def _directions(seed: int, stream: int, count: int, x: Tensor) -> Tensor:
    """Return `count` random normal directions in the coordinates, ``(count, n)``.

    The batch shares them, so that no result depends on a sample's position.
    """
    return math.sqrt(2) * normal_draws(seed, stream, 0, count, x.shape[1:]).real.to(x.device)


def _starts(task: Task, x: Tensor, options: Options) -> Iterator[Tensor]:
    """Yield the given start `x`, and then random ones scattered around it."""
    yield x
    for direction in _directions(options.seed or 0, 1, options.starts - 1, x):
        yield task.held(x + _SCATTER * task.spreads(x) * direction, x)


@torch.no_grad()
def _run_past_saddles(task: Task, start: Tensor, options: Options, probes: Tensor) -> _Run:
    """Run from `start`, and again from beside it for the samples that may be on a saddle."""
    first = _run(task, start, options, probes)
    stuck, beside = off_the_saddle(task, start, first.x)
    stopped = (first.status == int(Status.CONVERGED)) | (first.status == int(Status.INFEASIBLE))
    samples = (stuck & (stopped | (first.iterations >= _LONG_RUN))).nonzero()[:, 0]
    if len(samples) == 0:
        return first
    old, new = take(first, samples), _run(task.on(samples), beside[samples], options, probes)
    higher = new.objective > old.objective + _WORTHWHILE * old.objective.abs()
    kept = choose(new.feasible & (higher | ~old.feasible), new, old)
    return tree_map(lambda x, part: x if x is None else x.index_copy(0, samples, part), first, kept)


def _run(task: Task, start: Tensor, options: Options, probes: Tensor) -> _Run:
    """Make one run from `start`, and return its result with a status for each sample.

    With constraints, a sample that did not converge gives the best feasible point that it saw.
    """
    stopped, history, valid = AugmentedLagrangian(task, options, probes).run(start)
    answer, iterations, running = stopped
    converged, seen = ~running & ~answer.restoring, answer.best.objective.isfinite()
    x = answer.x
    if task.constraints is not None or task.equalities is not None:
        x = choose(seen & ~converged, answer.best.x, x)
    values = task.values(x)
    status = torch.where(~running & ~seen, int(Status.INFEASIBLE), int(Status.MAX_ITERATIONS))
    status = status.masked_fill(converged, int(Status.CONVERGED))
    status = status.where(valid, int(Status.INVALID_INPUT))
    violation = torch.nn.functional.pad(task.violations(values.slack), (1, 0)).amax(1)
    objective, violation = (each.where(valid, math.nan) for each in (values.objective, violation))
    multipliers = answer.multipliers.where(valid[:, None], math.nan).to(objective.dtype)
    if history is not None:
        made = torch.arange(history.shape[1], device=history.device) < iterations[:, None]
        history = history.to(objective.dtype).where(made, objective[:, None])
    return _Run(
        x=x,
        objective=objective,
        violation=violation,
        multipliers=multipliers,
        feasible=(converged | seen) & valid,
        iterations=iterations,
        status=status,
        history=history,
    )


def _better(old: _Run, new: _Run) -> _Run:
    """Return each sample's better run: a feasible one, the higher, or else the less infeasible."""
    higher = ~old.feasible | (new.objective > old.objective)
    nearer = ~old.feasible & (new.violation < old.violation.nan_to_num(math.inf))
    return choose(higher.where(new.feasible, nearer), new, old)


def _envelope(task: Task, best: _Run) -> Tensor | float:
    """Return zeros that carry the Lagrangian's gradient in the data, at the solution.

    Infeasible and invalid samples get no gradient.
    """
    solved = (best.status == int(Status.CONVERGED)) | (best.status == int(Status.MAX_ITERATIONS))
    samples = solved.nonzero()[:, 0]
    if len(samples) == 0:
        return 0.0
    values = task.on(samples).values(best.x[samples])
    lagrangian = values.objective + (best.multipliers[samples] * values.slack).sum(1)
    if not lagrangian.requires_grad:
        return 0.0
    change = variation(lagrangian.to(best.objective.dtype))
    return torch.zeros_like(best.objective).index_copy(0, samples, change)
