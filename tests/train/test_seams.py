"""Where training meets Lightning, the file system and a researcher's own code."""

import errno
import os
import shutil
import sys
from pathlib import Path

import filelock
import pytest
import torch
from irs_torch.train.config import configure
from irs_torch.train.run import train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irs_torch as irs

from ..support import refused, run, table_of
from .conftest import RECIPE, die_at

pytestmark = pytest.mark.usefixtures("recipe")
WEIGHTS = "run/warm_start.safetensors"


def test_averaged_weights_are_exported_if_they_are_scored(folder):
    average = (
        "{class_path: lightning.pytorch.callbacks.EMAWeightAveraging, init_args: {decay: 0.9}}"
    )
    text = RECIPE.replace("accelerator: cpu", f"accelerator: cpu, callbacks: [{average}]")
    (folder / "mean.yaml").write_text(text, encoding="utf-8")
    options = ["--model.learning_rate=0.03", "--trainer.val_check_interval=6"]
    result = train(folder / "run", "mean.yaml", options)
    assert result.improved
    model, checkpoint = (
        irs.UnrolledSolver.load(WEIGHTS),
        torch.load("run/last.ckpt", weights_only=True),
    )
    averaged = {
        name.replace("network.", "init."): x for name, x in checkpoint["state_dict"].items()
    }
    torch.testing.assert_close(dict(model.state_dict()), averaged)
    (problem,) = configure("mean.yaml", options, resume=False).datamodule.validation()
    share = model(problem).rate.sum() / irs.solve(problem).rate.sum()
    assert result.share_after_layers == pytest.approx(share.item(), abs=1e-5)


def test_a_kill_while_saving_leaves_the_last_checkpoint_whole(monkeypatch):
    """As if the folder for temporary files lay on another file system."""
    with die_at(3):
        refused("train --recipe tiny.yaml -o run")

    def within_a_folder(move):
        def guarded(source, target):
            if Path(source).resolve().parent != Path(target).resolve().parent:
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            move(source, target)

        return guarded

    def killed_copy(source, target, **_):
        Path(target).write_bytes(b"half")
        raise OSError("killed")

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, within_a_folder(getattr(os, name)))
    monkeypatch.setattr(shutil, "copyfile", killed_copy)
    run("train -o run --resume")
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 6


def test_a_lock_that_a_killed_job_left_is_named(folder, monkeypatch):
    with die_at(3):
        refused("train --recipe tiny.yaml -o run")
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    with filelock.SoftFileLock(folder / "run/.lock"):
        assert f"delete {Path('run/.lock')}" in " ".join(refused("train -o run --resume").split())


COMPLEX_NETWORK = """
import torch
class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.eye(4) * (1 + 1j))
    def forward(self, problem):
        return (problem.h_ib[:, 0] * problem.h_ai[..., 0]).sgn().conj() @ self.weight
"""


def test_a_complex_network_in_the_current_folder_trains_in_double_precision(folder):
    (folder / "_here.py").write_text(COMPLEX_NETWORK)
    text = RECIPE.replace("blocks: 1, width: 4", "network: {class_path: _here.Net}")
    (folder / "own.yaml").write_text(text, encoding="utf-8")
    path = list(sys.path)
    try:
        run("train --recipe own.yaml -o run --trainer.precision=64-true")
        weight = torch.load("run/last.ckpt", weights_only=True)["state_dict"]["network.weight"]
        assert weight.dtype == torch.complex128
        assert weight.diagonal().imag.min() > 0.9
        del sys.modules["_here"]
        assert "L=4" in run(f"evaluate --count 4 --layers 1 --weights {WEIGHTS} --recipe own.yaml")
    finally:
        sys.modules.pop("_here", None)
    assert sys.path == path


@pytest.mark.parametrize("limit", ["0", "0.0"])
def test_a_run_without_validation_is_refused_by_name(limit, folder):
    message = refused(f"train --recipe tiny.yaml -o run --trainer.limit_val_batches={limit}")
    assert "limit_val_batches is 0" in message
    assert not (folder / "run").exists()


def test_an_extended_run_logs_as_one_that_was_never_stopped():
    options = "--recipe tiny.yaml --trainer.log_every_n_steps=2"
    run(f"train {options} -o whole --trainer.max_steps=12")
    run(f"train {options} -o run")
    run("train -o run --resume --trainer.max_steps=12")
    whole, extended = (EventAccumulator(f"{x}/tensorboard").Reload() for x in ("whole", "run"))
    for tag in ("train/loss", "train/gradient_norm", "train/share_at_K"):
        # TensorBoard reads two files of the same second in the order of their names.
        assert sorted(x.step for x in extended.Scalars(tag)) == [x.step for x in whole.Scalars(tag)]


def test_evaluate_scores_a_recipes_model_on_the_recipes_kind_of_channels():
    brief = "--model.layers=2 --trainer.max_steps=1 --data.validation_batches=1"
    run(f"train --recipe users -o run --users 4 {brief}")
    line = f"evaluate --count 16 --layers 2 --weights {WEIGHTS} --recipe run/recipe.yaml"
    output = run(line)
    assert "16 (N=4, L=32, 4 users" in output
    assert "Warning" not in output
    problem = irs.Scenario(users=4, bob_x=48, power=10**2.5).sample(64, seed=0)
    exact = float(table_of(output, 3)["exact (numba) -"][0])
    assert exact == pytest.approx(irs.solve(problem).rate.mean().item(), rel=0.05)
    assert "not the recipe's" in run(f"{line} --users 2 -L 4")


def test_evaluate_takes_the_channels_that_a_recipe_held_out():
    run("generate --count 10 -L 3 -o mine.npz")
    run("train --recipe tiny.yaml -o run --channels mine.npz")
    output = run(f"evaluate --layers 0 --weights {WEIGHTS} --recipe run/recipe.yaml")
    assert "2 (N=4, L=3, M=1), held out" in output
