"""Building a backward pass on another core, while this process builds the forward one.

Numba compiles one function at a time, so that takes a second process. All that comes back is the
cache on disk. If the process fails, the kernel is built here when it is needed, as any other is.
"""

import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import Thread
from typing import Any

import numpy as np
import torch
from numba import config
from numba.core import event

from .compiling import Kernel, Recipe, compiled

# The child's script. Its input closes when this process ends in any way, and then it ends too.
_BUILD = """
import os, sys, threading
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
from irs_torch.kernels.cpu.launch import compile_one
compile_one(*sys.argv[1:])
"""
_MOST_SECONDS = 180


@cache
def compiled_beside(recipe: Recipe, later: Recipe, dtype: np.dtype) -> Kernel:
    """Return the kernel for `recipe`. If it must be built, begin `later` in another process.

    Ask `compiled_after_wait` for that one.
    """
    with event.install_listener("numba:compile", _Starter(_builder(later, dtype))):
        return compiled(recipe, dtype)


def compiled_after_wait(recipe: Recipe, dtype: np.dtype) -> Kernel:
    """Return the kernel, after waiting for any other process that is building it."""
    if (builder := _builder(recipe, dtype)).is_alive():
        builder.join()
    return compiled(recipe, dtype)


@cache
def _builder(recipe: Recipe, dtype: np.dtype) -> Thread:
    """Return the one thread, not started here, that builds this kernel in another process."""
    return Thread(target=_build, args=(recipe.name, dtype.name), daemon=True)


def _build(*names: str) -> None:
    """Compile a kernel, named by its recipe and dtype, in a child process. Failures are ignored."""
    same = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "NUMBA_CACHE_DIR": config.CACHE_DIR}
    reading, writing = os.pipe()
    with (
        open(reading) as lifeline,
        open(writing, "w"),
        suppress(OSError, subprocess.SubprocessError),
    ):
        subprocess.run(
            [sys.executable, "-P", "-c", _BUILD, *names],
            env=os.environ | same,
            stdin=lifeline,
            capture_output=True,
            timeout=_MOST_SECONDS,
        )


class _Starter(event.Listener):
    """A listener that starts the `builder` once Numba begins to compile, if that can help."""

    def __init__(self, builder: Thread) -> None:
        self.builder = builder

    def on_start(self, started: Any) -> None:
        kept_on_disk = started.data["dispatcher"].stats.cache_path is not None
        # Inside an application, `sys.executable` is that application.
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        if kept_on_disk and is_python and torch.get_num_threads() > 1:
            with suppress(RuntimeError):  # it has begun already
                self.builder.start()

    def on_end(self, ended: Any) -> None:
        pass
