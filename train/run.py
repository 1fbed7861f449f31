"""A training run: a recipe and its overrides go through LightningCLI into an output folder."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from jsonargparse import ArgumentError
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

import irs_torch as irs
from irs_torch.checks import check_integer
from irs_torch.files import atomic_path, existing_file

from .best import BestWeights
from .data import ChannelData
from .module import CHECKPOINT_VERSION, VERSION_KEY, WarmStartTraining
from .recipes import RECIPE_VERSION, read_recipe

CHECKPOINT, RECIPE, WEIGHTS = "last.ckpt", "recipe.yaml", "warm_start.safetensors"
# Lightning's hints about loaders, which do not apply to batches that are a function of the step.
_HINTS = (
    "does not have many workers",
    "resuming from a checkpoint that ended",
    "is not empty",
    "LeafSpec",
)


class Result(NamedTuple):
    weights: Path
    share_at_start: float
    share_after_layers: float
    skipped_steps: int


class _Cli(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--format_version", type=int, default=RECIPE_VERSION)
        parser.add_argument("--checkpoint_every", type=int, default=100)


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
    """
    checkpoint = output / CHECKPOINT
    start = None
    if resume:
        _check_checkpoint(checkpoint)
    elif checkpoint.exists():
        raise ValueError(f"{output} holds a run already; add --resume, or choose another --output")
    if init_from is not None:
        pretrained = init_from == "pretrained"
        start = irs.WarmStartNet.pretrained() if pretrained else irs.WarmStartNet.load(init_from)
        if not pretrained and Path(init_from).resolve() == (output / WEIGHTS).resolve():
            raise ValueError(f"the run would overwrite {init_from}; choose another --output")
        overrides = [
            f"--model.blocks={len(start.blocks)}",
            f"--model.width={start.width}",
            *overrides,
        ]

    cli = _configure(recipe or (str(output / RECIPE) if resume else "quick"), overrides)
    trainer, module, best = cli.trainer, cli.model, BestWeights()
    if start is not None:
        if (len(start.blocks), start.width) != (len(module.network.blocks), module.network.width):
            raise ValueError(f"{init_from} fixes model.blocks and model.width; leave them out")
        module.network.load_state_dict(start.state_dict())
    every = check_integer("checkpoint_every", cli.config["checkpoint_every"], 1)
    last = ModelCheckpoint(output, "last", every_n_train_steps=every, enable_version_counter=False)
    trainer.callbacks += [best, LearningRateMonitor("step"), last]  # type: ignore[attr-defined]
    board = TensorBoardLogger(output, "tensorboard", version="", default_hp_metric=False)
    trainer.loggers = [board, *trainer.loggers]
    if trainer.is_global_zero:
        output.mkdir(parents=True, exist_ok=True)
        with atomic_path(output / RECIPE) as path:
            path.write_text(cli.parser.dump(cli.config), encoding="utf-8")

    with warnings.catch_warnings():
        for hint in _HINTS:
            warnings.filterwarnings("ignore", f".*{hint}")
        trainer.fit(
            module, cli.datamodule, ckpt_path=checkpoint if resume else None, weights_only=True
        )
        trainer.save_checkpoint(checkpoint, weights_only=False)
        trainer.validate(module, cli.datamodule, verbose=False)
        best.restore(module.network)
        (scores,) = trainer.validate(module, cli.datamodule, verbose=False)
    if not trainer.is_global_zero:
        return None
    module.network.save(output / WEIGHTS)
    return Result(
        output / WEIGHTS, scores["val/share_at_0"], scores["val/share_at_K"], module.skipped_steps
    )


def _configure(recipe: str, overrides: Sequence[str]) -> _Cli:
    defaults: dict[str, Any] = {
        "max_steps": 1000,
        "devices": 1,
        "use_distributed_sampler": False,  # every rank scores the whole validation set
        "val_check_interval": 100,
        "check_val_every_n_epoch": None,
        "log_every_n_steps": 10,
        "num_sanity_val_steps": 0,
        "gradient_clip_val": 0.1,
        "enable_model_summary": False,
        # `train` adds these two itself, so that a saved recipe names no folder.
        "logger": False,
        "enable_checkpointing": False,
    }
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        clean = Path(folder) / RECIPE
        clean.write_text(read_recipe(recipe), encoding="utf-8")
        try:
            cli = _Cli(
                WarmStartTraining,
                ChannelData,
                args=[f"--config={clean}", *overrides],
                run=False,
                save_config_callback=None,
                seed_everything_default=0,
                trainer_defaults=defaults,
                auto_configure_optimizers=False,
                parser_kwargs={"exit_on_error": False},
            )
        except (ArgumentError, MisconfigurationException) as error:
            raise ValueError(f"in the recipe {recipe} or its overrides: {error}") from None
    return cli


def _check_checkpoint(path: Path) -> None:
    try:
        version = torch.load(existing_file(path), "cpu", weights_only=True)[VERSION_KEY]
    except FileNotFoundError:
        raise ValueError(f"there is no {path} to resume; leave out --resume") from None
    except Exception:  # torch raises many kinds for a damaged file
        raise ValueError(f"{path} is damaged or is not an irs_torch checkpoint") from None
    if version > CHECKPOINT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's "
            f"{CHECKPOINT_VERSION}; upgrade irs_torch"
        )
