"""Each example runs as it stands, and shows what it says it does."""

import dataclasses
import shutil
import sys

import nbformat
import numpy as np
import pytest
import scipy.optimize
import torch
from jupyter_client import KernelManager
from nbclient import NotebookClient

import irs_torch as irs

from .support import ROOT, functions_of, run, run_example, table_of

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
    with torch.no_grad():
        assert torch.equal(saved(names["unseen"]).rate, names["rates"]["trained"])


def test_noise_layer():
    names = run_example("noise_layer.py")
    trusting, plain, ours, perfect = (rate.mean() for rate in names["rates"].values())
    assert max(trusting, plain) + 1.8 < ours < perfect
    found = names["model"](names["estimate"])
    torch.testing.assert_close(found.rate_on(names["unseen"]).mean(), ours)


def test_place_the_surface(folder):
    names = run_example("place_the_surface.py")
    scan = names["drawn"]["Every position"]
    assert names["position"].item() == pytest.approx(max(scan, key=scan.get), abs=0.5)
    assert 28 < names["position"] < 31  # nearly opposite Bob
    assert (folder / "place_the_surface.png").exists()


def test_eve_map(folder):
    names = run_example("eve_map.py")
    (alone, helped), (x, y, _) = names["rates"].values(), names["places"].eves[:, 0].T
    in_line = ((y - x / 7).abs() < 0.5) & (x > 15)  # as Alice sees Bob
    assert alone[in_line].mean() + 3 < min(alone[y < -15].mean(), helped[in_line].mean())
    assert (folder / "eve_map.png").exists()


def test_uncertain_eve(folder):
    names = run_example("uncertain_eve.py")
    trusting, hedging, jamming = (rate.mean() for rate in names["achieved"].values())
    assert jamming > max(hedging, trusting) + 2
    assert names["solutions"]["trust the estimate"].rate.mean() > trusting + 2


def test_own_method(folder, monkeypatch):
    rates = {name: rate.mean() for name, rate in run_example("own_method.py")["rates"].items()}
    assert rates["random"] + 1 < rates["aligned"] < rates["quasi-newton"]
    monkeypatch.chdir(EXAMPLES)
    assert "own_method:aligned" in run("compare --count 4 --methods own_method:aligned")


def test_four_figures(folder):
    for name in ("own_method.py", "site.yaml"):
        shutil.copy(EXAMPLES / name, folder)
    script = (EXAMPLES / "four_figures.sh").read_text().replace("\\\n", "")
    power, bits, eves, _ = (
        table_of(run(line.removeprefix("irs-torch ")))
        for line in script.splitlines()
        if line.startswith("irs-torch ")
    )
    proposed, best, random, _ = map(float, power["45"][::3])
    assert random < proposed < best
    one, two, continuous = map(float, bits["64"][::3])
    assert one < two < continuous
    assert float(eves["1"][0]) > float(eves["4"][0]) > float(eves["4"][3])
    assert {x.stem for x in folder.glob("*.pdf")} == {"power", "bits", "eves", "table"}


def means(names):
    return [rate.mean().item() for rate in names["rates"].values()]


def test_users_network():
    spectral, steps, network, joint = means(run_example("users_network.py"))
    assert spectral + 0.04 < min(steps, network) <= max(steps, network) < joint


def test_lossy_surface():
    promised, achieved, ours = means(run_example("lossy_surface.py"))
    assert promised > ours > achieved + 0.05


def test_lossy_surface_on_a_peers_channels(data):
    peer, example = dict(np.load(data / "lossy_surface.npz")), functions_of("lossy_surface.py")
    problem = irs.load_problem(data / "lossy_surface.npz", eves=0, bob_antennas=4)
    element = {name: float(peer[name]) for name in ("beta_min", "phi0", "alpha")}
    theta = example.coefficients(torch.tensor(np.angle(peer["peer_theta"])), **element)
    theirs = irs.precoded_rate(problem, peer["peer_precoder"], theta)
    assert theirs.numpy() == pytest.approx(peer["peer_rate"], abs=1e-3)
    found = example.design(problem, peer["phase_min"], peer["phase_max"], **element)
    assert found.objective.mean() > 7.29
    assert float(peer["phase_min"]) <= found.variables["angles"].min()


