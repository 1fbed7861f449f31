"""A run exports its best weights, says where they came from, and loses nothing."""

import math
import os
import shutil
import subprocess

import filelock
import pytest
import torch
import yaml
from irs_torch.train.data import ChannelData
from irs_torch.train.module import WarmStartTraining

import irs_torch as irs

from ..support import COMMAND, FORMATS, LOOPBACK, free_port, refused, run
from .conftest import die_at, weights

pytestmark = pytest.mark.usefixtures("recipe")
TRAIN = "train --recipe tiny.yaml -o run"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def checkpoint():
    return torch.load("run/last.ckpt", weights_only=True)


def held_out_loss(state, data):
    network = irs.WarmStartNet(1, 4)
    network.load_state_dict(state)
    (problem,) = data.validation()
    exact = irs.solve(problem).rate
    reached = sum(irs.solve(problem, init=network, max_iterations=k).objective for k in (0, 1)) / 2
    return ((exact - reached) / (1 + exact)).mean().item()


def test_the_best_weights_are_exported_neither_the_last_nor_the_worst(monkeypatch):
    seen, validate = [], WarmStartTraining.on_validation_epoch_end

    def spy(module):
        seen.append({name: each.clone() for name, each in module.network.state_dict().items()})
        validate(module)

    monkeypatch.setattr(WarmStartTraining, "on_validation_epoch_end", spy)
    run(f"{TRAIN} --model.learning_rate=0.5 --trainer.val_check_interval=1")
    data = ChannelData([{"elements": 4, "bob_x": [40, 50]}], batch_size=4, validation_batches=1)
    losses = [held_out_loss(state, data) for state in seen[:7]]
    assert min(losses) < min(losses[0], losses[-1]) - 1e-5
    assert held_out_loss(weights("run"), data) == min(losses)


def test_fine_tuning_never_exports_worse_than_its_start_and_records_it(folder):
    output = run(f"{TRAIN} --init-from pretrained --model.learning_rate=1")
    start = irs.WarmStartNet.pretrained().state_dict()
    torch.testing.assert_close(weights("run"), start, atol=0, rtol=0)
    assert "No step improved" in output
    assert yaml.safe_load((folder / "run/recipe.yaml").read_text())["init_from"] == "pretrained"
    run("train --recipe run/recipe.yaml -o again")
    torch.testing.assert_close(weights("again"), start, atol=0, rtol=0)
    run("train -o run --resume --init-from pretrained --trainer.max_steps=7")


@pytest.mark.parametrize("name", ["warm_start.safetensors", "recipe.yaml"])
def test_a_new_run_overwrites_nothing(name, folder):
    (folder / "run").mkdir()
    shutil.copy("tiny.yaml", f"run/{name}")
    before = contents(folder)
    assert f"would overwrite run/{name}" in refused(TRAIN)
    assert contents(folder) == before


def test_a_run_that_fails_before_its_first_checkpoint_can_be_repeated():
    with die_at(1):
        refused(TRAIN)
    assert "Wrote" in run(TRAIN)


def test_two_runs_cannot_share_a_folder(folder):
    with filelock.FileLock(folder / "run/.lock"):
        assert "another process" in refused(TRAIN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--model.width=8 --trainer.max_steps=9", "model.width was 4"),
        ("--init-from pretrained --trainer.max_steps=9", "did not begin from pretrained"),
        ("--model.learning_rate=0.1", "model.learning_rate would have no effect"),
        ("--trainer.max_steps=1", "made 2 steps"),
        ("--trainer.precision=bf16-true", "trainer.precision"),
    ],
)
def test_a_change_that_cannot_be_applied_is_refused_before_anything_is_touched(
    change, message, folder
):
    run(f"{TRAIN} --trainer.max_steps=2")
    before = contents(folder)
    assert message in refused(f"train -o run --resume {change}")
    assert contents(folder) == before


@pytest.mark.parametrize("origin", ["today", "release 1"])
def test_a_resume_takes_a_new_learning_rate(origin):
    run(TRAIN) if origin == "today" else shutil.copytree(FORMATS / "run_v1", "run")
    before = checkpoint()["state_dict"]
    run("train -o run --resume --trainer.max_steps=8 --model.learning_rate=1e-9")
    torch.testing.assert_close(checkpoint()["state_dict"], before, atol=1e-8, rtol=0)
    with die_at(10):
        refused("train -o run --resume --trainer.max_steps=20 --model.learning_rate=0.02")
    (group,) = checkpoint()["optimizer_states"][0]["param_groups"]
    assert group["lr"] == pytest.approx(0.02 * (1 + math.cos(math.pi * 10 / 20)) / 2)


def test_a_resume_on_other_channels_judges_all_weights_on_those():
    run(TRAIN)
    old = weights("run")
    run("generate -o hard.npz --count 20 -L 16 -M 4 --power 35dBW")
    run("train -o run --resume --channels hard.npz --trainer.max_steps=12")
    data = ChannelData(files=["hard.npz"], batch_size=4)
    assert held_out_loss(weights("run"), data) < held_out_loss(old, data)


WILD = "--model.learning_rate=0.5 --trainer.val_check_interval=1"


def test_a_resume_remembers_its_best_weights():
    run(f"{TRAIN} {WILD}")
    best = weights("run")
    assert not torch.equal(
        best["blocks.0.decode.bias"], checkpoint()["state_dict"]["network.blocks.0.decode.bias"]
    )
    run("train -o run --resume --trainer.max_steps=7 --model.learning_rate=1e-9")
    torch.testing.assert_close(weights("run"), best, atol=0, rtol=0)


def test_a_resume_remembers_where_the_run_began():
    run(f"{TRAIN} --init-from pretrained --trainer.max_steps=1")
    run("train -o run --resume --trainer.max_steps=2")
    assert "Warning" not in run(
        "train -o run --resume --init-from pretrained --trainer.max_steps=3"
    )
    other = FORMATS / "run_v2/warm_start.safetensors"
    assert "did not begin from" in refused(f"train -o run --resume --init-from {other}")


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp_fork"])
def test_processes_that_lightning_starts_itself_export_the_best_weights(strategy):
    """With one rank, the steps are those of a plain run."""
    expected = run(f"train --recipe tiny.yaml -o plain {WILD}")
    line = f"{TRAIN} {WILD} --trainer.strategy={strategy}"
    environment = LOOPBACK | {"MASTER_PORT": str(free_port())}
    done = subprocess.run(
        [*COMMAND, *line.split()], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    torch.testing.assert_close(weights("run"), weights("plain"))
    assert done.stdout.splitlines()[-3:-1] == expected.splitlines()[-3:-1]
    assert "No step improved" not in done.stdout
    assert (checkpoint()["global_step"], len(checkpoint()["optimizer_states"])) == (6, 1)


@pytest.mark.slow
def test_one_device_trains_inside_a_job_of_several_tasks(folder):
    job = {"SLURM_NTASKS": "4", "SLURM_PROCID": "2", "SLURM_LOCALID": "2", "SLURM_JOB_NAME": "x"}
    subprocess.run([*COMMAND, *TRAIN.split()], env=os.environ | job, check=True)
    assert checkpoint()["global_step"] == 6
    assert list(folder.glob("run/tensorboard/events*"))
    assert weights("run")
