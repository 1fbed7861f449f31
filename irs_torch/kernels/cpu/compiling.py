"""Compiling a kernel once, and keeping it on disk without ever loading another's code.

Numba's cache numbers a function's variants without a lock, and never checks what it loads. So each
variant gets a name, and with it an index, of its own, and must return its fingerprint before use.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numpy as np
from numba import njit
from numba.core.registry import cpu_target

from ...init import light
from ...tuning import __file__ as tuning_file
from . import discrete, driver, network, normals
from .workspace import JIT_OPTIONS

Kernel = Callable[..., int]
_SOURCES: dict[str, Callable[[int], Kernel]] = {
    "alternating": partial(driver.kernel_source, False),
    "quasi_newton": partial(driver.kernel_source, True),
    "network": network.kernel_source,
    "discrete": discrete.kernel_source,
    "normals": normals.kernel_source,
}


@cache
def compiled_kernel(name: str, dtype: np.dtype, probe: Callable[[Kernel, np.dtype], int]) -> Kernel:
    """`probe` runs a kernel on no samples, and gives what it returned."""
    processor = hashlib.sha256(repr(cpu_target.target_context.codegen().magic_tuple()).encode())
    variant = f"{name}_{dtype.name}_{processor.hexdigest()[:8]}"
    # Numba notices edits to one file only, but it does key its cache on closed-over values.
    sources = [*sorted(Path(__file__).parent.rglob("*.py")), Path(tuning_file)]
    sources += [Path(light.__file__)] * (name == "network")
    digest = hashlib.sha256(variant.encode() + b"".join(path.read_bytes() for path in sources))
    fingerprint = int.from_bytes(digest.digest()[:7])
    source = _SOURCES[name](fingerprint)
    source.__qualname__ = f"{source.__name__}_{variant}"

    def jit(cache: bool) -> Kernel:
        return njit(nogil=True, cache=cache, **JIT_OPTIONS)(source)

    for _ in range(2):
        try:
            kernel = jit(cache=True)
        except RuntimeError:  # nowhere to write the cache
            break
        with suppress(Exception):  # a damaged cache raises whatever its unpickling does
            if probe(kernel, dtype) == fingerprint:
                return kernel
        with suppress(OSError):
            kernel._cache.flush()  # type: ignore[attr-defined]
    kernel = jit(cache=False)
    probe(kernel, dtype)
    return kernel
