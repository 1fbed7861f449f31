"""Programs and files of release 3 keep working. Release 3 wrote every `formats/*_v3*`."""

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
    return release.saved_objects(FORMATS / "objects_v3.pt")


@pytest.fixture
def site(folder):
    shutil.copy(FORMATS / "site_v1.yaml", "site.yaml")


def test_every_call_still_binds_as_it_did():
    release.assert_calls_bind(json.loads((FORMATS / "interface_v3.json").read_text()))


def test_every_flag_is_still_there_with_its_default():
    before = json.loads((FORMATS / "flags_v3.json").read_text())
    assert before.items() - release.command_flags().items() == set()


def test_a_seed_gives_the_same_draws():
    today = release.seeded_draws_of_sites_and_users(FORMATS / "site_v1.yaml")
    release.assert_same_draws(today, FORMATS / "draws_v3.pt")


def test_a_saved_site_problem_and_solution_open(objects):
    site, problem, solution = objects["site"], objects["problem"], objects["solution"]
    assert site == release.square()
    torch.testing.assert_close(problem.tensors, site.sample(3, seed=0).tensors)
    torch.testing.assert_close(objects["positions"], site.positions(3, seed=0))
    assert (problem.users, problem.fairness, problem.weights) == (2, "min", (1, 2))
    torch.testing.assert_close(solution.rate_on(problem), solution.rate)
    achieved = irs.user_rates(problem, solution.precoder, solution.theta)
    torch.testing.assert_close(achieved, solution.user_rates)
    assert irs.solve(problem, "joint").rate.mean() > solution.rate.mean() - 2e-3


def test_saved_variables_and_their_optimum_open(objects):
    def nearness(_, theta, beam, share, free):
        return theta.real.sum(1) + beam.real.sum(1) + share.sum(1) - free.square().sum(1)

    again, before = irs.maximise(nearness, objects["variables"]), objects["optimum"]
    torch.testing.assert_close(again.objective, before.objective, atol=1e-3, rtol=0)
    assert again.variables.keys() == before.variables.keys()


def test_a_saved_model_gives_its_old_answer(objects):
    loaded = irs.UnrolledSolver.load(FORMATS / "run_v3/warm_start.safetensors")
    for model in (objects["model"], loaded):
        found = model(objects["paper"]).objective
        torch.testing.assert_close(found, objects["objective"], atol=1e-4, rtol=0)


def test_a_run_that_trains_on_a_site_resumes(site):
    shutil.copytree(FORMATS / "run_v3", "run")
    before = torch.load("run/last.ckpt", weights_only=True)
    rates = "--model.learning_rate=1e-9 --model.step_learning_rate=1e-9"
    run(f"train -o run --resume --trainer.max_steps=8 {rates}")
    after = torch.load("run/last.ckpt", weights_only=True)
    assert (before["global_step"], after["global_step"]) == (6, 8)
    torch.testing.assert_close(after["state_dict"], before["state_dict"], atol=1e-7, rtol=0)


@pytest.mark.parametrize("resumed", [False, True])
def test_a_sweep_of_a_site_writes_the_same_table_and_settings(resumed, site, folder):
    if resumed:
        shutil.copytree(FORMATS / "interrupted_v3.csv.partial", "new.csv.partial")
    assert ("another release" in run(f"{release.SITE_SWEEP} -o new.csv --resume")) == resumed
    before, today = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in (FORMATS / "sweep_v3.csv", folder / "new.csv")
    )
    for old, new in zip(before, today, strict=True):
        assert list(new)[: len(old)] == list(old)
        assert new.pop("method") == old.pop("method")
        for column, value in old.items():
            assert float(new[column]) == pytest.approx(float(value), abs=2e-3)
    old, new = (
        json.loads(path.read_text())["settings"]
        for path in (FORMATS / "sweep_v3.csv.json", folder / "new.csv.json")
    )
    for role in ("alice", "surfaces", "bobs", "eves"):  # a node may gain settings
        del old["deployment"][role]
    assert old.pop("deployment").items() <= new["deployment"].items()
    assert {key: new[key] for key in old} == old


def test_an_interrupted_run_resumes(folder):
    shutil.copytree(FORMATS / "interrupted_v3.npz.partial", "out.npz.partial")
    assert "begun by another release" in run(f"{release.USERS_RUN} -o out.npz --resume")
    problem = irs.Scenario(elements=4, users=2).sample(5, seed=0).without_surface()
    found = irs.load_result("out.npz").solution
    torch.testing.assert_close(found.rate_on(problem), found.rate)
    assert found.rate.min() > 0
