"""Several antennas and Eves through files and commands."""

import csv

import numpy as np
import pytest
import scipy.linalg
import torch

import irs_torch as irs
from irs_torch.io import writers
from irs_torch.studies.compare import DEFAULT_METHODS

from ..runs.test_long_runs import interrupt_after
from ..studies.test_sweep import assert_rows, sweep
from ..support import FORMATS, arrays_of, refused, run, spoiled, table_of

pytestmark = pytest.mark.usefixtures("folder")
SCENARIO = irs.Scenario(elements=4, bob_antennas=2, eves=3, leakage="mean")
DRAW = "--count 5 -L 4 -K 2 --eves 3 --leakage mean"
PROBLEM = SCENARIO.sample(5, seed=0)


@pytest.mark.parametrize("suffix", ["npz", "mat", "v73.mat", "h5", "csv"])
def test_a_generated_file_keeps_its_model_and_a_resumed_result_its_design(suffix, monkeypatch):
    if suffix == "v73.mat":
        monkeypatch.setattr(writers, "V5_BYTES", -1)
    channels = f"in.{suffix.replace('csv', 'npz')}"
    run(f"generate -o {channels} {DRAW}")
    assert repr(irs.load_problem(channels)) == repr(PROBLEM)
    line = f"solve {channels} --method joint --artificial-noise --max-iterations 5 "
    line += f"--chunk-size 2 -o out.{suffix}"
    with monkeypatch.context() as patch:
        interrupt_after(1, patch)
        refused(line)
    assert "streams was None" in refused(f"{line} --resume --streams 1")
    assert "K=2, M=1 at each of 3 Eves, mean" in run(f"{line} --resume")
    expected = irs.solve(PROBLEM, "joint", artificial_noise=True, max_iterations=5)
    torch.testing.assert_close(
        vars(irs.load_result(f"out.{suffix}").solution), vars(expected), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_version_2_files_open(suffix):
    problem, found = (
        irs.load_problem(FORMATS / "channels_v2.npz"),
        irs.load_result(FORMATS / f"result_v2.{suffix}")[0],
    )
    torch.testing.assert_close(
        irs.precoded_rate(problem, found.precoder, found.theta, found.jamming), found.rate
    )
    assert (problem.eves, found.rate.min() > 0) == (2, True)


def test_a_foreign_file_needs_its_model_stated():
    arrays = arrays_of(PROBLEM)
    np.savez("a.npz", **arrays | {"bob": arrays["h_ib"].T}, power=1.0, noise_bob=1.0)
    assert "--bob-antennas" in refused("solve a.npz --method joint")
    assert "do not divide into eves=2" in refused("solve a.npz -K 2 --eves 2 --method joint")
    assert "method 'joint'" in refused("solve a.npz -K 2 --method alternating")
    assert "--certify covers" in refused("solve a.npz -K 2 --method joint --certify")
    found = irs.load_problem("a.npz", links={"h_ib": "bob:LKB"}, bob_antennas=2, eves=0)
    assert torch.equal(found.h_ib, PROBLEM.h_ib)
    assert not found.h_ie.any()
    assert not found.h_ae.any()


def test_compare_takes_the_methods_that_fit_and_gives_sdr_the_subset():
    rows = table_of(run(f"compare {DRAW} --max-iterations 9"))
    for method in ("joint", "ignore-eve", "no-irs"):
        assert rows[method][1] == f"{irs.solve(PROBLEM, method, max_iterations=9).rate.mean():.4f}"
    pytest.importorskip("cvxpy")
    rows = table_of(run("compare --count 3 -L 2 --subset 1 --methods sdr,no-irs --no-certify"))
    assert rows["sdr"][1:4] == [
        "-",
        "-",
        f"{irs.solve(irs.Scenario(elements=2).sample(1, 0), 'sdr').rate.item():.4f}",
    ]


@pytest.mark.parametrize(("field", "values"), [("eves", (0, 3)), ("bob_antennas", (1, 2))])
def test_a_sweep_of_the_model_with_and_without_noise(field, values):
    output, rows = sweep(
        f"--count 5 -L 4 --vary {field}={values[0]},{values[1]} "
        "--methods joint,joint+an --max-iterations 9"
    )
    problems = [irs.Scenario(elements=4, **{field: value}).sample(5, seed=0) for value in values]
    for name, noise in (("joint", False), ("joint+an", True)):
        assert_rows(
            rows[name],
            [
                irs.solve(p, "joint", artificial_noise=noise, max_iterations=9).rate
                for p in problems
            ],
        )
    assert "Warning" not in output


def test_a_sweep_of_eves_error_loses_what_a_simulation_in_numpy_does():
    """With no surface, a beam that nulls the estimate of Eve leaks her error alone."""
    count, nmse, rng = 3000, 0.1, np.random.default_rng(0)
    bob, eve = np.array([[30.0, 0]]) + 0j, np.array([[20.0, 40]]) + 0j
    links = {
        "h_ai": np.zeros((count, 1, 2)),
        "h_ib": [[0j]],
        "h_ie": [[0j]],
        "h_ab": bob,
        "h_ae": eve,
    }
    np.savez("in.npz", **links, power=1.0, noise_bob=1.0)
    run("sweep in.npz --vary eve_nmse=-10dB --methods no-irs --outage-rate 3")
    with open("sweep.csv") as file:
        (row,) = csv.DictReader(file)

    rates = []
    for error in rng.normal(size=(count, 1, 4)).view(complex) * np.sqrt(nmse * 2000 / 4):
        pencil = (np.eye(2) + h.conj().T @ h for h in (bob, eve + error))
        w = scipy.linalg.eigh(*pencil)[1][:, -1]
        received = (abs(h[0] @ w / np.linalg.norm(w)) ** 2 for h in (bob, eve))
        rates.append(max(0, np.log2((1 + next(received)) / (1 + next(received)))))
    assert float(row["mean_rate"]) == pytest.approx(np.mean(rates), abs=0.12)
    assert float(row["outage_probability"]) == pytest.approx(np.mean(np.less(rates, 3)), abs=0.04)


def test_a_sweep_of_eves_error_ignores_the_chunks_and_jamming_lowers_the_outage():
    line = "sweep --count 6 -L 4 --power 35dBW --vary eve_nmse=-10dB --eve-draws 8 --outage-rate 6 "
    line += "--methods quasi-newton,joint+an --dtype complex128 --max-iterations 30"
    whole, parts = (
        table_of(run(f"{line} --chunk-size {size}").split("Share")[0]) for size in (6, 2)
    )
    assert whole["-10"] == parts["-10"]
    with open("sweep.csv") as file:
        trusting, jamming = (float(row["outage_probability"]) for row in csv.DictReader(file))
    assert jamming < trusting


def test_the_outage_is_a_share_of_the_valid_samples():
    problem = irs.Scenario(elements=4).sample(5, seed=0)
    np.savez("in.npz", **arrays_of(spoiled(problem, 0)), noise_bob=10**-7.5)
    rate = irs.solve(problem[1:], "no-irs").rate
    _, rows = sweep(f"in.npz --vary power=15dBW --methods no-irs --outage-rate {rate.max() - 1e-3}")
    assert float(rows["no-irs"][0]["outage_probability"]) == 0.75


@pytest.mark.parametrize(
    ("line", "typed", "warning"),
    [
        (
            "sweep --vary eves=2,3",
            "--methods alternating,no-irs",
            "joint,no-irs run in their place",
        ),
        ("compare --eves 2", f"--methods {','.join(DEFAULT_METHODS)}", "run in their place"),
        ("sweep --vary bob_x=50", "--eve-draws 64", "--eve-draws has no effect"),
        ("solve --method no-irs", "--tol 1e-4", "tol has no effect on 'no-irs'"),
        ("sweep --vary bob_x=50 --methods no-irs", "--starts 1", "starts has no effect"),
        (
            "compare --methods random,no-irs",
            "--max-iterations 1000",
            "max_iterations has no effect",
        ),
    ],
)
def test_a_default_that_is_typed_counts_as_given(line, typed, warning):
    assert "Warning" not in run(f"{line} --count 2 -L 2")
    assert warning in run(f"{line} --count 2 -L 2 {typed}")


def test_m_is_each_eves_antennas_everywhere():
    problem = irs.Scenario(eves=3, eve_antennas=2).sample(1, 0)
    assert "M=2," in repr(problem)
    for line in ("generate --count 1 --eves 3 -M 2 -o in.npz", "solve in.npz --method no-irs"):
        assert "M=2 at each of 3 Eves" in run(line)
    assert "L=32, no Eve" in run("generate --count 1 --eves 0 -o in.npz")
