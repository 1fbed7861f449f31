"""An `UnrolledSolver` as a weights file, and back."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ...common.checks import warn
from ...common.files import PathLike
from ...init.network import network_from, weights_of
from ...init.weights import DAMPED, PHASE_BITS, SEVERAL_USERS, STACK, Weights, read_weights
from ...kernels.fusing import has_only_parts_of
from ...layers.iterate import Steps
from .runs import OUR_LAYERS, PARTS_OF_OURS

STEPS = Steps._fields
_Solver = TypeVar("_Solver")
_BY_NAME = {kind.__name__: kind for kind in OUR_LAYERS}


def solver_weights(model: Any) -> Weights:
    """Return all that a weights file holds of an `UnrolledSolver`."""
    solver: dict[str, object] = {"layers": model.layers}
    if isinstance(model.init, nn.Module):
        weights = weights_of(model.init)
    elif isinstance(model.init, str):
        weights, solver = Weights({}, {}), solver | {"init": model.init, "seed": model.seed}
    else:
        raise ValueError("save takes a named start or a module; for any other use state_dict")
    steps = {name: getattr(model, name) for name in STEPS if model.learn_steps}
    if steps and model.several_users is not None:
        solver[SEVERAL_USERS] = model.several_users
    if steps and model.damped:
        solver[DAMPED] = True
    if model.phase_bits:
        solver[PHASE_BITS] = model.phase_bits
    if model.stack is None:
        return weights._replace(steps=steps, solver=solver)
    solver[STACK] = [_entry(layer, list(model.stack)) for layer in model.stack]
    return weights._replace(stack=model.stack.state_dict(), solver=solver)


def _entry(layer: nn.Module, stack: list[nn.Module]) -> dict[str, Any]:
    """Describe a layer. A researcher's class is recorded by its name, which is never imported."""
    first = next(place for place, other in enumerate(stack) if other is layer)
    if type(layer) in OUR_LAYERS and has_only_parts_of(layer, *PARTS_OF_OURS):
        return {"first": first, "layer": type(layer).__name__, "learn_steps": layer.learn_steps}
    return {"first": first, "module": type(layer).__qualname__}


def load_solver(
    kind: Callable[..., _Solver],
    path: PathLike,
    init: nn.Module | None,
    layers: Sequence[nn.Module] | None,
) -> _Solver:
    """Return the model in a weights file. `init` and `layers` take the weights of their places."""
    weights = read_weights(path)
    start = weights.solver.get("init") if init is None else init
    if init is not None:
        try:
            init.load_state_dict(weights.network)
        except RuntimeError as error:
            raise ValueError(f"init does not fit the weights in {path}: {error}") from None
    elif start is None:
        start = network_from(weights, path)
    stack = None
    if STACK in weights.solver:
        stack = stack_from(weights, path, layers)
    elif layers is not None:
        raise ValueError(f"{path} holds no list of layers; leave layers out")
    try:
        depth = weights.solver.get("layers", 0)
        if any(each.shape != (depth,) for each in weights.steps.values()):
            raise ValueError
        model: Any = kind(
            depth if stack is None else stack,
            start,
            seed=weights.solver.get("seed"),
            learn_steps=bool(weights.steps),
            # A subclass that was written before `phase_bits` does not take it.
            **{name: x for name, x in weights.solver.items() if name == PHASE_BITS},
        )
        if weights.steps:
            model.damped = bool(weights.solver.get(DAMPED))
            # Earlier releases marked only the steps for several users.
            model.several_users = weights.solver.get(SEVERAL_USERS, None if model.damped else False)
        for name in STEPS if weights.steps else ():
            setattr(model, name, nn.Parameter(weights.steps[name]))
    except (KeyError, ValueError):
        raise ValueError(
            f"{path} is damaged: its steps do not fit {dict(weights.solver)}"
        ) from None
    return model


def stack_from(
    weights: Weights, path: PathLike, given: Sequence[nn.Module] | None
) -> list[nn.Module]:
    """Return a file's layers with their weights. Ours are built, unless they are given too."""
    entries = _checked_entries(weights.solver[STACK], path)
    given = [] if given is None else [given] if _is_one_layer(given) else list(given)  # type: ignore[list-item]
    if not all(isinstance(each, nn.Module) for each in given):
        raise TypeError("layers must be a list of modules, such as [Mine()], and not of classes")
    own = [place for place, entry in enumerate(entries) if "module" in entry]
    distinct = [place for place in own if entries[place]["first"] == place]
    places = next((x for x in (range(len(entries)), own, distinct) if len(x) == len(given)), None)
    if places is None:
        names = ", ".join(entry.get("module") or entry["layer"] for entry in entries)
        raise ValueError(
            f"{path} holds the layers {names}, of which {len(own)} are your own, but {len(given)} "
            "are given; pass a module for each of yours, or for all, to UnrolledSolver.load as "
            "layers, or give evaluate its --recipe"
        )
    chosen = dict(zip(places, given, strict=True))
    stack: list[nn.Module] = []
    for place, entry in enumerate(entries):
        if place in chosen:
            _warn_of_another_class(chosen[place], entry, place, path)
            stack.append(chosen[place])
        elif entry["first"] < place:
            stack.append(stack[entry["first"]])
        else:
            stack.append(_BY_NAME[entry["layer"]](entry["learn_steps"]))
    _load_into(nn.ModuleList(stack), weights.stack, path)
    return stack


def _is_one_layer(given: object) -> bool:
    return isinstance(given, nn.Module) and not isinstance(given, (nn.ModuleList, nn.Sequential))


def _checked_entries(entries: Any, path: PathLike) -> list[dict[str, Any]]:
    try:
        for place, entry in enumerate(entries):
            is_ours = entry.get("layer") in _BY_NAME and isinstance(entry["learn_steps"], bool)
            is_named = is_ours or isinstance(entry["module"], str)
            if not is_named or entry["first"] not in range(place + 1):
                raise ValueError
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged: its list of layers cannot be read") from None
    return list(entries)


def _warn_of_another_class(
    layer: nn.Module, entry: Mapping[str, Any], place: int, path: PathLike
) -> None:
    saved, given = entry.get("module") or entry["layer"], type(layer).__qualname__
    if saved.rpartition(".")[2] != given.rpartition(".")[2]:
        warn(f"layer {place} of {path} was a {saved}, but a {given} takes its weights")


def _load_into(stack: nn.ModuleList, state: Mapping[str, Tensor], path: PathLike) -> None:
    """Give the layers the file's weights, and raise if they cannot hold them all."""
    kept = stack.state_dict(keep_vars=True)
    first_names: dict[int, str] = {}
    for name, tensor in state.items():
        if name not in kept:
            continue
        first = first_names.setdefault(id(kept[name]), name)
        if first != name and not torch.equal(state[first], tensor):
            raise ValueError(
                f"in {path}, the layers' {first} and {name} differ, but those given share them; "
                "make a module for each place, as in [Mine() for _ in range(3)]"
            )
        if isinstance(stack[int(name.partition(".")[0])], OUR_LAYERS) and name.endswith(STEPS):
            kept[name].data = kept[name].data.to(tensor.dtype)  # which may be double
    try:
        stack.load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(f"layers does not fit the weights in {path}: {error}") from None
