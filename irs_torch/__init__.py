"""Secrecy rate maximisation with an intelligent reflecting surface, after Shen et al. (2019)."""

import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .common.version import VERSION

__version__ = VERSION


def _is_the_command() -> bool:
    script = (getattr(sys, "argv", None) or [""])[0]
    return Path(script).stem == "irs-torch" or (script == "-m" and __name__ in sys.orig_argv)


if TYPE_CHECKING:
    from .public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module(".public", __name__)
            globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})

    # Importing registers the operations and types that an exported program names. The command puts
    # that off until a name is used, so that `irs-torch --help` does not wait for torch.
    if not _is_the_command():
        __getattr__("__all__")
