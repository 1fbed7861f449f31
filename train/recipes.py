"""Finding and reading recipe files."""

from pathlib import Path

import yaml

from irs_torch.common.files import existing_file, read_text

RECIPE_VERSION = 1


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
    text = "\n".join(read_text(path).removeprefix("\ufeff").splitlines())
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
