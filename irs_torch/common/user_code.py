"""A researcher's own modules: importing them, listing their files, and setting their precision."""

import ast
import importlib
import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

import torch
from torch import nn

_INSTALLED = ("site-packages", "dist-packages")


@contextmanager
def importing_from_here() -> Iterator[None]:
    """Let imports find modules in the current folder, as they do for a script that lies there."""
    folder = os.getcwd()
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(folder)


def in_precision(module: nn.Module, dtype: torch.dtype) -> nn.Module:
    """Convert a module in place for problems of the complex `dtype`, complex parameters too."""
    for tensor in itertools.chain(module.parameters(), module.buffers()):
        if tensor.is_complex():
            tensor.data = tensor.data.to(dtype)
    return module.double() if dtype == torch.complex128 else module.float()


def source_files(module: ModuleType) -> list[Path]:
    """Return the Python files of a module's whole package, and of what those import from beside it.

    The neighbours of an installed package are other people's libraries, and are left out.
    """
    if getattr(module, "__file__", None) is None:
        return []
    path = Path(str(module.__file__))
    depth = module.__name__.count(".") + (path.stem == "__init__")
    root, waiting = path.parents[depth], [module.__name__.partition(".")[0]]
    seen, files = {"irs_torch"} - {*waiting}, {path}
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        found = [*root.glob(f"{name}.py"), *(root / name).rglob("*.py")]
        files.update(found)
        if root.name not in _INSTALLED:
            waiting += [each for file in found for each in _imported_packages(file)]
    return sorted(files)


def _imported_packages(path: Path) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # such a file cannot be imported either
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (each.name.partition(".")[0] for each in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]
