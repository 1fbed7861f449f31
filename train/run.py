"""A training run: from a recipe to the best weights in an output folder."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from irs_torch.common.files import locked_folder
from irs_torch.common.user_code import importing_from_here

from .best import BestWeights
from .config import configure
from .folder import (
    CHECKPOINT,
    RECIPE,
    WEIGHTS,
    Provenance,
    check_resumable,
    check_vacant,
    read_checkpoint,
    weights_so_far,
)

# Lightning's hints about loaders, which do not apply to batches that are a function of the step.
_HINTS = (
    "does not have many workers",
    "resuming from a checkpoint that ended",
    "is not empty",
    "LeafSpec",
    "it is recommended to use `Trainer.devices=1",
)
_MOST_LOST = timedelta(seconds=25)  # of a run that is interrupted, however slow its steps


class Result(NamedTuple):
    weights: Path
    share_at_start: float
    share_after_layers: float
    skipped_steps: int
    improved: bool  # whether any step beat the weights that this call began with


@importing_from_here()
def train(
    output: Path,
    recipe: str | None = None,
    overrides: Sequence[str] = (),
    *,
    init_from: str | None = None,
    resume: bool = False,
) -> Result | None:
    """Train, and export the best weights. Ranks other than the first return None.

    `overrides` are LightningCLI arguments such as ``--trainer.max_steps=500``. `init_from` is a
    weights file or "pretrained". A resumed run uses its own recipe unless it is given another.
    Nothing in `output` is touched before every check has passed.
    """
    resumed = read_checkpoint(output) if resume else None
    if init_from is not None:
        overrides = [f"--init_from={init_from}", *overrides]
    cli = configure(recipe or (str(output / RECIPE) if resume else "quick"), overrides, resume)
    trainer: Any = cli.trainer
    module, best = cli.model, BestWeights()
    if resumed is None:
        check_vacant(output)
    else:
        check_resumable(output, cli, resumed, init_from)

    def score() -> dict[str, float]:
        """Validate the present weights, offer them as the best, and return their scores.

        Under ddp_spawn and ddp_fork, only this result comes back from the processes.
        """
        (scores,) = trainer.validate(module, cli.datamodule, verbose=False)
        best.consider(scores["val/loss"], module.state_dict())
        return dict(scores)

    with warnings.catch_warnings(), ExitStack() as stack:
        for hint in _HINTS:
            warnings.filterwarnings("ignore", f".*{hint}")
        trainer.callbacks.append(best)
        # What the run begins with is a candidate too.
        for weights in weights_so_far(output, resumed) if resumed else [module.state_dict()]:
            module.load_state_dict(weights)
            score()
        first_loss = best.loss
        if trainer.is_global_zero:
            stack.enter_context(locked_folder(output))
            if resumed is None:
                check_vacant(output)  # again: another process may have come and gone

        every = cli.config.checkpoint_every
        last = ModelCheckpoint(
            output, "last", every_n_train_steps=every, enable_version_counter=False
        )
        recent = ModelCheckpoint(
            output, "last", train_time_interval=_MOST_LOST, enable_version_counter=False
        )
        provenance = Provenance(output, cli, resumed)
        trainer.callbacks += [LearningRateMonitor("step"), provenance, last, recent]
        board = TensorBoardLogger(output, "tensorboard", version="", default_hp_metric=False)
        trainer.loggers = [board, *trainer.loggers]
        checkpoint = output / CHECKPOINT
        try:
            trainer.fit(
                module, cli.datamodule, ckpt_path=checkpoint if resume else None, weights_only=True
            )
        except SystemExit:  # on a signal, and for SIGTERM with the status of a success
            advice = "go on with --resume" if checkpoint.exists() else "it has no checkpoint yet"
            raise SystemExit(f"The run in {output} was stopped before its end; {advice}") from None
        if trainer.is_global_zero:
            ended = read_checkpoint(output)
            best.take_from(ended)
            module.on_load_checkpoint(ended)
        # A callback that averages the weights would go on swapping its own in.
        trainer.callbacks = [
            x for x in trainer.callbacks if x is best or isinstance(x, ProgressBar)
        ]
        score()
        best.restore(module)
        scores = score()
        if not trainer.is_global_zero:
            return None
        module.trained().save(output / WEIGHTS)
    shares = scores["val/share_at_0"], scores["val/share_at_K"]
    return Result(output / WEIGHTS, *shares, module.skipped_steps, best.loss < first_loss)
