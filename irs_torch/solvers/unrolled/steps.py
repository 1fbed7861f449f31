"""The trained steps of the paper's layers."""

from typing import NamedTuple

from torch import Tensor

from ...layers.linalg import to_unit_modulus


class Steps(NamedTuple):
    log_stride: Tensor  # (layers,)
    momentum: Tensor

    def taken(self, layer: int, update: Tensor, theta: Tensor, last: Tensor) -> Tensor:
        """From the paper's `update` of `theta`, which came from `last`."""
        further = self.log_stride[layer].expm1() * (update - theta)
        return to_unit_modulus(update + further + self.momentum[layer] * (theta - last))
