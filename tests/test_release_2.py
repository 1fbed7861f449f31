"""Programs and files of release 2 keep working. Release 2 wrote every `formats/*_v2*`."""

import csv
import json
import shutil

import pytest
import torch

import irs_torch as irs

from . import release
from .support import FORMATS, run


@pytest.fixture(scope="module")
def objects():
    return release.saved_objects(FORMATS / "objects_v2.pt")


def test_every_call_still_binds_as_it_did():
    release.assert_calls_bind(json.loads((FORMATS / "interface_v2.json").read_text()))


def test_every_flag_is_still_there_with_its_default():
    before = json.loads((FORMATS / "flags_v2.json").read_text())
    assert before.items() - release.command_flags().items() == set()


def test_a_seed_gives_the_same_draws():
    release.assert_same_draws(release.seeded_wider_draws(), FORMATS / "draws_v2.pt")


def test_a_saved_wider_problem_and_solution_open(objects):
    problem, solution = objects["wide"], objects["solution"]
    drawn = objects["scenario"].sample(3, 0, torch.complex128)
    assert repr(problem[1:]) == repr(drawn[1:])
    assert (problem.bob_antennas, problem.eves, problem.leakage) == (2, 2, "worst")
    torch.testing.assert_close(problem.tensors, drawn.tensors)
    achieved = irs.precoded_rate(problem, solution.precoder, solution.theta, solution.jamming)
    torch.testing.assert_close(achieved, solution.rate)
    again = irs.solve(problem, "joint", artificial_noise=True, max_iterations=60)
    assert (again.rate > solution.rate - 2e-3).all()


@pytest.mark.parametrize("name", ["trained", "steps"])
def test_a_saved_model_gives_its_old_answer(name, objects):
    found = objects["models"][name](objects["paper"]).objective
    torch.testing.assert_close(found, objects["objectives"][name], atol=1e-5, rtol=0)


def test_a_light_network_with_trained_steps_gives_its_old_answer(objects):
    built = irs.UnrolledSolver(2, irs.WarmStartNet(2, 4, design="light"), learn_steps=True)
    built.load_state_dict(torch.load(FORMATS / "state_dict_v2.pt", weights_only=True))
    for model in (built, irs.UnrolledSolver.load(FORMATS / "run_v2/warm_start.safetensors")):
        found = model(objects["paper"]).objective
        torch.testing.assert_close(found, objects["objectives"]["trained"], atol=1e-5, rtol=0)


def test_a_training_run_resumes(folder):
    shutil.copytree(FORMATS / "run_v2", "run")
    before = torch.load("run/last.ckpt", weights_only=True)
    rates = "--model.learning_rate=1e-9 --model.step_learning_rate=1e-9"
    run(f"train -o run --resume --trainer.max_steps=8 {rates}")
    after = torch.load("run/last.ckpt", weights_only=True)
    assert (before["global_step"], after["global_step"]) == (6, 8)
    torch.testing.assert_close(after["state_dict"], before["state_dict"], atol=1e-7, rtol=0)


def test_a_sweep_writes_the_same_table_and_settings(folder):
    run(f"{release.WIDER_SWEEP} -o new.csv")
    before, today = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in (FORMATS / "sweep_v2.csv", folder / "new.csv")
    )
    for old, new in zip(before, today, strict=True):
        assert list(new)[: len(old)] == list(old)
        assert new.pop("method") == old.pop("method")
        for column, value in old.items():
            assert float(new[column]) == pytest.approx(float(value), abs=2e-3)
    old, new = (
        json.loads(path.read_text())["settings"]
        for path in (FORMATS / "sweep_v2.csv.json", folder / "new.csv.json")
    )
    assert old.pop("scenario").items() <= new["scenario"].items()
    assert {key: new[key] for key in old} == old


def test_an_interrupted_run_resumes(folder):
    shutil.copytree(FORMATS / "interrupted_v2.npz.partial", "out.npz.partial")
    assert "begun by another release" in run(f"{release.WIDER_RUN} -o out.npz --resume")
    problem = irs.Scenario(elements=4, bob_antennas=2, eves=2).sample(5, seed=0)
    found = irs.load_result("out.npz").solution
    achieved = irs.precoded_rate(problem, found.precoder, found.theta, found.jamming)
    torch.testing.assert_close(achieved, found.rate)
    assert found.rate.min() > 0
