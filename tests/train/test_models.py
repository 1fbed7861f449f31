"""What can be trained: our networks, a user's own, and the layers' steps."""

import lightning
import pytest
import torch
from irs_torch.train.data import ChannelData
from irs_torch.train.module import WarmStartTraining

import irs_torch as irs

from ..own_network import Direct
from ..support import FORMATS, refused, run, table_of
from .conftest import RECIPE

pytestmark = pytest.mark.usefixtures("recipe")
WEIGHTS = "run/warm_start.safetensors"


def test_the_steps_alone_are_trained_saved_and_fine_tuned():
    run(
        "train --recipe steps -o run --model.layers=3 --trainer.max_steps=12 "
        "--data.validation_batches=1"
    )
    model, problem = irs.UnrolledSolver.load(WEIGHTS), irs.Scenario().sample(100, seed=9)
    assert model(problem).rate.mean() > irs.solve(problem, max_iterations=3).rate.mean() + 0.1
    assert "no network" in refused(f"solve --count 1 --init {WEIGHTS}")
    assert "model.layers was 3" in refused(
        "train -o run --resume --model.layers=4 --trainer.max_steps=20"
    )
    run(f"train --recipe tiny.yaml -o again --init-from {WEIGHTS} --model.step_learning_rate=1e-9")
    again = irs.UnrolledSolver.load("again/warm_start.safetensors")
    torch.testing.assert_close(again.state_dict(), model.state_dict())


def test_a_network_and_its_steps_are_trained_together():
    run(
        "train --recipe tiny.yaml -o run --model.design=light --model.learn_steps=true "
        "--model.knee=0.1"
    )
    model = irs.UnrolledSolver.load(WEIGHTS)
    assert (model.layers, model.init.design) == (1, "light")
    assert model.log_stride.all()
    assert model.init.blocks[0].output.weight.any()


def test_a_release_1_network_is_fine_tuned_in_its_own_design():
    start = FORMATS / "run_v1/warm_start.safetensors"
    run(f"train -o run --init-from {start} --trainer.max_steps=1 --data.validation_batches=1")
    assert irs.WarmStartNet.load(WEIGHTS).architecture == irs.WarmStartNet(1, 4).architecture


def test_your_own_network_from_a_recipe(folder):
    named = "network: {class_path: tests.own_network.Direct, init_args: {hidden: 3}}"
    (folder / "own.yaml").write_text(RECIPE.replace("blocks: 1, width: 4", named), encoding="utf-8")
    run("train --recipe own.yaml -o run")
    run("train -o run --resume --trainer.max_steps=8")
    assert "your own Direct" in refused(f"evaluate --weights {WEIGHTS}")
    output = run(f"evaluate --count 9 -L 4 --layers 1 --weights {WEIGHTS} --recipe run/recipe.yaml")
    rate = irs.UnrolledSolver.load(WEIGHTS, Direct(3))(irs.Scenario(elements=4).sample(9, 0)).rate
    assert float(table_of(output, 2)["learned 1"][0]) == pytest.approx(rate.mean().item(), abs=2e-4)
    with pytest.raises(ValueError, match="init does not fit"):
        irs.UnrolledSolver.load(WEIGHTS, Direct(4))


@pytest.mark.filterwarnings("ignore")
def test_your_own_network_from_python():
    torch.manual_seed(0)
    module, fresh = (
        WarmStartTraining(network=Direct(), layers=0, learning_rate=0.1),
        irs.Scenario(elements=16).sample(200, 1),
    )
    before = module.trained()(fresh).rate.mean()
    trainer = lightning.Trainer(max_steps=40, accelerator="cpu", barebones=True)
    trainer.fit(module, ChannelData([{"elements": 16}], batch_size=16, validation_batches=1))
    assert module.trained()(fresh).rate.mean() > before + 0.5


@pytest.mark.parametrize(("knee", "method"), [(None, "alternating"), (0.1, "quasi-newton")])
def test_the_loss_and_the_logged_shares_have_their_own_reference_rates(knee, method):
    module = WarmStartTraining(
        layers=1, start_weight=0, init="ones", learn_steps=True, knee=knee, step_learning_rate=1e-12
    )
    problem, logged = irs.Scenario(power=3000.0).sample(8, seed=0), []
    module.log = lambda name, value, **_: logged.append(
        (module.global_step, name, float(torch.as_tensor(value).detach()))
    )
    trainer = lightning.Trainer(
        max_steps=5,
        log_every_n_steps=2,
        logger=False,
        enable_checkpointing=False,
        limit_val_batches=0,
    )
    trainer.fit(module, torch.utils.data.DataLoader([problem] * 5, batch_size=None))

    found = irs.UnrolledSolver(1)(problem)
    loss = irs.shortfall(found.objective, irs.solve(problem, method).rate, knee)
    share = found.rate.sum() / irs.solve(problem).rate.sum()
    for name, steps, value in (("loss", range(5), loss), ("share_at_K", (1, 3, 4), share)):
        series = {step: x for step, each, x in logged if each == f"train/{name}"}
        assert series == pytest.approx(dict.fromkeys(steps, float(value)), rel=1e-4)
    for name in ("gradient_norm", "skipped_steps"):
        assert [step for step, each, _ in logged if each == f"train/{name}"] == [1, 3, 4]
