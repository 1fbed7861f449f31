"""Each example runs as it stands, and shows what it says it does."""

import sys

import nbformat
import pytest
import torch
from jupyter_client import KernelManager
from nbclient import NotebookClient

import irs_torch as irs

from .support import ROOT, run_example

EXAMPLES = ROOT / "docs/examples"


def test_paper_figure(folder):
    lines = run_example("paper_figure.py")["drawn"]
    helped, alone = lines["M = 1, IRS"], lines["M = 1, no IRS"]
    assert helped[50] == pytest.approx(5.55, abs=0.2)
    assert helped[50] > max(helped[44], helped[56], alone[50] + 2, lines["M = 4, IRS"][50])
    assert (folder / "paper_figure.png").exists()


def test_own_file(folder, capsys):
    names = run_example("own_file.py")
    for link in ("h_ai", "h_ib", "h_ie"):
        assert torch.equal(getattr(names["problem"], link), getattr(names["draws"], link))
    rates = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[2:]]
    assert (rates, len(rates)) == (sorted(rates), 4)


def test_plain_training_loop(folder):
    names = run_example("plain_training_loop.py")
    rates = {name: rate.mean() for name, rate in names["rates"].items()}
    assert rates["trained"] > max(rates["untrained"], rates["paper, 2 iterations"]) + 0.05
    saved = irs.UnrolledSolver.load("trained.safetensors")
    assert saved.log_stride.abs().min() > 0
    assert torch.equal(saved(names["unseen"]).rate, names["rates"]["trained"])


def test_place_the_surface(folder):
    names = run_example("place_the_surface.py")
    scan = names["drawn"]["Every position"]
    assert names["position"].item() == pytest.approx(max(scan, key=scan.get), abs=0.5)
    truth = irs.Scenario(bob_x=30.0, surface_x=35.0).sample(128, seed=0)
    assert scan[35] == pytest.approx(irs.solve(truth, "quasi-newton").rate.mean().item(), abs=1e-3)
    assert (folder / "place_the_surface.png").exists()


def test_uncertain_eve(folder):
    names = run_example("uncertain_eve.py")
    trusting, hedging, jamming = (rate.mean() for rate in names["achieved"].values())
    assert jamming > max(hedging, trusting) + 2
    assert names["designs"]["trust the estimate"].rate.mean() > trusting + 2


def test_gpu_inference(folder):
    means = [rate.mean().item() for rate in run_example("gpu_inference.py")["rates"].values()]
    assert means == pytest.approx([means[0]] * max(len(means), 3), abs=0.02)


def test_the_notebook_prints_a_report(folder):
    notebook = nbformat.read(EXAMPLES / "check_your_gpu.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    manager = KernelManager()
    manager.kernel_spec.argv[0] = sys.executable  # whatever kernels the user has registered
    NotebookClient(notebook, km=manager, timeout=900).execute(cleanup_kc=True)
    report = "".join(output.text for output in notebook.cells[-1].outputs)
    assert f"irs-torch {irs.__version__}" in report
    assert "quasi-newton, torch" in report
    assert ("Every path passed" if torch.cuda.is_available() else "No GPU") in report


def test_every_example_is_listed_and_tested():
    for script in EXAMPLES.glob("*.py"):
        assert f"]({script.name})" in (EXAMPLES / "README.md").read_text("utf-8")
        assert f"test_{script.stem}" in globals()
