"""An `UnrolledSolver` as a weights file, and back."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

from ...common.files import PathLike
from ...init.network import network_from, weights_of
from ...init.weights import SEVERAL_USERS, Weights, read_weights
from .steps import Steps

STEPS = Steps._fields
_Solver = TypeVar("_Solver")


def solver_weights(model: Any) -> Weights:
    solver: dict[str, object] = {"layers": model.layers}
    if isinstance(model.init, nn.Module):
        weights = weights_of(model.init)
    elif isinstance(model.init, str):
        weights, solver = Weights({}, {}), solver | {"init": model.init, "seed": model.seed}
    else:
        raise ValueError("save takes a named start or a module; for any other use state_dict")
    steps = {name: getattr(model, name) for name in STEPS if model.learn_steps}
    if steps and model.several_users:
        solver[SEVERAL_USERS] = True
    return weights._replace(steps=steps, solver=solver)


def load_solver(kind: Callable[..., _Solver], path: PathLike, init: nn.Module | None) -> _Solver:
    weights = read_weights(path)
    start = weights.solver.get("init") if init is None else init
    if init is not None:
        try:
            init.load_state_dict(weights.network)
        except RuntimeError as error:
            raise ValueError(f"init does not fit the weights in {path}: {error}") from None
    elif start is None:
        start = network_from(weights, path)
    try:
        layers, seed = weights.solver.get("layers", 0), weights.solver.get("seed")
        if any(each.shape != (layers,) for each in weights.steps.values()):
            raise ValueError
        model: Any = kind(layers, start, seed=seed, learn_steps=bool(weights.steps))
        if weights.steps:
            model.several_users = bool(weights.solver.get(SEVERAL_USERS))
        for name in STEPS if weights.steps else ():
            setattr(model, name, nn.Parameter(weights.steps[name]))
    except (KeyError, ValueError):
        raise ValueError(
            f"{path} is damaged: its steps do not fit {dict(weights.solver)}"
        ) from None
    return model
