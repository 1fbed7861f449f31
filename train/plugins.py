"""Where we stand in for Lightning: converting to double precision, and writing checkpoints."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import DoublePrecision, TorchCheckpointIO
from torch import nn
from torch.utils._pytree import tree_map

import irs_torch as irs
from irs_torch.common.files import atomic_path
from irs_torch.common.user_code import in_precision


class DoubleWithComplex(DoublePrecision):
    """A double-precision plugin that also converts complex tensors and a `Problem`.

    Lightning's own knows real tensors only, and cannot look inside a problem.
    """

    def convert_module(self, module: nn.Module) -> nn.Module:
        return in_precision(module, torch.complex128)

    def convert_input(self, data: Any) -> Any:
        return tree_map(_in_double, data, is_leaf=lambda each: isinstance(each, irs.Problem))


def _in_double(given: Any) -> Any:
    return given.to(torch.complex128) if isinstance(given, irs.Problem) else given


class AtomicCheckpoints(TorchCheckpointIO):
    """A plugin that writes each checkpoint beside the last, and then renames it.

    Lightning stages one in the folder for temporary files. From another file system, it then copies
    that over the last, which a kill would leave in pieces.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if "://" in str(path):  # a callback of the user's own may write to a remote store
            return super().save_checkpoint(checkpoint, path, storage_options)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint, file)
