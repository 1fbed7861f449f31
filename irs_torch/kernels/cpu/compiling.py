"""Compiling a kernel once, and keeping it on disk without ever loading another's code.

Numba's cache numbers a function's variants without a lock, and never checks what it loads. So each
variant gets a name, and with it an index, of its own, and must return its fingerprint before use.
"""

import hashlib
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding as llvm
from numba import config
from numba.core import event

from ...common import tuning
from ..availability import kernel_failed
from . import pipelines

Kernel = Callable[..., int]
_NOT_COMPILED = ("launch.py", "compiling.py", "read_only.py", "arrays.py", "threads.py", "ahead.py")
_LOG = logging.getLogger("irs_torch")


class Recipe(NamedTuple):
    """What is needed to compile one kernel, and to check a cached copy of it."""

    name: str
    source: Callable[[int], Kernel]  # the Python function, made to return a fingerprint
    probe: Callable[[Kernel, np.dtype], int]  # runs it on no samples, and gives what it returned
    constants: tuple[ModuleType, ...] = ()  # further modules whose values it is compiled with
    allocates: bool = False  # whether it makes arrays, and so needs Numba's runtime


@cache
def compiled(recipe: Recipe, dtype: np.dtype) -> Kernel:
    """Return the kernel, from a cache on disk or else built now, or raise `KernelFailed`."""
    try:
        return _loaded_or_built(recipe, dtype)
    except MemoryError:
        raise
    except Exception as error:  # a Numba that has changed may fail in any way
        raise kernel_failed(error) from error


def _processor() -> str:
    """Return a short name for the instructions that Numba builds for."""
    chosen = (getattr(config, name, None) for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX"))
    kind = [llvm.get_process_triple(), llvm.get_host_cpu_name(), *chosen]
    with suppress(RuntimeError):  # LLVM cannot list them on every system
        kind.append(llvm.get_host_cpu_features().flatten())
    return hashlib.sha256(repr(kind).encode()).hexdigest()[:8]


def _loaded_or_built(recipe: Recipe, dtype: np.dtype) -> Kernel:
    """Return a cached kernel that gives the right fingerprint, or else compile one.

    The fingerprint is a hash of the variant and its source files. Read-only caches are tried first.
    """
    variant = f"{recipe.name}_{dtype.name}_{_processor()}"
    # Numba notices edits to one file only, but it does key its cache on closed-over values.
    here, own = Path(__file__).parent, Path(inspect.getfile(recipe.source(0))).parent
    files = {path for folder in (here, here / "simd", own) for path in folder.glob("*.py")}
    sources = sorted(path for path in files if path.name not in _NOT_COMPILED)
    sources += [Path(inspect.getfile(module)) for module in (tuning, *recipe.constants)]
    digest = hashlib.sha256(variant.encode() + b"".join(path.read_bytes() for path in sources))
    fingerprint = int.from_bytes(digest.digest()[:7])
    source = recipe.source(fingerprint)
    source.__qualname__ = f"{source.__name__}_{variant}"

    def jit(cache: bool) -> Kernel:
        return pipelines.kernel(source, recipe.allocates, cache)

    for folder in _read_only_caches(source):
        kernel: Any = jit(cache=False)
        kernel._cache = folder
        with suppress(Exception):  # it is missing, or damaged
            if recipe.probe(kernel, dtype) == fingerprint:
                return kernel

    notice = _Notice(source, f"{recipe.name.replace('_', '-')} in {dtype.name}")
    with event.install_listener("numba:compile", notice):
        for _ in range(2):
            try:
                kernel = jit(cache=True)
            except RuntimeError:  # nowhere to write the cache
                break
            with suppress(Exception):  # a damaged cache raises whatever its unpickling does
                if recipe.probe(kernel, dtype) == fingerprint:
                    return kernel
            with suppress(OSError, AttributeError):
                kernel._cache.flush()
        notice.advice = "It cannot be kept on disk; set NUMBA_CACHE_DIR to a writable folder"
        kernel = jit(cache=False)
        recipe.probe(kernel, dtype)
    return kernel


def _read_only_caches(source: Kernel) -> list[Any]:
    """Return the read-only caches of `source`, or none if Numba's internals have changed."""
    try:
        from .read_only import read_only_caches

        return list(read_only_caches(source))
    except (ImportError, AttributeError, TypeError):
        return []


class _Notice(event.Listener):
    """A listener that logs why the caller must wait, when Numba begins to compile the kernel."""

    advice = "Later runs reuse it, and `irs-torch compile` builds all kernels ahead of time"

    def __init__(self, source: Kernel, label: str) -> None:
        self.source, self.label = source, label

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func is self.source:
            _LOG.warning(
                "Compiling the CPU kernel for %s, which takes about half a minute. %s.",
                self.label,
                self.advice,
            )

    def on_end(self, ended: Any) -> None:
        pass
