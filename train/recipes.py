"""Finding and reading recipe files."""

import codecs
from pathlib import Path

import yaml

from irs_torch.common.files import existing_file

RECIPE_VERSION = 1
_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def bundled_recipes() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}


def read_recipe(recipe: str) -> str:
    """The text of a bundled recipe or a user's file, whatever editor saved it."""
    bundled = bundled_recipes()
    name = recipe.removesuffix(".yaml")
    if Path(recipe).is_file() or name not in bundled:
        try:
            path = existing_file(recipe)
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"the recipe {error}, or name one of {', '.join(bundled)}"
            ) from None
    else:
        path = bundled[name]
    raw = path.read_bytes()
    # A legacy code page can only differ inside comments, or in a path that is then not found.
    text = raw.decode(_MARKS.get(raw[:2], "utf-8-sig"), errors="replace")
    text = "\n".join(text.splitlines())
    try:
        content = yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} is no recipe: it needs the sections model, data or trainer")
    version = str(content.get("format_version", RECIPE_VERSION)).strip()
    if not version.isdecimal():
        raise ValueError(
            f"{path} has format_version {version}, which is no whole number; write {RECIPE_VERSION}"
        )
    if int(version) > RECIPE_VERSION:
        raise ValueError(
            f"{path} has format_version {version}, newer than this release's {RECIPE_VERSION}; "
            "upgrade irs_torch"
        )
    return text
