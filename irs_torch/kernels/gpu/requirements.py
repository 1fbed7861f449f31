"""What Triton needs of the machine. This module does not import it."""

import importlib.util
import os
import shutil
import sys
import sysconfig
from pathlib import Path

import torch

from ...common.files import try_writing_in


def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def certain_obstacle() -> str | None:
    """What rules the kernels out without a try."""
    if torch.version.hip:
        return "Triton's kernels here are written for NVIDIA, and this torch is for AMD's ROCm"
    if has_triton():
        return None
    if sys.platform != "linux":
        return "Triton is not installed, and the extra irs-torch[triton] is for Linux alone"
    return "Triton is not installed; the extra irs-torch[triton] brings it"


def likely_obstacle() -> str | None:
    """What may have made a try fail. A filled cache could have done without the first two."""
    compilers = [os.environ["CC"]] if os.environ.get("CC") else ["gcc", "clang"]
    if not any(map(shutil.which, compilers)):
        return "Triton finds no C compiler for its driver; install gcc, or name one in CC"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Triton finds no Python.h for its driver; install Python's headers (python3-dev)"
    home = Path(os.environ.get("TRITON_HOME") or os.path.expanduser("~"))
    cache = Path(os.environ.get("TRITON_CACHE_DIR") or home / ".triton" / "cache")
    try:
        cache.mkdir(parents=True, exist_ok=True)
        try_writing_in(cache)
    except OSError:
        return f"Triton cannot write its cache {cache}; set TRITON_CACHE_DIR to a writable folder"
    return None
