"""Finding and reading recipe files."""

import re
from pathlib import Path
from typing import Any

import yaml

from irs_torch.common.checks import warn
from irs_torch.common.files import existing_file
from irs_torch.io.yaml_files import TextLoader, read_yaml
from irs_torch.model.units import plain_text

RECIPE_VERSION = 1
_WHOLE_NUMBER = re.compile(r"[+-]?[0-9]+")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_ONE_WORD = re.compile(r"~|[+-]?\.?\w+|")  # such as true, null, .inf or nothing


class _RecipeLoader(TextLoader):
    def construct_scalar(self, node: Any) -> Any:
        """Convert a scalar to YAML's usual types, but read numbers in decimal only.

        YAML itself reads 016 as 14, and 1:30 as 90.
        """
        text = str(super().construct_scalar(node))
        if node.style is not None:  # it is in quotes
            return text
        if _WHOLE_NUMBER.fullmatch(plain_text(text)):
            return int(plain_text(text))
        if _NUMBER.fullmatch(plain_text(text)):
            return float(plain_text(text))
        return yaml.safe_load(text) if _ONE_WORD.fullmatch(text) else text

    def repeated(self, key: yaml.Node, first: Any, second: Any) -> Any:
        """Warn of a key that is given twice, and return the later value, or two sections merged.

        Earlier releases took such recipes, so they are not refused.
        """
        sections = isinstance(first, dict) and isinstance(second, dict)
        effect = "both are read, and the later wins" if sections else "the later counts"
        warn(
            f"in the recipe, {key.value} is given twice, near line {key.start_mark.line + 1}; "
            f"{effect}. Keep one"
        )
        return first | second if sections else second


def bundled_recipes() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}


def read_recipe(recipe: str) -> dict[str, Any]:
    """Read a bundled recipe by its name, or a user's file, whatever editor saved it."""
    path = _path_of(recipe)
    content = read_yaml(path, _RecipeLoader)
    if not isinstance(content, dict):
        raise ValueError(f"{path} is no recipe: it needs the sections model, data or trainer")
    _check_version(path, str(content.get("format_version", RECIPE_VERSION)).strip())
    _locate_inputs(content, path.parent)
    return content


def in_decimal(override: str) -> str:
    """Strip the leading zeros that would make ``--trainer.max_steps=016`` octal."""
    return re.sub(r"^(--[\w.]+=)?0+(?=[0-9]+$)", r"\1", override)


def _path_of(recipe: str) -> Path:
    """Return the path of a user's file, or else of the bundled recipe of that name."""
    bundled, name = bundled_recipes(), recipe.removesuffix(".yaml")
    if name in bundled and not Path(recipe).is_file():
        return bundled[name]
    try:
        return existing_file(recipe)
    except FileNotFoundError as error:
        choices = ", ".join(bundled)
        raise FileNotFoundError(f"the recipe {error}, or name one of {choices}") from None


def _check_version(path: Path, version: str) -> None:
    if not version.isdecimal():
        raise ValueError(
            f"{path} has format_version {version}, which is no whole number; write {RECIPE_VERSION}"
        )
    if int(version) > RECIPE_VERSION:
        raise ValueError(
            f"{path} has format_version {version}, newer than this release's {RECIPE_VERSION}; "
            "upgrade irs_torch"
        )


def _locate_inputs(content: dict[str, Any], folder: Path) -> None:
    """Point the names of sites, channels and weights at those that lie beside the recipe."""
    if content.get("init_from") not in (None, "pretrained"):
        content["init_from"] = _located(content["init_from"], folder)
    data = content.get("data")
    if not isinstance(data, dict):
        return
    if isinstance(data.get("files"), list):
        data["files"] = [_located(name, folder) for name in data["files"]]
    if isinstance(data.get("scenarios"), list):
        for spans in data["scenarios"]:
            if isinstance(spans, dict) and "site" in spans:
                spans["site"] = _located(spans["site"], folder)


def _located(name: Any, folder: Path) -> Any:
    """Return the path of `name` in `folder` if the file is only there, and else `name` itself.

    The working folder comes first, since earlier releases looked there.
    """
    if not isinstance(name, str) or not (folder / name).is_file():
        return name
    if not Path(name).is_file():
        return str(folder / name)
    if not Path(name).samefile(folder / name):
        warn(f"{name} is read from the working folder, though {folder} has one too; give its path")
    return name
