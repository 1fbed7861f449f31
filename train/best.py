"""Keeping the best weights of a run."""

import copy
import math
from typing import Any

import lightning
from torch import nn


class BestWeights(lightning.Callback):
    """A callback that keeps the weights with the lowest validation loss, also in checkpoints.

    Lightning reads nothing back into it. A stored loss is void once the data or the loss has
    changed, so a resumed run scores the stored weights again.
    """

    def __init__(self) -> None:
        self.loss = math.inf
        self.weights: dict[str, Any] | None = None
        self._scored: dict[str, Any] = {}

    def on_validation_batch_start(
        self, trainer: lightning.Trainer, module: Any, batch: Any, index: int, loader: int = 0
    ) -> None:
        """Note the weights that are scored. A callback that averages them swaps its own in."""
        if index == 0:
            self._scored = copy.deepcopy(module.state_dict())

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if not trainer.sanity_checking:
            self.consider(float(trainer.callback_metrics["val/loss"]), self._scored)

    def consider(self, loss: float, weights: dict[str, Any]) -> None:
        """Keep a copy of `weights` if `loss` is the lowest so far."""
        if loss < self.loss:
            self.loss, self.weights = loss, copy.deepcopy(weights)

    def take_from(self, checkpoint: dict[str, Any]) -> None:
        """Take the best loss and weights from a checkpoint of this run.

        The copy of this callback that found them may have been in another process.
        """
        stored = checkpoint["callbacks"][self.state_key]
        self.loss, self.weights = stored["loss"], stored["state"]

    def restore(self, module: nn.Module) -> None:
        if self.weights is not None:
            module.load_state_dict(self.weights)

    def state_dict(self) -> dict[str, Any]:
        return {"loss": self.loss, "state": self.weights}
