import shutil
import subprocess

import pytest
import torch
from irs_torch.train.config import configure
from irs_torch.train.data import ChannelData
from irs_torch.train.recipes import bundled_recipes
from lightning.pytorch.accelerators import MPSAccelerator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import irs_torch as irs
from irs_torch.model.loss import shortfall

from ..support import COMMAND, FORMATS, LOOPBACK, free_port, refused, run
from .conftest import RECIPE, die_at, weights

pytestmark = pytest.mark.usefixtures("recipe")


def test_a_short_run_improves_the_held_out_rate_and_is_logged():
    run(
        "train -o run --trainer.max_steps 20 --trainer.val_check_interval=10 "
        "--data.validation_batches=2"
    )
    problem = irs.Scenario(eve_antennas=2).sample(200, seed=99)
    trained = irs.solve(
        problem, init=irs.WarmStartNet.load("run/warm_start.safetensors"), max_iterations=0
    )
    untrained = irs.solve(problem, init=irs.WarmStartNet(4, design="light"), max_iterations=0)
    assert trained.rate.mean() > untrained.rate.mean() + 0.01
    board = EventAccumulator("run/tensorboard").Reload()
    for tag in (
        "train/loss",
        "train/gradient_norm",
        "val/loss",
        "val/share_at_0",
        "val/share_at_K",
    ):
        assert len(board.Scalars(tag)) >= 2
    assert board.Tags()["images"] == ["val/convergence"]


def test_a_killed_run_resumes_as_if_it_had_never_stopped():
    run("train --recipe tiny.yaml -o whole")
    with die_at(5):
        refused("train --recipe tiny.yaml -o run")
    assert "add --resume" in refused("train --recipe tiny.yaml -o run")
    run("train -o run --resume")
    whole, resumed = (
        torch.load(f"{each}/last.ckpt", weights_only=True) for each in ("whole", "run")
    )
    torch.testing.assert_close(resumed["state_dict"], whole["state_dict"], atol=0, rtol=0)
    assert resumed["lr_schedulers"] == whole["lr_schedulers"]
    torch.testing.assert_close(weights("run"), weights("whole"), atol=0, rtol=0)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_non_finite_steps_are_skipped_and_counted(poison, monkeypatch):
    def poisoned(objective, exact):
        return shortfall(objective, exact) + (poison if objective.requires_grad else 0)

    monkeypatch.setattr("irs_torch.train.module.shortfall", poisoned)
    output = run("train --recipe tiny.yaml -o run --init-from pretrained")
    assert "non-finite loss or gradient: 6" in output
    torch.testing.assert_close(
        weights("run"), irs.WarmStartNet.pretrained().state_dict(), atol=0, rtol=0
    )


def test_the_loss_behaves_at_zero_and_skips_bad_samples():
    objective = torch.tensor([-0.5, 2.0, torch.nan], requires_grad=True)
    loss = shortfall(objective, torch.tensor([0.0, 3.0, torch.nan]))
    loss.backward()
    assert (loss.item(), objective.grad.tolist()) == (0.375, [-0.5, -0.125, 0])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_recipes_as_windows_saves_them(encoding, folder):
    (folder / "tiny.yaml").write_bytes(RECIPE.replace("\n", "\r\n").encode(encoding))
    assert "learning_rate: 0.001" in run("train --recipe tiny.yaml --print_config")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("learning_rate", "learning_rat", "learning_rat"),
        ("trainer:", "trainr:", "trainr"),
        ("elements", "element", "'element'"),
        ("[4e1, 50]", "[50, 40]", "bob_x must be [low, high]"),
        ("elements: 4", "power: 15", "needs one of the units"),
        ("checkpoint_every", "format_version", "format_version 2"),
        ("checkpoint_every: 2", "format_version: one", "no whole number"),
        ("{blocks", "[blocks", "not valid YAML"),
        ("accelerator: cpu", "precision: bf16-true", "must be 32-true or 64-true"),
    ],
)
def test_bad_recipes_are_named(old, new, message, folder):
    (folder / "tiny.yaml").write_text(RECIPE.replace(old, new), encoding="utf-8")
    assert message in refused("train --recipe tiny.yaml")


@pytest.mark.parametrize("name", bundled_recipes())
def test_bundled_recipes_run(name):
    assert "Wrote" in run(
        f"train --recipe {name} --trainer.max_steps=1 --data.validation_batches=1"
    )


def test_a_version_1_run_resumes(folder):
    shutil.copytree(FORMATS / "run_v1", "run")
    before = weights("run")
    run("train -o run --resume --trainer.max_steps=8")
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 8
    assert weights("run").keys() == before.keys()
    (folder / "run/last.ckpt").write_bytes(b"damaged")
    assert "last.ckpt is damaged" in refused("train -o run --resume")


@pytest.mark.slow
def test_two_processes_draw_different_data_and_share_their_weights(folder):
    (folder / "spy.py").write_text(
        "import lightning, torch\n"
        "class Spy(lightning.Callback):\n"
        "    def on_train_batch_end(self, trainer, module, outputs, batch, index):\n"
        "        torch.save((batch.h_ai, module.state_dict()), f'rank{trainer.global_rank}.pt')\n"
    )
    options = "--recipe tiny.yaml -o run --trainer.devices=2 --trainer.strategy=ddp"
    options += " --trainer.callbacks=spy.Spy"
    environment = LOOPBACK | {"MASTER_PORT": str(free_port())}
    subprocess.run([*COMMAND, "train", *options.split()], env=environment, check=True, timeout=200)
    first, second = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    assert not torch.equal(first[0], second[0])
    torch.testing.assert_close(first[1], second[1], atol=0, rtol=0)
    assert weights("run")


def test_a_quoted_format_version_and_double_precision_work(folder):
    (folder / "tiny.yaml").write_text(RECIPE + 'format_version: "1"\n', encoding="utf-8")
    run("train --recipe tiny.yaml -o run --trainer.precision=64-true")
    assert {each.dtype for each in weights("run").values()} == {torch.float64}


def test_the_logged_loss_and_shares_are_those_of_the_batch():
    run("train --recipe tiny.yaml -o run --trainer.max_steps=1 --model.start_weight=0.25")
    problem = ChannelData([{"elements": 4, "bob_x": [40, 50]}], batch_size=4).batch(0, 0)
    exact = irs.solve(problem).rate
    start, end = (irs.solve(problem, init="spectral", max_iterations=k).objective for k in (0, 1))
    board = EventAccumulator("run/tensorboard").Reload()
    logged = {
        tag: board.Scalars(f"train/{tag}")[0].value for tag in ("loss", "share_at_0", "share_at_K")
    }
    assert logged == pytest.approx(
        {
            "loss": ((exact - 0.25 * start - 0.75 * end) / (1 + exact)).mean().item(),
            "share_at_0": (start.clamp_min(0).sum() / exact.sum()).item(),
            "share_at_K": (end.clamp_min(0).sum() / exact.sum()).item(),
        },
        abs=1e-6,
    )


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_apple_silicon_trains_on_its_cpu(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert configure("quick", [], resume=False).trainer.strategy.root_device.type == "cpu"
    assert "no float64" in refused("train --trainer.accelerator=mps")
