"""Reading a `Deployment` from a YAML file.

Every value is read as text and then parsed according to its key, since YAML itself takes ``3.5e9``
for a word.
"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..common.files import PathLike, existing_file
from ..model.fields import LINKS
from ..model.noise import NOISES
from ..model.site.deployment import Deployment
from ..model.site.parts import Node, Propagation
from ..model.site.settings import check_key
from ..model.typed_values import parse_value
from ..model.units import plain_characters
from .sources import sizes_of_draws
from .yaml_files import TextLoader, read_yaml

SITE_VERSION = 2  # which adds a node's count
_SUFFIXES = (".yaml", ".yml")
_MOST_ENTRIES = 256
_NOTHING = ("none", "null", "~", "blocked")
_LISTS = {
    "rectangle": "as in [30, 70] for its sides along x and y",
    "position": "[x, y, z]",
    "facing": "[x, y, z]",
    "array": "[rows, columns]",
}
_LISTS |= {"weights": "[1, 2, ...]"}


def is_site(path: PathLike) -> bool:
    return Path(path).suffix.lower() in _SUFFIXES


def load_deployment(path: PathLike) -> Deployment:
    """Read a site from a YAML file, whose keys are the arguments of `Deployment`.

    Powers need a unit, as in ``-90 dBm``, and a frequency may have one. A link that is ``none`` is
    blocked. No code in the file is run.

    Example:
        >>> _ = Path("room.yaml").write_text(
        ...     "{frequency: 28 GHz, power: 1 W, noise_bob: -90 dBm,"
        ...     " alice: {position: [0, 0, 3]}, bobs: [{position: [5, 0, 1]}]}"
        ... )
        >>> irs.load_deployment("room.yaml").frequency
        28000000000.0
    """
    path = existing_file(path)
    content = read_yaml(path, TextLoader, plain_characters)
    try:
        return deployment_from(content)
    except ValueError as error:
        raise ValueError(f"in {path}, {error}") from None


def deployment_from(content: Any) -> Deployment:
    """Build a `Deployment` from the parsed YAML of a site file, or of part of a training recipe."""
    if isinstance(content, Mapping):
        content = dict(content)
        version = str(content.pop("format_version", SITE_VERSION))
        if version not in map(str, range(1, SITE_VERSION + 1)):
            raise ValueError(
                f"format_version is {version!r:.20}, but this release reads up to {SITE_VERSION}; "
                "correct it, or upgrade irs_torch"
            )
    site = _built(Deployment, content, "")
    sizes_of_draws(site)
    return site


def _built(kind: Any, content: Any, place: str) -> Any:
    """Build the dataclass `kind` from a YAML mapping. `place` is its dotted name, for errors."""
    fields = dataclasses.fields(kind)
    required = [field.name for field in fields if field.default is dataclasses.MISSING]
    if not isinstance(content, Mapping):
        example = ", ".join(f"{name}: ..." for name in required or [fields[0].name])
        blocked = ", or be none to block it" if kind is Propagation else ""
        raise ValueError(f"{place or 'a site'} must read {{{example}}}{blocked}")
    given = {}
    for key, value in content.items():
        check_key(key, (field.name for field in fields), place)
        given[key] = _value(key, value, f"{place}.{key}".lstrip("."))
    if missing := [name for name in required if name not in given]:
        raise ValueError(f"{place or 'the site'} lacks {' and '.join(missing)}; add that")
    try:
        return kind(**given)
    except ValueError as error:
        raise ValueError(f"for {place}, {error}" if place else str(error)) from None


def _value(key: str, content: Any, place: str) -> Any:
    """Convert the YAML under `key` to what that field takes: nodes, a link, a list or one value."""
    nothing = not isinstance(content, list | Mapping) and str(content).lower() in _NOTHING
    if nothing and key in LINKS:
        return None
    nothing = nothing or content == ""  # as when entries are commented out; for a link, unclear
    if nothing and key in ("noise_eve", "weights", "reference_gain_db"):
        return None
    if key in LINKS or key == "alice":
        return _built(Node if key == "alice" else Propagation, content, place)
    if key in ("surfaces", "bobs", "eves"):
        if nothing:
            return []
        nodes = content if isinstance(content, list) else [content]
        if len(nodes) > _MOST_ENTRIES:
            raise ValueError(f"{place} has {len(nodes):,} entries; give at most {_MOST_ENTRIES}")
        return [_built(Node, each, f"{place}.{k}") for k, each in enumerate(nodes)]
    if key not in _LISTS and not (key in NOISES and isinstance(content, list)):
        return _scalar(content, place)
    if not isinstance(content, list) or len(content) > _MOST_ENTRIES:
        raise ValueError(f"{place} must be a list, {_LISTS.get(key, 'with a power each')}")
    return [_scalar(each, f"{place}.{k}") for k, each in enumerate(content)]


def _scalar(content: Any, place: str) -> Any:
    """Parse one value according to its dotted name, `place`, and raise for a list or a mapping."""
    if isinstance(content, list | Mapping):
        raise ValueError(f"{place} must be one value, without brackets")
    return parse_value(place, str(content))
