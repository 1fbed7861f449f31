"""Keeping the best weights of a run."""

import copy
import math
from typing import Any

import lightning

import irs_torch as irs


class BestWeights(lightning.Callback):
    """Remembers the weights with the lowest validation loss, also across a resume."""

    def __init__(self) -> None:
        self.loss = math.inf
        self.weights: dict[str, Any] | None = None

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        loss = float(trainer.callback_metrics["val/loss"])
        if loss < self.loss and not trainer.sanity_checking:
            self.loss, self.weights = loss, copy.deepcopy(module.network.state_dict())

    def restore(self, network: irs.WarmStartNet) -> None:
        if self.weights is not None:
            network.load_state_dict(self.weights)

    def state_dict(self) -> dict[str, Any]:
        return {"loss": self.loss, "weights": self.weights}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.loss, self.weights = state_dict["loss"], state_dict["weights"]
