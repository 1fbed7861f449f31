import ast
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

from .support import ROOT

USE = """
import sys, irs_torch as irs
from irs_torch.cli.main import main
assert irs.__file__.startswith(sys.argv[1])
irs.WarmStartNet.pretrained()
sys.argv[1:] = "train --trainer.max_steps=1 --data.validation_batches=1".split()
main()
"""


@pytest.mark.slow
def test_a_wheel_holds_everything_and_trains_outside_the_checkout(folder):
    source = folder / "source"
    for name in ("irs_torch", "train", "checkpoints"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    site = folder / "site"
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(site)

    assert [each.name for each in site.iterdir() if "dist-info" not in each.name] == ["irs_torch"]
    for path in (source / "irs_torch").rglob("*.py"):
        assert (site / path.relative_to(source)).exists()
    assert (site / "irs_torch/py.typed").exists()
    # With the compiled kernels, and the dates that their cache goes by.
    kernels = "irs_torch/kernels/cpu"
    shutil.copytree(ROOT / kernels, site / kernels, dirs_exist_ok=True)
    environment = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", USE, str(site)], env=environment, check=True)
    assert (folder / "runs/warm_start/warm_start.safetensors").exists()


# Each may import those before it.
LAYERS = ["common", "model", "problem", "solution", "scenario", "layers", "init", "kernels"]
LAYERS += [
    "solvers",
    "io",
    "runs",
    "studies",
    "train",
    "benchmarks",
    "cli",
    "public",
    "__init__",
    "__main__",
]


def test_no_import_points_upward():
    def height(module):
        part = [*module.split("."), ""][1]
        return LAYERS.index(part) if part in LAYERS else -1

    upward, seen = [], 0
    for path in (*ROOT.glob("irs_torch/**/*.py"), *ROOT.glob("train/*.py")):
        module = ".".join(("irs_torch", *path.relative_to(ROOT).with_suffix("").parts))
        module = module.replace("irs_torch.irs_torch", "irs_torch")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names = [each.name for each in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                base = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(base, module.rpartition(".")[0])
                names = [f"{base}.{each.name}" for each in node.names]
            ours = [name for name in names if name.startswith("irs_torch")]
            upward += [(module, name) for name in ours if height(name) > height(module)]
            seen += len(ours)
    assert (upward, seen > 300) == ([], True)


def test_no_module_reaches_into_anothers_private_names():
    """Those of torch, Numba and named tuples aside."""
    sources = {
        path: ast.parse(path.read_text("utf-8"))
        for path in (*ROOT.glob("irs_torch/**/*.py"), *ROOT.glob("train/*.py"))
    }
    owners = {}
    for path, tree in sources.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                owners.setdefault(node.name, set()).add(path)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                owners.setdefault(node.id, set()).add(path)
    reached = [
        (path.name, name)
        for path, tree in sources.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute | ast.alias)
        and re.match("_[a-zA-Z]", name := getattr(node, "attr", None) or node.name)
        and path not in owners.get(name, {path})
    ]
    assert (reached, "_iterate" in owners) == ([], True)