def test_active_surface():
    passive, weak, strong = means(run_example("active_surface.py"))
    assert passive + 1 < weak < strong - 1


def test_active_surface_on_a_peers_channels(data):
    problem = irs.load_problem(data / "active_surface.npz", eves=0, users=4)
    found = functions_of("active_surface.py").design(problem, 0.1, 1e-10, max_iterations=190)
    theta, precoder = (each.numpy() for each in found.variables.values())
    h_ai, h_ib, h_ab = (getattr(problem, name).numpy() for name in ("h_ai", "h_ib", "h_ab"))
    received = abs((h_ib * theta[:, None] @ h_ai + h_ab) @ precoder) ** 2
    wanted, noise = (
        received.diagonal(0, 1, 2),
        1e-10 * (1 + (abs(h_ib * theta[:, None]) ** 2).sum(2)),
    )
    assert np.log2(1 + wanted / (received.sum(2) - wanted + noise)).sum(1).mean() > 39
    drawn = (abs(theta) ** 2 * ((abs(h_ai @ precoder) ** 2).sum(2) + 1e-10)).sum(1)
    assert drawn.max() < 0.101


def test_star_surface():
    names = run_example("star_surface.py")
    separate, even, coupled, free = means(names)
    assert free > max(separate, even, coupled) + 0.01
    assert coupled > separate
    assert names["found"]["freely, with coupled phases"].violation.max() < 1e-4


def test_unitary_surface():
    names = run_example("unitary_surface.py")
    diagonal, unitary = means(names)
    assert unitary > diagonal + 0.05
    surface = names["found"].variables["surface"]
    assert (surface @ surface.mH - torch.eye(8)).abs().max() < 1e-4


@pytest.mark.slow
def test_star_surface_against_scipy():
    problem = irs.Scenario(antennas=2, elements=3, users=2, eves=0, offset=0.3).sample(3, seed=0)
    found = functions_of("star_surface.py").design(problem, starts=6, tol=1e-5).objective
    rng = np.random.default_rng(0)
    for k, ours in enumerate(found.tolist()):
        h_ai, h_ib, _, h_ab, *_ = (x.numpy() for x in problem[k].to(torch.complex128).tensors)

        def loss(x, h_ai=h_ai, h_ib=h_ib, h_ab=h_ab):
            thetas = np.exp(1j * x[:6].reshape(2, 3)) * [np.cos(x[6:9]), np.sin(x[6:9])]
            precoder = x[9:].view(complex).reshape(2, 2) / np.linalg.norm(x[9:])
            received = 1e9 * abs((h_ib * thetas @ h_ai + h_ab) @ precoder) ** 2
            return -np.log2(
                (1 + received.sum(1)) / (1 + received.sum(1) - received.diagonal())
            ).sum()

        runs = (scipy.optimize.minimize(loss, rng.normal(size=17), tol=1e-3) for _ in range(6))
        assert ours == pytest.approx(-min(each.fun for each in runs), abs=0.01)


def test_subcarriers():
    first, shared, separate = means(run_example("subcarriers.py"))
    assert first + 0.2 < shared < separate


def test_subcarriers_reach_the_reference(data):
    found = functions_of("subcarriers.py").design(irs.load_problem(data / "subcarriers.npz"))
    assert found.objective.mean() > 4.59


def test_least_power():
    names = run_example("least_power.py")
    assert names["found"].violation.max() < 1e-4
    for target, ours in names["powers"].items():
        low, high = torch.full((8,), -30.0), torch.full((8,), 50.0)
        for _ in range(14):
            middle = (low + high) / 2
            problem = dataclasses.replace(names["problem"], power=irs.dbw_to_watts(middle))
            enough = irs.solve(dataclasses.replace(problem, fairness="min")).rate >= target
            low, high = low.where(enough, middle), middle.where(enough, high)
        assert abs((ours - high).mean()) < 0.1


def test_gpu_inference(folder):
    rates = means(run_example("gpu_inference.py"))
    assert rates == pytest.approx([rates[0]] * max(len(rates), 3), abs=0.02)


@pytest.mark.slow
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
    for script in (*EXAMPLES.glob("*.py"), *EXAMPLES.glob("*.sh")):
        assert f"]({script.name})" in (EXAMPLES / "README.md").read_text("utf-8")
        assert f"test_{script.stem}" in globals()
