"""Every figure of a sweep, against the same thing done by hand."""

import csv
import dataclasses

import numpy as np
import pytest
import torch

import irs_torch as irs

from ..support import arrays_of, plain_objective, run, spoiled, table_of

pytestmark = pytest.mark.usefixtures("folder")
SCENARIO = irs.Scenario(elements=6, eve_antennas=4)
DRAW = "--count 12 -L 6 -M 4"
TRUTH = SCENARIO.sample(12, seed=0)


def sweep(line):
    """What the command printed, and each method's rows."""
    output, rows = run(f"sweep {line} --chunk-size 5"), {}
    with open("sweep.csv") as file:
        for row in csv.DictReader(file):
            rows.setdefault(row["method"], []).append(row)
    return output, rows


def assert_rows(rows, rates):
    for row, rate in zip(rows, rates, strict=True):
        assert float(row["mean_rate"]) == pytest.approx(rate.mean().item(), abs=1e-5)
        error = rate.std().item() / len(rate) ** 0.5
        assert float(row["standard_error"]) == pytest.approx(error, abs=1e-5)
        assert int(row["draws"]) == len(rate)


def test_a_scenario_field(folder):
    output, rows = sweep(f"{DRAW} --vary bob_x=46:50:4 --methods random,no-irs")
    truths = [dataclasses.replace(SCENARIO, bob_x=x).sample(12, seed=0) for x in (46, 50)]
    assert_rows(rows["random"], [irs.solve(t, "random", seed=0).rate for t in truths])
    assert_rows(rows["no-irs"], [irs.solve(each.without_surface()).rate for each in truths])
    mean, error = (float(rows["no-irs"][1][key]) for key in ("mean_rate", "standard_error"))
    assert table_of(output)["50"][3:6] == [f"{mean:.4f}", "±", f"{error:.4f}"]
    assert (folder / "sweep.pdf").exists()


@pytest.mark.parametrize(
    ("line", "errors"),
    [("--vary nmse=0,-10dB,1", (0, 0.1, 1)), ("--vary bob_x=50 --nmse 0.3", [0.3])],
)
def test_solutions_are_made_on_estimates_and_scored_on_the_truth(line, errors):
    _, rows = sweep(f"{DRAW} {line} --methods quasi-newton,no-irs,upper-bound")
    assert_rows(rows["upper-bound"], [irs.upper_bound(TRUTH)] * len(errors))
    bare = dataclasses.replace(TRUTH, h_ai=torch.zeros(6, 4))
    for method, truth in (("quasi-newton", TRUTH), ("no-irs", bare)):
        solutions = [irs.solve(irs.estimate_channels(TRUTH, e, seed=0), method) for e in errors]
        assert_rows(
            rows[method], [plain_objective(truth, d.w, d.theta).clamp_min(0) for d in solutions]
        )


def test_phase_bits_reach_the_methods_that_use_them():
    output, rows = sweep(f"{DRAW} --vary phase_bits=1,3")
    assert_rows(rows["alternating"], [irs.solve(TRUTH, phase_bits=b).rate for b in (1, 3)])
    assert_rows(rows["no-irs"], [irs.solve(TRUTH, "no-irs").rate] * 2)
    assert "Warning" not in output
    assert "phase_bits has no effect" in sweep(f"{DRAW} --vary phase_bits=1 --methods no-irs")[0]


def test_running_out_of_iterations_is_counted():
    _, rows = sweep(f"{DRAW} --vary bob_x=50 --max-iterations 8")
    expected = (irs.solve(TRUTH, max_iterations=8).status == irs.Status.MAX_ITERATIONS).sum()
    assert 0 < int(rows["alternating"][0]["out_of_iterations"]) == expected < 12


@pytest.mark.parametrize(
    ("stored", "line", "powers"),
    [
        ("", "--vary power=1W,9W", [{"power": 1.0}, {"power": 9.0}]),
        ("", "--vary noise_eve=1nW", [{"noise_eve": 1e-9}]),
        ("", "--vary noise_bob=1nW", [{"noise_bob": 1e-9, "noise_eve": 1e-9}]),
        ("", "--vary noise_bob=1nW --noise-eve 3nW", [{"noise_bob": 1e-9, "noise_eve": 3e-9}]),
        ("--noise-eve 0.1nW", "--vary noise_bob=1nW", [{"noise_bob": 1e-9, "noise_eve": 1e-10}]),
        ("--noise-eve 0.1nW", "--vary power=9W", [{"power": 9.0, "noise_eve": 1e-10}]),
        (
            "--noise 2nW --noise-eve 2nW",
            "--vary noise_bob=1nW",
            [{"noise_bob": 1e-9, "noise_eve": 2e-9}],
        ),
    ],
)
def test_powers_on_a_file(stored, line, powers):
    run(f"generate -o in.npz {DRAW} {stored}")
    _, rows = sweep(f"in.npz --count 9 {line}")
    problems = [dataclasses.replace(TRUTH, **each)[:9] for each in powers]
    assert_rows(rows["alternating"], [irs.solve(each).rate for each in problems])


