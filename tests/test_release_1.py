"""Programs and files of release 1 keep working. Release 1 wrote every `formats/*_v1*`."""

import csv
import json
import shutil

import pytest
import torch

import irs_torch as irs

from . import release
from .support import FORMATS, run


def stored(name):
    return json.loads((FORMATS / name).read_text())


@pytest.fixture(scope="module")
def objects():
    return release.saved_objects(FORMATS / "objects_v1.pt")


def test_every_call_still_binds_as_it_did():
    release.assert_calls_bind(stored("interface_v1.json"))


def test_every_flag_is_still_there_with_its_default():
    assert stored("flags_v1.json").items() - release.command_flags().items() == set()


def test_a_seed_gives_the_same_draws():
    today = release.seeded_draws(FORMATS / "channels_v1.npz")
    release.assert_same_draws(today, FORMATS / "draws_v1.pt")


def test_a_saved_problem_and_solution_open(objects):
    problem, solution = objects["problem"], objects["solution"]
    drawn = objects["scenario"].sample(3, 0, torch.complex128)
    torch.testing.assert_close(problem[1:].tensors, drawn[1:].tensors)
    again = irs.solve(problem, max_iterations=4, history=True)
    for name in (*vars(solution), "covariance"):
        torch.testing.assert_close(getattr(solution, name), getattr(again, name))
    beam = irs.BeamformerLayer()(problem, torch.ones(5).cdouble())
    torch.testing.assert_close(objects["beam"], beam)


@pytest.mark.parametrize("name", ["network", "phases", "random"])
def test_a_saved_model_gives_its_old_answer(name, objects):
    found = objects["models"][name](objects["problem"]).objective
    torch.testing.assert_close(found, objects["objectives"][name], atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore:the weights are of the design")
def test_a_state_dict_gives_its_old_answer(objects):
    model = irs.UnrolledSolver(2, "learned")
    for parameter in model.parameters():
        parameter.detach().zero_()
    model.load_state_dict(torch.load(FORMATS / "state_dict_v1.pt", weights_only=True))
    found = model(objects["problem"]).objective
    torch.testing.assert_close(found, objects["objectives"]["learned"], atol=1e-5, rtol=0)


def test_a_sweep_writes_the_same_table_and_settings(folder):
    run("sweep --vary bob_x=44,50 --count 6 -L 4 --methods alternating,random,no-irs -o new.csv")
    before, today = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in (FORMATS / "sweep_v1.csv", folder / "new.csv")
    )
    for old, new in zip(before, today, strict=True):
        assert list(new)[: len(old)] == list(old)
        assert new.pop("method") == old.pop("method")
        for column, value in old.items():
            assert float(new[column]) == pytest.approx(float(value), abs=1e-4)
    old, new = stored("sweep_v1.csv.json"), json.loads((folder / "new.csv.json").read_text())
    assert (new["format"], new["format_version"]) == (old["format"], old["format_version"])
    assert old["settings"].pop("scenario").items() <= new["settings"]["scenario"].items()
    assert {key: new["settings"][key] for key in old["settings"]} == old["settings"]


def test_an_interrupted_run_resumes(folder):
    shutil.copytree(FORMATS / "interrupted_v1.npz.partial", "out.npz.partial")
    assert "begun by another release" in run("solve --count 5 -L 4 -o out.npz --resume")
    expected = irs.solve(irs.Scenario(elements=4).sample(5, seed=0)).rate
    torch.testing.assert_close(irs.load_result("out.npz").solution.rate, expected)
