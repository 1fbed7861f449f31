"""The weights file: safetensors, with the architecture and a format version as metadata.

Version 2 adds the design, modules of other classes, and the layers' trained steps. Version 3 adds
complex128, which safetensors lacks: such tensors are stored as real pairs, under a marked name.
Version 4 marks steps that were trained for several users. Version 5 adds a list of layers,
`phase_bits`, and steps for the damped layers. A file gets the lowest version that holds it.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from ..common.files import PathLike, atomic_path, bundled_folder, existing_file

FORMAT = "irs_torch.WarmStartNet"
FORMAT_VERSION = 5
# Keys of `Weights.solver`.
SEVERAL_USERS, DAMPED, STACK, PHASE_BITS = "several_users", "damped", "stack", "phase_bits"
_STEPS, _STACK = "irs_torch.steps.", "irs_torch.stack."  # before the names of their tensors
_PAIRS = "irs_torch.complex128."


class Weights(NamedTuple):
    """What a weights file holds."""

    network: Mapping[str, Tensor]  # its state dict; empty if there is none
    architecture: Mapping[str, Any]
    steps: Mapping[str, Tensor] = MappingProxyType({})
    solver: Mapping[str, Any] = MappingProxyType({})  # the layers, and the name of any other start
    stack: Mapping[str, Tensor] = MappingProxyType({})  # the state dict of a list of layers


def pretrained_path() -> Path:
    return bundled_folder("checkpoints") / "warm_start.safetensors"


def weights_digest(state: Mapping[str, Tensor]) -> str:
    """Return a checksum of the numbers alone, whichever file they came from."""
    return hashlib.sha256(save(_on_host(state))).hexdigest()


def _on_host(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return copies of the tensors on the CPU, in forms that safetensors can store."""
    stored = {}
    for name, tensor in state.items():
        if not isinstance(tensor, Tensor) or tensor.dtype == torch.complex32 or tensor.is_sparse:
            raise ValueError(
                f"{name} cannot be saved as safetensors; use torch.save of the state_dict"
            )
        # Copies, since safetensors refuses tied parameters.
        copy = tensor.detach().cpu().resolve_conj().contiguous().clone()
        if copy.dtype == torch.complex128:
            name, copy = _PAIRS + name, torch.view_as_real(copy)
        stored[name] = copy
    return stored


def write_weights(path: PathLike, weights: Weights) -> None:
    steps = {_STEPS + name: tensor for name, tensor in weights.steps.items()}
    stack = {_STACK + name: tensor for name, tensor in weights.stack.items()}
    tensors = _on_host({**weights.network, **steps, **stack})
    architecture = dict(weights.architecture)
    version = 3 if any(name.startswith(_PAIRS) for name in tensors) else 2
    if weights.solver.get(SEVERAL_USERS):
        version = 4
    # The damping makes no difference to steps that are known to be for the paper's model.
    needs_damping = DAMPED in weights.solver and weights.solver.get(SEVERAL_USERS) is not False
    if needs_damping or STACK in weights.solver or PHASE_BITS in weights.solver:
        version = 5
    elif architecture.get("design") == "per-element" and not weights.steps:
        del architecture["design"]  # so that release 1 can read it too
        version = 1
    metadata = {
        "format": FORMAT,
        "format_version": str(version),
        "architecture": json.dumps(architecture),
        "solver": json.dumps(dict(weights.solver)),
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(tensors, metadata))


def read_weights(path: PathLike) -> Weights:
    try:
        with safe_open(existing_file(path), framework="pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(
                    f"{path} holds another model's weights; give a file from WarmStartNet.save "
                    "or `irs-torch train`"
                )
            # A copy, or rewriting the file would change the weights under a live network.
            state = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged or is not a safetensors file ({error})") from None
    try:
        version = int(metadata["format_version"])
        texts = (metadata.get("architecture", ""), metadata.get("solver", "{}"))
        architecture, solver = (
            dict(json.loads(text)) if version <= FORMAT_VERSION else {} for text in texts
        )
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged: its metadata cannot be read") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}; "
            "upgrade irs_torch"
        )
    for name in [name for name in state if name.startswith(_PAIRS)]:
        if state[name].dtype != torch.float64 or state[name].shape[-1:] != (2,):
            raise ValueError(f"{path} is damaged: {name} does not hold pairs of real numbers")
        state[name.removeprefix(_PAIRS)] = torch.view_as_complex(state.pop(name))
    for name, tensor in state.items():
        foreign = name.startswith(_STACK) or ("module" in architecture and _STEPS not in name)
        if not (foreign or (tensor.is_floating_point() and tensor.isfinite().all())):
            raise ValueError(f"{path} is damaged: {name} does not hold finite real numbers")
    steps, stack = _taken_out(state, _STEPS), _taken_out(state, _STACK)
    return Weights(state, architecture, steps, solver, stack)


def _taken_out(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Remove the tensors whose names begin with `prefix`, and return them without it."""
    names = [name for name in state if name.startswith(prefix)]
    return {name.removeprefix(prefix): state.pop(name) for name in names}
