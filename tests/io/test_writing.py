import csv
import json

import numpy as np
import pytest
import scipy.io
import torch

import irs_torch as irs
from irs_torch.io import writers

from ..support import FORMATS, arrays_of, gaussian, refused, run, spoiled

SUFFIXES = ["npz", "mat", "h5", "csv", "v73.mat"]


@pytest.fixture
def name(request, monkeypatch, folder):
    if request.param == "v73.mat":
        monkeypatch.setattr(writers, "V5_BYTES", -1)
    return f"out.{request.param}"


@pytest.mark.parametrize("name", SUFFIXES, indirect=True)
@pytest.mark.parametrize("index", [slice(None), 0, torch.arange(4).view(2, 2)])
def test_results_read_back_exactly(name, index):
    problem = spoiled(gaussian(count=4, power=2.0))[index]
    np.savez("in.npz", **arrays_of(problem))
    run(
        f"solve in.npz --power 2W --noise .7W --noise-eve 1.3W "
        f"--history --max-iterations 4 -o {name}"
    )
    solution, bound, settings = irs.load_result(name)
    expected = irs.solve(problem, history=True, max_iterations=4)
    torch.testing.assert_close(vars(solution), vars(expected), atol=0, rtol=0, equal_nan=True)
    assert (bound, settings["files"], settings["noise_eve"]) == (None, ["in.npz"], 1.3)


@pytest.mark.parametrize("name", [each for each in SUFFIXES if each != "csv"], indirect=True)
def test_generated_files_hold_the_draws(name):
    run(f"generate -o {name} --count 4 -N 4 -L 4 -M 4 --seed 5 --noise-eve -40dBm")
    expected = irs.Scenario(elements=4, eve_antennas=4, noise_eve=1e-7).sample(4, seed=5)
    torch.testing.assert_close(
        irs.load_problem(name)[:].tensors, expected[:].tensors, atol=0, rtol=0
    )


def test_other_readers_see_plain_arrays_and_the_settings_repeat_the_run(folder):
    for suffix in ("npz", "mat", "csv"):
        run(f"solve --count 3 -L 5 --seed 2 --method quasi-newton --starts 2 -o out.{suffix}")
    stored = np.load("out.npz")
    settings = json.loads(stored["settings"].item())
    problem = irs.Scenario(**settings["scenario"]).sample(
        *settings["batch_shape"], settings["seed"]
    )
    again = irs.solve(
        problem, **{key: settings[key] for key in ("method", "starts", "tol", "seed")}
    )
    assert np.array_equal(stored["theta"], again.theta)
    assert np.array_equal(scipy.io.loadmat("out.mat")["theta"], again.theta)
    with open("out.csv") as file:
        assert [np.float32(row["rate"]) for row in csv.DictReader(file)] == again.rate.tolist()


def test_outputs_are_checked_before_solving(folder, monkeypatch):
    run("generate -o in.npz --count 2")
    (folder / "alias.npz").symlink_to("in.npz")
    monkeypatch.setattr("irs_torch.runs.solver.solve", pytest.fail)
    assert "overwrite an input" in refused("solve in.npz -o alias.npz")
    assert "create the folder gone" in refused("solve in.npz -o gone/out.npz")
    assert "must end in" in refused("solve in.npz -o out.txt")


def test_a_failed_write_keeps_the_old_file_and_the_work(folder, monkeypatch):
    def fill_the_disk(path, *_):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    (folder / "out.npz").write_bytes(b"old")
    with monkeypatch.context() as patch:
        patch.setattr(writers, "_write_npz", fill_the_disk)
        assert "No space" in refused("solve --count 3 -o out.npz")
    assert sorted(each.name for each in folder.iterdir()) == ["out.npz", "out.npz.partial"]
    assert (folder / "out.npz").read_bytes() == b"old"
    run("solve --count 3 -o out.npz --resume")
    assert irs.load_result("out.npz").solution.rate.shape == (3,)


def test_a_newer_file_is_refused(folder):
    np.savez("in.npz", **dict(np.load(FORMATS / "channels_v1.npz")) | {"format_version": 4})
    assert "in.npz has format version 4" in refused("solve in.npz")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_version_1_files_open(suffix):
    problem = irs.load_problem(FORMATS / f"channels_v1.{suffix.replace('csv', 'npz')}")
    solution, bound, _ = irs.load_result(FORMATS / f"result_v1.{suffix}")
    torch.testing.assert_close(irs.secrecy_rate(problem, solution.w, solution.theta), solution.rate)
    assert (solution.rate > 0).all()
    assert (solution.rate <= bound).all()
    assert torch.equal(solution.history[:, -1], solution.objective)
