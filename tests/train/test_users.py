"""Training and evaluating with several users."""

import pytest
from irs_torch.train.data import ChannelData

import irs_torch as irs

from ..support import refused, run, table_of

pytestmark = pytest.mark.usefixtures("folder")
SHORT = "--model.layers=2 --data.validation_batches=1 --data.batch_size=16"
WEIGHTS = "run/warm_start.safetensors"
SITE = """
frequency: 3GHz
power: 1W
noise_bob: -90dBm
alice: {position: [0, 0, 5], array: [1, 4]}
surfaces: [{position: [20, 5, 3], array: [2, 2], facing: [0, -1, 0]}]
bobs: [{position: [20, 0, 1], rectangle: [8m, 4]}, {position: [25, 0, 1]}]
eves: [{position: [15, 0, 1]}]
"""


def test_the_recipe_trains_steps_that_evaluate_draws_against_the_joint_method(folder):
    run(f"train --recipe users -o run {SHORT} --trainer.max_steps=25 --fairness min")
    assert irs.UnrolledSolver.load(WEIGHTS).several_users
    where = "--users 3 --fairness min --bob-x 48 --power 25dBW --count 40"
    table = table_of(run(f"evaluate --weights {WEIGHTS} {where} --layers 2"), 2)
    problem = irs.Scenario(users=3, fairness="min", bob_x=48, power=10**2.5).sample(40, seed=0)
    rates = {name: float(table[f"{name} 2"][0]) for name in ("spectral", "steps", "joint")}
    assert rates["steps"] > rates["spectral"] + 0.02
    expected = irs.solve(problem, max_iterations=2).rate.mean().item()
    assert rates["joint"] == pytest.approx(expected, abs=1e-3)
    assert (folder / "evaluation.png").exists()
    assert "trained for several users" in run(f"evaluate --weights {WEIGHTS} --count 4 --layers 1")


def test_sites_and_files_with_several_users(folder):
    (folder / "site.yaml").write_text(SITE, encoding="utf-8")
    run("generate --users 2 -L 4 --count 10 -o users.npz")
    for name in ("site.yaml", "users.npz"):
        run(f"train --recipe users -o {name}.run {SHORT} --trainer.max_steps=2 --channels {name}")
        assert irs.UnrolledSolver.load(f"{name}.run/warm_start.safetensors").several_users
        assert "joint 1" in table_of(run(f"evaluate {name} --layers 1"), 2)
    data = ChannelData(files=["users.npz"], receivers={"fairness": "min"})
    assert (data.batch(0, 0).users, data.batch(0, 0).fairness) == (2, "min")


def test_a_range_of_users_and_eves():
    data = ChannelData([{"users": [2, 4], "eves": [0, 2], "leakage": "mean"}], batch_size=5)
    batches = [data.batch(0, step) for step in range(30)]
    assert {(each.users, each.leakage) for each in batches} == {(n, "mean") for n in (2, 3, 4)}
    assert {each.eves * bool(each.h_ae.any()) for each in batches} == {0, 1, 2}
    assert ChannelData([{"users": 2, "weights": [1, 3]}]).batch(0, 0).weights == (1, 3)


def test_what_cannot_be_trained_says_what_can():
    assert "--recipe users" in refused("train -o run --users 2")
    with pytest.raises(ValueError, match=r"bob_antennas=2.*'joint'"):
        ChannelData([{"bob_antennas": 2}])
