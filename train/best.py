"""Keeping the best weights of a run."""

import copy
import math
from typing import Any

import lightning
from torch import nn


class BestWeights(lightning.Callback):
    """Remembers the weights with the lowest validation loss, and saves them in checkpoints.

    It reads nothing back from one. A stored loss is void once the data or the loss has changed,
    so a resumed run scores the stored weights again.
    """

    def __init__(self) -> None:
        self.loss = math.inf
        self.weights: dict[str, Any] | None = None

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        loss = float(trainer.callback_metrics["val/loss"])
        if loss < self.loss and not trainer.sanity_checking:
            self.loss, self.weights = loss, copy.deepcopy(module.state_dict())

    def restore(self, module: nn.Module) -> None:
        if self.weights is not None:
            module.load_state_dict(self.weights)

    def state_dict(self) -> dict[str, Any]:
        return {"loss": self.loss, "state": self.weights}
