"""Several users in files and commands."""

import json

import numpy as np
import pytest
import torch

import irs_torch as irs

from ..support import FORMATS, arrays_of, plain_user_rates, refused, run, several, table_of

POWERS = {"power": 2.0, "noise_bob": 0.7, "noise_eve": 1.3}
SCENARIO = irs.Scenario(elements=3, users=2, fairness="min", weights=(1, 2))


def saved(problem, **more):
    np.savez("c.npz", **arrays_of(problem) | POWERS | more)
    return "c.npz"


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "v73.mat"])
def test_the_model_and_each_users_rate_travel_in_files(suffix, folder, monkeypatch):
    if suffix == "v73.mat":
        monkeypatch.setattr("irs_torch.io.writers.V5_BYTES", 0)
    run(f"generate --count 3 -L 3 --users 2 --fairness min --weights 1,2 -o c.{suffix}")
    problem = irs.load_problem(f"c.{suffix}")
    assert (problem.users, problem.fairness, problem.weights) == (2, "min", (1, 2))
    assert torch.equal(problem.h_ib, SCENARIO.sample(3, seed=0).h_ib)
    for output in (f"r.{suffix}", "r.csv"):
        summary = run(f"solve c.{suffix} --method joint -o {output}")
        found = irs.load_result(output).solution
        rates = [plain_user_rates(problem[k], found.precoder[k], found.theta[k]) for k in range(3)]
        assert found.user_rates.numpy() == pytest.approx(np.array(rates), abs=1e-4)
    assert json.loads((folder / "r.csv.json").read_text())["format_version"] == 3
    assert "2 users, min counted, weights 1 2" in summary
    row = table_of(summary)["Users"]
    assert float(row[0]) == pytest.approx(np.min(rates, 1).mean(), abs=1e-4)
    assert float(row[5]) == pytest.approx(np.mean(rates), abs=1e-4)


def test_files_of_version_3_open(folder):
    problem = irs.load_problem(FORMATS / "channels_v3.npz")
    assert (problem.users, problem.fairness, problem.weights) == (2, "min", (1, 2))
    found = irs.load_result(FORMATS / "result_v3.npz").solution
    torch.testing.assert_close(
        irs.user_rates(problem, found.precoder, found.theta), found.user_rates
    )


@pytest.mark.parametrize(
    "model",
    [{}, {"users": 2, "fairness": "min"}, {"users": 2, "weights": (1, 2)}, {"weights": [3]}],
)
@pytest.mark.filterwarnings("error")
def test_a_saved_problem_keeps_its_model(model, folder):
    problem = irs.Scenario(elements=3, **model).sample(5, seed=0)
    torch.save(problem, "p.pt")
    assert repr(irs.load_problem("p.pt")) == repr(problem)


def test_an_axis_of_users(folder):
    problem = several(users=3, each=2, eves=1, count=5)
    spread = {
        name: getattr(problem, name).unflatten(1, (3, 2)).permute(2, 3, 1, 0).numpy()
        for name in ("h_ib", "h_ab")
    }
    links = {"h_ib": "h_ib:KLUB", "h_ab": "h_ab:KNUB"}
    found = irs.load_problem(saved(problem, **spread), links=links, bob_antennas=2)
    assert (found.users, found.bob_antennas) == (3, 2)
    assert torch.equal(found.h_ib, problem.h_ib)
    assert torch.equal(found.h_ab, problem.h_ab)
    with pytest.raises(ValueError, match="6 rows, which do not divide into users=2"):
        irs.load_problem("c.npz", links=links, bob_antennas=2, users=2)
    with pytest.raises(ValueError, match="3 along U, but there are 1 users"):
        irs.load_problem("c.npz", links=links, bob_antennas=2, users=1)
    with pytest.raises(ValueError, match="--bob-antennas"):
        irs.load_problem("c.npz", links=links)


def test_a_files_own_users_and_weights(folder):
    problem = several(users=3, each=1, eves=1, count=5)
    for weights in ([1, 2, 3], [[1], [2], [3]], [[1, 2, 3]] * 5):
        assert irs.load_problem(saved(problem, users=3, weights=weights)).weights == (1, 2, 3)
    for weights in ([1, 2], np.arange(1, 16).reshape(5, 3), [1, 0, 1], [1j, 1, 1]):
        with pytest.raises(ValueError, match="weights"):
            irs.load_problem(saved(problem, users=3, weights=weights))
    assert irs.load_problem("c.npz", weights=[3, 1, 1]).weights == (3, 1, 1)
    # One of a data set's users, picked by an index.
    links = {"h_ib": "h_ib[:,1]:BL", "h_ab": "h_ab[:,1]:BN"}
    with pytest.warns(UserWarning, match="left out") as caught:
        picked = irs.load_problem(saved(problem, users=3, weights=[1, 2, 3]), links=links)
    assert (picked.users, picked.weights) == (1, None)
    assert "does not fit Bob's rows" in str(caught[0].message)
    assert "since there is one user" in str(caught[1].message)


def test_the_summary_says_why_the_least_rate_is_zero(folder):
    problem = several(users=2, each=1, eves=1, count=3)
    problem.h_ib[0, 1], problem.h_ab[:2, 1] = 0, 0
    line = f"solve {saved(problem)} --users 2 --method joint"
    summary = " ".join(run(f"{line} --fairness min").split())
    assert "1 of 3 channels have no path to one of the users" in summary
    assert "With fairness min" in summary
    assert "With fairness" not in run(line)


def test_a_sweep_over_users(folder):
    table = table_of(run("sweep --vary users=1,3 --count 4 -L 4"))
    for users in (1, 3):
        found = irs.solve(irs.Scenario(elements=4, users=users).sample(4, seed=0), "joint")
        assert float(table[str(users)][0]) == pytest.approx(found.rate.mean().item(), abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--users 2 --method alternating", "use solve with method 'joint'"),
        ("--users 65 --method joint", "65 users, past the limit of 64"),
        ("--users 2 --weights 1,2,3", "weights has 3 numbers, but users is 2"),
        ("--users 2 --weights 1,x", "weights must be a number"),
        ("--users 2 --weights 1,-1", "each of weights must be"),
    ],
)
def test_bad_input_is_named(options, message):
    assert message in " ".join(refused(f"solve --count 1 {options}").split())
