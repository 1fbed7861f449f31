"""Secrecy rate maximisation with an intelligent reflecting surface, after Shen et al. (2019)."""

import importlib
from typing import TYPE_CHECKING, Any

from .common.version import VERSION

__version__ = VERSION

if TYPE_CHECKING:
    from .public import *  # noqa: F403
else:
    # The first use of any name imports them all, so `irs-torch --help` does not wait for torch.
    def __getattr__(name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module(".public", __name__)
            globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
