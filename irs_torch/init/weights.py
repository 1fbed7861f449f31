"""The weights file: safetensors, with the architecture and a format version as metadata."""

import hashlib
import json
import os
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from ..files import atomic_path, bundled_folder, existing_file

FORMAT = "irs_torch.WarmStartNet"
FORMAT_VERSION = 1


def pretrained_path() -> Path:
    return bundled_folder("checkpoints") / "warm_start.safetensors"


def weights_digest(state: dict[str, Tensor]) -> str:
    """Names the numbers, whichever file they came from."""
    return hashlib.sha256(save(_on_host(state))).hexdigest()


def _on_host(state: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().cpu().contiguous() for name, tensor in state.items()}


def write_weights(
    path: str | os.PathLike[str], state: dict[str, Tensor], architecture: dict[str, int]
) -> None:
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "architecture": json.dumps(architecture),
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(_on_host(state), metadata))


def read_weights(path: str | os.PathLike[str]) -> tuple[dict[str, Tensor], dict[str, int]]:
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
        version, architecture = int(metadata["format_version"]), metadata.get("architecture", "")
        sizes = json.loads(architecture) if version <= FORMAT_VERSION else {}
    except (KeyError, ValueError):
        raise ValueError(f"{path} is damaged: its metadata cannot be read") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}; "
            "upgrade irs_torch"
        )
    for name, tensor in state.items():
        if not (tensor.is_floating_point() and tensor.isfinite().all()):
            raise ValueError(f"{path} is damaged: {name} does not hold finite real numbers")
    return state, sizes
