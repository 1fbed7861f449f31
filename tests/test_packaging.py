import ast
import graphlib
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
LAYERS = ["common", "model", "problem", "solution", "scenario", "layers", "kernels", "init"]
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


def imports():
    """For each of our modules, those that it imports, also inside a function."""
    paths = {}
    for path in (*ROOT.glob("irs_torch/**/*.py"), *ROOT.glob("train/*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        paths[".".join(parts if parts[0] == "irs_torch" else ("irs_torch", *parts))] = path

    def module_of(name):
        candidates = name, f"{name}.__init__", (parent := name.rpartition(".")[0])
        return next(x for x in (*candidates, f"{parent}.__init__") if x in paths)

    found = {}
    for module, path in paths.items():
        names = []
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names += [each.name for each in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(base, module.rpartition(".")[0])
                names += [f"{base}.{each.name}" for each in node.names]
        found[module] = {module_of(name) for name in names if name.startswith("irs_torch")}
    assert sum(map(len, found.values())) > 300
    return found


def test_no_import_points_upward():
    def height(module):
        part = module.split(".")[1]
        return LAYERS.index(part) if part in LAYERS else -1

    upward = [
        (module, name)
        for module, names in imports().items()
        for name in names
        if height(name) > height(module)
        and (module.split(".")[1], name) != ("train", "irs_torch.__init__")  # as a user would
    ]
    assert upward == []


@pytest.mark.parametrize("depth", [None, 3, 4])
def test_no_imports_go_in_a_circle(depth):
    """Among modules, and among the folders inside a folder. A circle raises."""
    graph = {}
    for module, names in imports().items():
        own, *others = (".".join(each.split(".")[:depth]) for each in (module, *names))
        graph.setdefault(own, set()).update(set(others) - {own})
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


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
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                owners.setdefault(node.attr, set()).add(path)
    reached = [
        (path.name, name)
        for path, tree in sources.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute | ast.alias)
        and re.match("_[a-zA-Z]", name := getattr(node, "attr", None) or node.name)
        and name not in ("_replace", "_asdict", "_field_defaults")
        and path not in owners.get(name, {path})
    ]
    assert (reached, "_backend_of_layers" in owners) == ([], True)
