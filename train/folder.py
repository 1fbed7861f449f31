"""A run's folder: what it holds, and what may be done to it."""

import inspect
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml

from irs_torch.common.checks import warn
from irs_torch.common.files import atomic_path, existing_file
from irs_torch.init.weights import Weights, weights_digest

from .best import BestWeights
from .config import Configuration, read_start
from .module import CHECKPOINT_VERSION, MODULES, VERSION_KEY, WarmStartTraining
from .recipes import read_recipe

CHECKPOINT, RECIPE, WEIGHTS = "last.ckpt", "recipe.yaml", "warm_start.safetensors"
_ARCHITECTURE = ("blocks", "width", "design", "network", "init", "learn_steps", "layer")
_RECIPE_KEY, _START_KEY = "irs_torch_recipe", "init_from_sha256"


class Provenance(lightning.Callback):
    """Writes the recipe with each checkpoint, so that the two belong together, and a last one."""

    def __init__(self, output: Path, cli: Configuration, resumed: dict[str, Any] | None) -> None:
        self.path, self.recipe = output / RECIPE, cli.parser.dump(cli.config)
        self.start = (resumed or {}).get(_START_KEY)
        if cli.start is not None:
            self.start = _digest(cli.start)

    def on_save_checkpoint(
        self, trainer: lightning.Trainer, _: Any, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[_RECIPE_KEY], checkpoint[_START_KEY] = self.recipe, self.start
        if trainer.is_global_zero:
            with atomic_path(self.path) as temporary:
                temporary.write_text(self.recipe, encoding="utf-8")

    def on_fit_end(self, trainer: lightning.Trainer, _: Any) -> None:
        trainer.save_checkpoint(self.path.with_name(CHECKPOINT), weights_only=False)


def check_vacant(output: Path) -> None:
    """Refuse a folder in which a new run would overwrite anything."""
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output} is a file; give a folder as --output")
    if (output / CHECKPOINT).exists():
        raise ValueError(f"{output} holds a run already; add --resume, or choose another --output")
    for path in (output / WEIGHTS, output / RECIPE):
        if path.exists():
            raise ValueError(f"the run would overwrite {path}; choose another --output")


def read_checkpoint(output: Path) -> dict[str, Any]:
    path = output / CHECKPOINT
    try:
        checkpoint = torch.load(existing_file(path), "cpu", weights_only=True)
        newer = checkpoint[VERSION_KEY] > CHECKPOINT_VERSION
    except FileNotFoundError:
        raise ValueError(f"there is no {path} to resume; leave out --resume") from None
    except Exception:  # torch raises many kinds for a damaged file
        raise ValueError(f"{path} is damaged or is not an irs_torch checkpoint") from None
    if newer:
        raise ValueError(
            f"{path} has format version {checkpoint[VERSION_KEY]}, newer than this release's "
            f"{CHECKPOINT_VERSION}; upgrade irs_torch"
        )
    return checkpoint


def check_resumable(
    output: Path, cli: Configuration, checkpoint: dict[str, Any], init_from: str | None
) -> None:
    """Refuse every change that the rest of the run could not honour."""
    before = _recipe_of(output, checkpoint)
    now = yaml.safe_load(cli.parser.dump(cli.config))
    defaults = {
        name: each.default for name, each in inspect.signature(WarmStartTraining).parameters.items()
    }
    changed = [
        f"{section}.{key}"
        for section in ("model", "data")
        for key in before.get(section, {}) | now[section]
        if section in before
        and before[section].get(key, defaults.get(key)) != now[section].get(key)
    ]
    fresh = "to start afresh from its weights, use --init-from and another --output"
    was = (
        defaults
        | checkpoint["hyper_parameters"]
        | {name: before.get("model", {}).get(name) for name in MODULES}
    )
    for key in (*_ARCHITECTURE, "layers") if was["learn_steps"] or was["layer"] else _ARCHITECTURE:
        if was[key] != now["model"].get(key):
            raise ValueError(
                f"cannot resume: model.{key} was {was[key]} and is now {now['model'].get(key)}; "
                "leave it out, or choose another --output"
            )
    made, steps = checkpoint["global_step"], cli.trainer.max_steps
    if steps < made or (changed and steps == made):
        what = (
            f"{', '.join(changed)} would have no effect" if changed else f"it cannot end at {steps}"
        )
        raise ValueError(
            f"the run has made {made} steps, so {what}; raise --trainer.max_steps, or {fresh}"
        )
    start = None if init_from is None else _digest(read_start(init_from))
    if start is not None and _START_KEY not in checkpoint:
        warn("--init-from has no effect on a resumed run")
        cli.config.init_from = None
    elif start is not None and start != checkpoint[_START_KEY]:
        raise ValueError(
            f"cannot resume: the run did not begin from {init_from}; leave out --init-from, or "
            "choose another --output"
        )
    else:
        cli.config.init_from = before.get("init_from")
    if before.get("seed_everything", now["seed_everything"]) != now["seed_everything"]:
        warn("seed_everything sets the first weights, so it has no effect on a resumed run")
        cli.config.seed_everything = before["seed_everything"]
    if now["data"].get("files") and {"data.seed", "data.held_out"} & set(changed):
        warn("the file is split anew, so some held-out channels have been trained on")


def weights_so_far(output: Path, checkpoint: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a checkpoint's best weights, and its last if those may be what the run exported."""
    stored, last = (
        checkpoint["callbacks"].get(BestWeights.__qualname__, {}),
        checkpoint["state_dict"],
    )
    # Release 1 kept the network's own state dict.
    best = stored.get("state") or {
        f"network.{k}": v for k, v in (stored.get("weights") or {}).items()
    }
    return [last] if not best else [best, last] if (output / WEIGHTS).exists() else [best]


def _recipe_of(output: Path, checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return the recipe that a checkpoint was made with. Release 1 kept it in the folder alone."""
    if _RECIPE_KEY in checkpoint:
        return dict(yaml.safe_load(checkpoint[_RECIPE_KEY]))
    path = output / RECIPE
    return read_recipe(str(path)) if path.exists() else {}


def _digest(start: Weights) -> str:
    return weights_digest({**start.network, **start.steps, **start.stack})
