"""Programs and files of release 4 keep working. Release 4 wrote every `formats/*_v4*`."""

import json
import shutil

import pytest
import torch

import irs_torch as irs

from . import release
from .support import FORMATS, run


@pytest.fixture(scope="module")
def objects():
    return release.saved_objects(FORMATS / "objects_v4.pt")


def assert_gives_the_old_answers(model, objects, tolerance=1e-8):
    for name, problem in release.problems_for_several_users().items():
        for key, theta in (("solutions", None), ("from ones", torch.ones(6) + 0j)):
            found, before = model(problem, theta, history=True), objects[key][name]
            for field in ("history", "theta", "user_rates"):
                torch.testing.assert_close(
                    getattr(found, field), getattr(before, field), atol=tolerance, rtol=0
                )


def test_every_call_still_binds_as_it_did():
    release.assert_calls_bind(json.loads((FORMATS / "interface_v4.json").read_text()))


def test_every_flag_is_still_there_with_its_default():
    before = json.loads((FORMATS / "flags_v4.json").read_text())
    assert before.items() - release.command_flags().items() == set()


def test_a_seed_gives_the_same_draws():
    release.assert_same_draws(release.seeded_draws_with_unlike_noise(), FORMATS / "draws_v4.pt")


def test_saved_solutions_a_noise_and_a_layer_open(objects):
    for name, problem in release.problems_for_several_users().items():
        solution = objects["solutions"][name]
        torch.testing.assert_close(solution.rate_on(problem), solution.rate)
        precoder = objects["layer"](problem, solution.theta)
        torch.testing.assert_close(precoder, irs.PrecoderLayer()(problem, solution.theta))
    assert objects["noise"] == irs.PerReceiver([1e-9, 4e-9])


def test_a_pickled_model_for_several_users_gives_its_old_answers(objects):
    assert_gives_the_old_answers(objects["model"], objects)


def test_its_weights_file_gives_them_too(objects, tmp_path):
    model = irs.UnrolledSolver.load(FORMATS / "run_v4/warm_start.safetensors")
    assert_gives_the_old_answers(model, objects)
    model.save(tmp_path / "again.safetensors")
    assert_gives_the_old_answers(irs.UnrolledSolver.load(tmp_path / "again.safetensors"), objects)


def test_its_state_dict_gives_them_too(objects):
    model = irs.UnrolledSolver(4, "spectral", learn_steps=True)
    model.load_state_dict(torch.load(FORMATS / "state_dict_v4.pt", weights_only=True))
    assert_gives_the_old_answers(model, objects)


def test_its_run_resumes_and_exports_the_same_layers(objects, folder):
    shutil.copytree(FORMATS / "run_v4", "run")
    run("train -o run --resume --trainer.max_steps=8 --model.step_learning_rate=1e-12")
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 8
    exported = irs.UnrolledSolver.load("run/warm_start.safetensors")
    assert_gives_the_old_answers(exported, objects, tolerance=1e-5)
