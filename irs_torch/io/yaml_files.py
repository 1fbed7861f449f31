"""YAML as people write it, for sites and recipes. No code in a file is ever run."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from ..common.files import read_text

_MOST_BYTES = 2**20
_MERGE = "<<"


class TextLoader(yaml.BaseLoader):
    """A YAML loader that makes only strings, lists and dictionaries, and supports ``<<``.

    A subclass may convert the strings further.
    """

    def repeated(self, key: yaml.Node, first: Any, second: Any) -> Any:
        """Raise for a key that is given twice, where YAML would silently keep the second.

        A subclass may return the value to keep instead.
        """
        raise ValueError(f"{key.value} is given twice, near line {key.start_mark.line + 1}")

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        inherited: dict[Any, Any] = {}
        own: dict[Any, Any] = {}
        for key, value_node in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise ValueError(f"the key near line {key.start_mark.line + 1} must be a name")
            value = self.construct_object(value_node, deep=True)
            if key.value == _MERGE:
                inherited = _merged(key, value) | inherited
            elif key.value in own:
                own[key.value] = self.repeated(key, own[key.value], value)
            else:
                own[key.value] = value
        return inherited | own


def _merged(key: yaml.Node, sources: Any) -> dict[Any, Any]:
    """Return the entries that ``<<: *a`` or ``<<: [*a, *b]`` brings in. Earlier mappings win."""
    merged: dict[Any, Any] = {}
    for source in sources if isinstance(sources, list) else [sources]:
        if not isinstance(source, dict):
            raise ValueError(
                f"{_MERGE} near line {key.start_mark.line + 1} must name mappings, as in "
                f"{_MERGE}: [*one, *other]"
            )
        merged = source | merged
    return merged


def read_yaml(path: Path, loader: type[TextLoader], tidy: Callable[[str], str] = str) -> Any:
    """Parse a YAML file, allowing the tabs, odd spaces and code fences of pasted text.

    `tidy` may clean the text further before it is parsed.
    """
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is over {_MOST_BYTES >> 20} MB, far too long; check the path")
    lines = read_text(path).replace("\ufeff", "").splitlines()
    lines = [re.sub(r"\s", " ", x.expandtabs(4)) for x in lines if not x.startswith("```")]
    try:
        return yaml.load(tidy("\n".join(lines)), loader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    except ValueError as error:
        raise ValueError(f"in {path}, {error}") from None
