"""From a recipe and its overrides to a trainer, a module and data, through LightningCLI."""

import os
import tempfile
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentError, ArgumentParser
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment

from irs_torch.common.checks import check_device, check_integer, warn
from irs_torch.common.user_code import importing_from_here
from irs_torch.init.network import network_from
from irs_torch.init.weights import (
    DAMPED,
    PHASE_BITS,
    SEVERAL_USERS,
    STACK,
    Weights,
    pretrained_path,
    read_weights,
)

from .data import ChannelData
from .module import DEFAULT_LAYERS, MODULES, WarmStartTraining, steps_of
from .plugins import AtomicCheckpoints, DoubleWithComplex
from .recipes import RECIPE_VERSION, in_decimal, read_recipe

_TRAINER_DEFAULTS: dict[str, Any] = {
    "max_steps": 1000,
    "devices": 1,
    "use_distributed_sampler": False,  # every rank scores the whole validation set
    "val_check_interval": 100,
    "check_val_every_n_epoch": None,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "gradient_clip_val": 0.1,
    "enable_model_summary": False,
    "inference_mode": False,  # under which a researcher's layer could not call autograd
    # `train` adds these two itself, so that a saved recipe names no folder.
    "logger": False,
    "enable_checkpointing": False,
}


class Configuration(LightningCLI):
    """A recipe, built. `start` holds the weights that `init_from` names, unless it is resumed."""

    def __init__(
        self, recipe: Path, overrides: Sequence[str], resume: bool, chosen: Collection[str]
    ) -> None:
        """`chosen` are the keys of `model` that a recipe of the user's own sets."""
        self.overrides, self.resume, self.chosen = overrides, resume, chosen
        self.start: Weights | None = None
        super().__init__(
            WarmStartTraining,
            ChannelData,
            args=[f"--config={recipe}", *overrides],
            run=False,
            save_config_callback=None,
            seed_everything_default=0,
            trainer_defaults=_TRAINER_DEFAULTS,
            auto_configure_optimizers=False,
            parser_kwargs={"exit_on_error": False},
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--format_version", type=int, default=RECIPE_VERSION)
        parser.add_argument("--checkpoint_every", type=int, default=100)
        parser.add_argument("--init_from", type=str | None, default=None)

    def before_instantiate_classes(self) -> None:
        check_integer("checkpoint_every", self.config.checkpoint_every, 1)
        _check_precision(self.config.trainer.precision)
        if self.config.trainer.limit_val_batches == 0:
            raise ValueError(
                "trainer.limit_val_batches is 0, but validation picks the weights to export; to "
                "spend less on it, lower data.validation_batches or raise "
                "trainer.val_check_interval"
            )
        model = self.config.model
        if self.config.init_from is not None and not self.resume:
            self.start = read_start(self.config.init_from)
            for key, value in self._fixed_by(self.start).items():
                if self._is_overridden(key) and model[key] != value:
                    raise ValueError(f"{self.config.init_from} fixes model.{key}; leave it out")
                if key in self.chosen and model[key] != value:
                    warn(f"{self.config.init_from} fixes model.{key} at {value}, not {model[key]}")
                model[key] = value

    def _warn_of_unused_overrides(self) -> None:
        model = self.config.model
        unused = [] if steps_of(self.model.solver) else ["step_learning_rate"]
        if model.layer is not None:
            unused.append("learn_steps")
        elif model.init != "network":
            unused.append("learning_rate")
        if model.init != "network" or model.network is not None:
            unused += ["blocks", "width", "design"]
        for key in filter(self._is_overridden, unused):
            warn(f"model.{key} has no effect on what this run trains")

    def _is_overridden(self, key: str) -> bool:
        return any(each.split("=")[0] == f"--model.{key}" for each in self.overrides)

    def _fixed_by(self, start: Weights) -> dict[str, Any]:
        """Return the keys of `model` that the weights to fine-tune decide, with their values."""
        fixed = {"init": start.solver.get("init", "network")}
        if start.steps:
            fixed |= {"learn_steps": True, "layers": start.solver.get("layers")}
        if STACK in start.solver:
            fixed["layers"] = start.solver.get("layers")
        if PHASE_BITS in start.solver and self.config.model.phase_bits is None:
            fixed["phase_bits"] = start.solver[PHASE_BITS]
        if self.config.model.layer is None and STACK in start.solver:
            raise ValueError(
                f"{self.config.init_from} holds a list of layers; name their class as model.layer"
            )
        if fixed["init"] == "network" and self.config.model.network is None:
            fixed |= network_from(start, self.config.init_from).architecture
        return fixed

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        """Build the trainer on CUDA or the CPU, never Apple's MPS. The recipe still says "auto"."""
        accelerator = self.config.trainer.accelerator
        if accelerator == "auto":
            kwargs["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        elif accelerator in ("gpu", "mps"):
            kwargs["accelerator"] = check_device("cuda" if accelerator == "gpu" else "mps").type
        settings = self.config.trainer
        if kwargs.get("accelerator", accelerator) == "cpu" and isinstance(settings.devices, list):
            kwargs["devices"] = len(settings.devices)  # of a run that began on those GPUs
        alone = settings.num_nodes == 1 and (
            settings.devices in (1, "1")
            or (isinstance(settings.devices, list) and len(settings.devices) == 1)
        )
        if alone and not settings.plugins and os.environ.get("SLURM_NTASKS", "1") != "1":
            # Lightning would take the job's other tasks for ranks of this run.
            kwargs["plugins"] = environment = LightningEnvironment()
            environment.set_global_rank(0)
        return super().instantiate_trainer(**kwargs)

    def after_instantiate_classes(self) -> None:
        self._warn_of_unused_overrides()
        if self.trainer.precision == "64-true":
            self.trainer.strategy.precision_plugin = DoubleWithComplex()
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            self.trainer.strategy.checkpoint_io = AtomicCheckpoints()
        if self.start is not None:
            try:
                if self.model.network is not None:
                    self.model.network.load_state_dict(self.start.network)
                if self.start.steps:
                    self.model.solver.load_state_dict(self.start.steps)
                    marks = self.start.solver
                    self.model.solver.damped = DAMPED in marks or not marks.get(SEVERAL_USERS)
                if STACK in self.start.solver:
                    self.model.solver.stack.load_state_dict(self.start.stack)
            except RuntimeError as error:
                raise ValueError(
                    f"{self.config.init_from} does not fit the model: {error}"
                ) from None


def configure(recipe: str, overrides: Sequence[str], resume: bool) -> Configuration:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        clean = Path(folder) / "recipe.yaml"
        content = read_recipe(recipe)
        clean.write_text(yaml.safe_dump(content, sort_keys=False), encoding="utf-8")
        model = content.get("model") if Path(recipe).is_file() else None
        chosen = model.keys() if isinstance(model, dict) else ()
        try:
            return Configuration(clean, [in_decimal(each) for each in overrides], resume, chosen)
        except (ArgumentError, MisconfigurationException) as error:
            raise ValueError(f"in the recipe {recipe} or its overrides: {error}") from None


def own_modules(recipe: str) -> tuple[torch.nn.Module | None, list[torch.nn.Module] | None]:
    """Return, untrained, the network and the layers that a recipe names, or None for either."""
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--network", type=torch.nn.Module | None)
    parser.add_argument("--layer", type=Callable[[], torch.nn.Module] | None)
    parser.add_argument("--layers", type=int, default=DEFAULT_LAYERS)
    try:
        model = read_recipe(recipe).get("model") or {}
        given = {key: model[key] for key in (*MODULES, "layers") if model.get(key) is not None}
        with importing_from_here():
            found = parser.instantiate_classes(parser.parse_object(given))
    except (ArgumentError, AttributeError, TypeError) as error:
        raise ValueError(
            f"the recipe {recipe} must name a module as model.network or model.layer: {error}"
        ) from None
    layers = None if found.layer is None else [found.layer() for _ in range(found.layers)]
    return found.network, layers


def data_of(recipe: str, **changes: Any) -> ChannelData:
    """Return the channels that a recipe trains on, with `changes` to the keys of its `data`."""
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(ChannelData, "data")
    try:
        given = parser.parse_object({"data": (read_recipe(recipe).get("data") or {}) | changes})
        return parser.instantiate_classes(given).data
    except ArgumentError as error:
        raise ValueError(f"in the recipe {recipe}: {error}") from None


def read_start(init_from: str) -> Weights:
    return read_weights(pretrained_path() if init_from == "pretrained" else init_from)


def _check_precision(precision: object) -> None:
    name = str(precision or 32)
    if name in ("16", "bf16", "16-mixed", "bf16-mixed"):
        warn(
            f"trainer.precision={name} has no effect on our networks and layers, which switch "
            "autocast off. A network of your own does run in it"
        )
    elif name not in ("32", "32-true", "64", "64-true"):
        raise ValueError(
            f"trainer.precision must be 32-true or 64-true, got {name}; half precision is too "
            "coarse to hold Eve in a null"
        )
