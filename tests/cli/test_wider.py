"""The wider model through files and commands."""

import numpy as np
import pytest
import torch

import irs_torch as irs
from irs_torch.estimation import EVES_LINKS, with_errors
from irs_torch.io import writers

from ..runs.test_long_runs import interrupt_after
from ..studies.test_sweep import assert_rows, sweep
from ..support import FORMATS, arrays_of, refused, run, table_of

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
    assert "K=2, M=3 in 3 Eves, mean" in run(f"{line} --resume")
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
    assert "method 'joint'" in refused("solve a.npz -K 2")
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
    assert rows["sdr"][1:3] == [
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


def test_a_sweep_of_eves_error_scores_on_the_truth_and_counts_outages():
    line = "--count 5 -L 4 --power 35dBW --vary eve_nmse=-10dB --eve-draws 8 --outage-rate 6"
    _, rows = sweep(f"{line} --methods quasi-newton,joint+an")
    truth = irs.Scenario(elements=4, power=10**3.5).sample(5, seed=0)
    estimate = with_errors(truth, EVES_LINKS, 0.1, 0, 0)
    assert torch.equal(estimate.h_ib, truth.h_ib)
    robust = irs.solve(irs.uncertain_eve(estimate, 0.1, 8, 0), "joint", artificial_noise=True)
    for name, design in (
        ("quasi-newton", irs.solve(estimate, "quasi-newton")),
        ("joint+an", robust),
    ):
        rate = irs.precoded_rate(truth, design.precoder, design.theta, design.jamming)
        assert_rows(rows[name], [rate])
        assert float(rows[name][0]["outage_probability"]) == pytest.approx(
            (rate < 6).double().mean().item()
        )
    assert rows["joint+an"][0]["outage_probability"] < rows["quasi-newton"][0]["outage_probability"]
