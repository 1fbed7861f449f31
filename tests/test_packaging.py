import os
import shutil
import subprocess
import sys
import zipfile

from .support import ROOT

USE = """
import sys, irs_torch as irs
from irs_torch.cli.main import main
assert irs.__file__.startswith(sys.argv[1])
irs.WarmStartNet.pretrained()
sys.argv[1:] = "train --trainer.max_steps=1 --data.validation_batches=1".split()
main()
"""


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
    environment = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", USE, str(site)], env=environment, check=True)
    assert (folder / "runs/warm_start/warm_start.safetensors").exists()
