"""Kernels that were built ahead of time, in a folder that is now read-only.

Numba passes over any cache that it cannot write to, even for reading.
"""

import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import caching


class _Missing(Exception):
    """The signal that ends a call before Numba compiles a kernel that this cache cannot keep."""


class _ReadOnlyCache(caching.FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        if found is None:
            raise _Missing
        return found


def read_only_caches(source: Callable[..., int]) -> Iterator[Any]:
    """Yield a cache of `source` for each of Numba's folders that exists but is read-only."""
    path = inspect.getfile(source)
    # Numba's three places for a source file: NUMBA_CACHE_DIR, the package, and the user's cache.
    for kind in caching.CacheImpl._locator_classes[:3]:
        reader: Any = type("Reader", (kind,), {"ensure_cache_path": lambda _: None})
        locator = reader.from_function(source, path)
        exists = locator is not None and os.path.isdir(locator.get_cache_path())
        if exists and kind.from_function(source, path) is None:
            finder = type(
                "Finder", (caching.CompileResultCacheImpl,), {"_locator_classes": [reader]}
            )
            yield type("Cache", (_ReadOnlyCache,), {"_impl_class": finder})(source)