@pytest.mark.parametrize("bob", [{}, {"noise_bob": 1.0}])
def test_eve_keeps_the_noise_that_a_foreign_file_gives_her(bob):
    np.savez("in.npz", **arrays_of(TRUTH), power=9.0, noise_eve=1e-10, **bob)
    output, rows = sweep("in.npz --vary noise_bob=1nW")
    problem = irs.Problem(*TRUTH.tensors[:5], 9.0, 1e-9, 1e-10)
    assert_rows(rows["alternating"], [irs.solve(problem).rate])
    assert "Eve's noise stays her own" in output
    assert "also replaces noise_eve" in run("solve in.npz --noise 1nW")


def test_every_method_averages_the_same_samples():
    np.savez("in.npz", **arrays_of(spoiled(TRUTH, 0, name="h_ai")), noise_bob=10**-7.5)
    output, rows = sweep("in.npz --vary power=15dBW")
    for method in ("alternating", "no-irs"):
        assert_rows(rows[method], [irs.solve(TRUTH[1:], method).rate])
    assert "over 11 valid channels" in output


def test_the_plot_shows_the_table(monkeypatch):
    names = {"Alternating (the paper)": "alternating", "No IRS": "no-irs"}
    drawn = []
    monkeypatch.setattr(
        "irs_torch.studies.plots.save_figure", lambda axes, *_, **__: drawn.append(axes)
    )
    _, rows = sweep(f"{DRAW} --vary power=20dBW,0dBW")
    for line, method in zip(*drawn[0].get_legend_handles_labels(), strict=True):
        expected = [
            [0, float(rows[names[method]][1]["mean_rate"])],
            [20, float(rows[names[method]][0]["mean_rate"])],
        ]
        np.testing.assert_allclose(line.get_xydata(), expected)
    assert drawn[0].get_xlabel() == "Transmit power (dBW)"


@pytest.mark.parametrize(
    ("model", "draws"),
    [({}, 3), ({}, None), ({"eves": 2, "leakage": "mean"}, 3), ({"eves": 2}, 3)],
)
@pytest.mark.parametrize("nmse", [0, 0.01])
def test_artificial_noise_is_designed_against_draws_of_eves_error(model, draws, nmse):
    options = "".join(f" --{name} {value}" for name, value in model.items())
    options += f" --eve-draws {draws}" if draws else ""
    line = f"--count 7 -L 3 --seed 5 --max-iterations 3 --nmse {nmse} --dtype complex128"
    _, rows = sweep(f"{line} --vary eve_nmse=0.2 --methods joint,joint+an {options}")
    truth = irs.Scenario(elements=3, **model).sample(7, 5, torch.complex128)
    estimate = irs.estimate_channels(truth, nmse, seed=5)
    hers = irs.estimate_channels(estimate, 0.2, seed=6 if nmse else 5)
    estimate = dataclasses.replace(estimate, h_ie=hers.h_ie, h_ae=hers.h_ae)
    error = (1 + nmse) * 1.2 - 1  # the second error is relative to the first estimate
    worst_counts = model == {"eves": 2}
    hedged = estimate if worst_counts else irs.uncertain_eve(estimate, error, draws or 64, 5)
    for name, seen in (("joint", estimate), ("joint+an", hedged)):
        found = irs.solve(seen, "joint", artificial_noise=name != "joint", max_iterations=3, seed=5)
        assert_rows(rows[name], [found.rate_on(truth)])


def test_no_irs_is_scored_without_the_surface_also_from_its_file():
    found = irs.solve(irs.estimate_channels(TRUTH, 0.1, seed=0), "no-irs")
    bare = dataclasses.replace(TRUTH, h_ai=torch.zeros(6, 4))
    expected = plain_objective(bare, found.w, found.theta).clamp_min(0).float()
    torch.testing.assert_close(found.rate_on(TRUTH), expected)
    for suffix in ("mat", "csv"):
        run(f"solve {DRAW} --method no-irs -o out.{suffix}")
        stored = irs.load_result(f"out.{suffix}").solution
        torch.testing.assert_close(stored.rate_on(TRUTH), stored.rate)
