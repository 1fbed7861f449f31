"""A researcher's layer in files, `train` and `evaluate`, and training on estimates or a grid."""

import json
import shutil
import signal
import subprocess
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from irs_torch.train.data import ChannelData
from irs_torch.train.module import WarmStartTraining
from irs_torch.train.run import train
from safetensors import safe_open
from safetensors.torch import save_file

import irs_torch as irs

from ..own_layers import Ascend, Jam
from ..support import COMMAND, FORMATS, ROOT, gaussian, refused, run, several, table_of

pytestmark = pytest.mark.usefixtures("folder")
RECIPE = """
model:
  init: ones
  layers: 3
  layer: {class_path: my_layers.Ascend, init_args: {stride: 0.05}}
  learning_rate: 0.1
data: {batch_size: 16, validation_batches: 1, scenarios: [{elements: 8, users: %d, power: 25dBW}]}
trainer: {max_steps: 8, val_check_interval: 4}
"""
BRIEF = "--trainer.max_steps=2 --data.validation_batches=1 --data.batch_size=4"
WEIGHTS = "run/warm_start.safetensors"


def version_of(path):
    with safe_open(path, "pt") as file:
        return file.metadata()["format_version"]


def own_recipe(folder, users=1):
    shutil.copy(ROOT / "tests/own_layers.py", folder / "my_layers.py")
    (folder / "mine.yaml").write_text(RECIPE % users)


@pytest.mark.parametrize("users", [1, 3])
def test_a_layer_is_trained_resumed_and_evaluated_in_a_new_process(users, folder):
    own_recipe(folder, users)
    run("train --recipe mine.yaml -o run")
    early = irs.UnrolledSolver.load(WEIGHTS, layers=[Ascend() for _ in range(3)])
    assert "model.layers was 3" in refused("train -o run --resume --model.layers=2")
    run("train -o run --resume --trainer.max_steps=20")
    model = irs.UnrolledSolver.load(WEIGHTS, layers=[Ascend() for _ in range(3)])
    strides = [[layer.stride.item() for layer in each.stack] for each in (early, model)]
    assert 0.1 < min(strides[0]) < min(strides[1])
    assert len(set(strides[1])) == 3

    line = f"evaluate --weights {WEIGHTS} --recipe run/recipe.yaml --layers 0,1 --count 50"
    done = subprocess.run([*COMMAND, *line.split()], capture_output=True, text=True, check=True)
    table, scenarios = table_of(done.stdout, 2), [{"elements": 8, "users": users, "power": "25dBW"}]
    expected = model(ChannelData(scenarios).unseen(50, 0), history=True)
    assert float(table["layers 3"][0]) == pytest.approx(expected.rate.mean().item(), abs=1e-3)
    assert float(table["layers 3"][0]) > float(table["layers 1"][0]) > float(table["ones 0"][0])
    assert "of which 3 are your own" in refused(f"evaluate --weights {WEIGHTS}")


def test_fine_tuning_begins_from_a_files_layers(folder):
    own_recipe(folder)
    irs.UnrolledSolver([Ascend(2.0), Ascend(3.0)], "spectral", phase_bits=3).save("old.safetensors")
    options = "--init-from old.safetensors -o run --trainer.max_steps=1"
    assert "name their class as model.layer" in refused(f"train {options}")
    output = run(f"train --recipe mine.yaml {options} --model.learning_rate=1e-6")
    assert "fixes model.layers at 2, not 3" in output
    model = irs.UnrolledSolver.load(WEIGHTS, layers=[Ascend(), Ascend()])
    assert [each.stride.item() for each in model.stack] == pytest.approx([2, 3], abs=0.05)
    assert (model.init, model.phase_bits) == ("spectral", 3)


def test_our_layers_steps_have_their_own_learning_rate_beside_a_networks():
    layer = "--model.layer=irs_torch.AlternatingLayer --model.layer.learn_steps=true"
    run(f"train -o run {layer} --trainer.max_steps=1 --data.validation_batches=1")
    groups = torch.load("run/last.ckpt", weights_only=True)["optimizer_states"][0]["param_groups"]
    model = irs.UnrolledSolver.load(WEIGHTS)
    counts = [len(list(each.parameters())) for each in (model.init, model.stack)]
    assert ([len(each["params"]) for each in groups], groups[1]["initial_lr"]) == (counts, 0.08)
    plain = "--recipe steps --model.layer=irs_torch.AlternatingLayer -o other"
    assert "init_args.learn_steps" in refused(f"train {plain}")


def stack():
    shared, stepping = Ascend(0.4), irs.GradientLayer(learn_steps=True)
    stepping.momentum.data.fill_(0.25)
    return [shared, irs.GradientLayer(), stepping, shared, stepping, Jam()]


@pytest.mark.parametrize(
    "given", [stack, lambda: [Ascend(), Ascend(), Jam()], lambda: [Ascend(), Jam()]]
)
def test_a_stack_is_loaded_from_all_its_layers_or_only_the_researchers(given):
    model, problem = irs.UnrolledSolver(stack(), "random", phase_bits=4), several(each=1)
    model.stack[-1].amount.data.fill_(0.1)
    model.save("model.safetensors")
    with warnings.catch_warnings(action="error"):
        loaded = irs.UnrolledSolver.load("model.safetensors", layers=given())
    torch.testing.assert_close(vars(loaded(problem)), vars(model(problem)), atol=0, rtol=0)
    assert (loaded.stack[2] is loaded.stack[4], version_of("model.safetensors")) == (True, "5")


def test_our_own_layers_need_no_modules_and_keep_double_precision():
    model = irs.UnrolledSolver(
        [irs.AlternatingLayer(True), irs.GradientLayer()], "learned"
    ).double()
    model.stack[0].log_stride.data.fill_(1 / 3)
    model.save("model.safetensors")
    loaded = irs.UnrolledSolver.load("model.safetensors")
    assert torch.equal(loaded(gaussian()).theta, model(gaussian()).theta)
    with pytest.warns(UserWarning, match="also holds trained steps"):
        irs.WarmStartNet.load("model.safetensors")


def test_a_file_of_version_5_opens():
    model = irs.UnrolledSolver.load(FORMATS / "weights_v5.safetensors", layers=[Jam()])
    assert [type(each) for each in model.stack] == [irs.AlternatingLayer] * 2 + [Jam]
    assert [each.item() for each in model.parameters()] == [0.5, 0.25, 0.125]
    assert (model.init, model.phase_bits) == ("spectral", 2)


class Renamed(Jam):
    pass


def test_layers_that_cannot_take_the_weights_are_refused():
    irs.UnrolledSolver([Ascend(1.0), Ascend(2.0), Jam()]).save("model.safetensors")
    cases = {
        "Ascend, Ascend, Jam, of which 3 are your own, but 0": None,
        "differ, but those given share them": [Ascend()] * 2 + [Jam()],
        "not of classes": [Ascend, Ascend, Jam],
    }
    for message, layers in cases.items():
        with pytest.raises((TypeError, ValueError), match=message):
            irs.UnrolledSolver.load("model.safetensors", layers=layers)
    with pytest.warns(UserWarning, match="layer 2 of .* was a Jam, but a Renamed"):
        irs.UnrolledSolver.load("model.safetensors", layers=[Ascend(), Ascend(), Renamed()])
    with pytest.raises(ValueError, match="does not fit"), pytest.warns(UserWarning, match="was a"):
        irs.UnrolledSolver.load("model.safetensors", layers=[Jam(), Jam(), Jam()])
    with pytest.raises(ValueError, match="leave layers out"):
        irs.UnrolledSolver.load(FORMATS / "weights_v4.safetensors", layers=[Jam()])


def test_one_of_ours_with_a_replaced_step_counts_as_the_researchers():
    class Lazy(irs.PhaseLayer):
        pass

    layer = irs.AlternatingLayer()
    layer.phase = Lazy()
    irs.UnrolledSolver([layer]).save("model.safetensors")
    with pytest.raises(ValueError, match="1 are your own"):
        irs.UnrolledSolver.load("model.safetensors")


@pytest.mark.parametrize(
    "entries", [3, [{"layer": "os.system", "first": 0}], [{"module": "A", "first": 1}]]
)
def test_a_damaged_list_of_layers_is_named(entries):
    solver = json.dumps({"layers": 1, "init": "ones", "stack": entries})
    metadata = {"format": "irs_torch.WarmStartNet", "format_version": "5", "architecture": "{}"}
    save_file({}, "model.safetensors", metadata | {"solver": solver})
    with pytest.raises(ValueError, match="damaged"):
        irs.UnrolledSolver.load("model.safetensors")


def relative_errors(batch, name):
    seen, truth = (getattr(each, name) for each in batch)
    return (seen - truth).abs().square().sum((1, 2)) / truth.abs().square().sum((1, 2))


def test_a_recipes_errors_have_their_size_and_leave_the_channels_alone():
    def first(**errors):
        data = ChannelData([{"elements": 256}], batch_size=200, validation_batches=1, **errors)
        return next(iter(data.train_dataloader())), next(iter(data.val_dataloader()))

    for plain, fixed, eves, ranged, from_zero in zip(
        first(),
        first(nmse="-10dB"),
        first(eve_nmse=0.2),
        first(nmse=[0.001, 0.1]),
        first(nmse=[0, 0.1]),
        strict=True,
    ):
        assert torch.equal(plain.h_ib, fixed.truth.h_ib)
        assert relative_errors(fixed, "h_ib").mean() == pytest.approx(0.1, rel=0.02)
        assert relative_errors(eves, "h_ie").mean() == pytest.approx(0.2, rel=0.02)
        assert not relative_errors(eves, "h_ai").any()
        decibels = 10 * relative_errors(ranged, "h_ai").log10()
        ends = [decibels.quantile(share) for share in (0, 0.5, 1)]
        assert ends == pytest.approx([-30, -20, -10], abs=1.5)
        assert relative_errors(from_zero, "h_ai").mean() == pytest.approx(0.05, rel=0.1)
    for errors, message in (({"nmse": -3}, "-3dB"), ({"eve_nmse": [0.2, 0.1]}, "in that order")):
        with pytest.raises(ValueError, match=message):
            ChannelData(**errors)


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_training_on_estimates_and_a_grid_reports_shares_on_the_truth(precision):
    options = "--data.nmse=0.2 --model.phase_bits=2 --model.layers=2 --data.validation_batches=1"
    options += f" --trainer.max_steps=4 --trainer.precision={precision}"
    output = run(f"train --recipe steps -o run {options}")
    model = irs.UnrolledSolver.load(WEIGHTS)
    data = ChannelData(batch_size=64, validation_batches=1, nmse=0.2)
    seen, truth = next(iter(data.val_dataloader()))
    exact = irs.solve(seen, phase_bits=2).rate_on(truth).sum()
    share = model(seen, truth=truth).objective.clamp_min(0).sum() / exact
    assert float(output.split("alone, ")[1].split("%")[0]) == pytest.approx(
        100 * share.item(), abs=0.1
    )
    assert (model.phase_bits, model.log_stride.any()) == (2, True)

    table = table_of(
        run(f"evaluate --weights {WEIGHTS} --recipe run/recipe.yaml --count 30 --layers 1"), 2
    )
    truth = data.unseen(30, 0)
    expected = model(data.unseen_estimate(truth, 0)).rate_on(truth).mean().item()
    assert float(table["steps 2"][0]) == pytest.approx(expected, abs=1e-3)


def test_evaluate_shows_the_exact_algorithm_on_the_same_estimate():
    output = run("evaluate --count 40 --layers 2 --nmse -10dB --phase-bits 1")
    table, truth = table_of(output, 2), irs.Scenario().sample(40, seed=0)
    seen = irs.estimate_channels(truth, 0.1, seed=0)
    expected = {
        "spectral 2": irs.UnrolledSolver(2, "spectral", phase_bits=1)(seen).rate_on(truth),
        "exact (numba)": irs.solve(seen, phase_bits=1).rate_on(truth),
        "perfect knowledge": irs.solve(truth, "quasi-newton", phase_bits=1).rate,
    }
    for name, rate in expected.items():
        printed = next(cell for cell in table[name] if cell != "-")
        assert float(printed) == pytest.approx(rate.mean().item(), abs=1e-3)
    assert "nmse 0.1; every rate is on the true channels" in output
    assert "--phase-bits must be" in refused("evaluate --phase-bits 0")


def test_with_a_grid_the_start_is_rounded_too():
    options = "--model.init=spectral --model.phase_bits=1 --data.validation_batches=1"
    output = run(f"train --recipe steps -o run {options} --model.layers=1 --trainer.max_steps=1")
    (problem,) = ChannelData(batch_size=64, validation_batches=1).validation()
    rounded = irs.UnrolledSolver(0, "spectral", phase_bits=1)(problem).rate.sum()
    assert f"{rounded / irs.solve(problem, phase_bits=1).rate.sum():.2%} from the start" in output


def own_layer(name):
    return f"--recipe steps -o run --model.layer=tests.own_layers.{name} --model.layers=1 {BRIEF}"


def test_a_layer_may_call_autograd_and_is_evaluated_in_the_channels_precision():
    output = run(f"train {own_layer('ByAutograd')} --model.step_learning_rate=1")
    assert "model.step_learning_rate has no effect" in output
    line = f"evaluate --weights {WEIGHTS} --recipe run/recipe.yaml --layers 1 --count 9"
    rates = [table_of(run(f"{line} --dtype complex{bits}"), 2)["layers 1"][0] for bits in (64, 128)]
    assert float(rates[0]) == pytest.approx(float(rates[1]), abs=1e-3)


def test_evaluate_counts_the_channels_that_a_layer_fails_on_and_keeps_the_recipes_other_error():
    run(f"train {own_layer('FailsOnTheFirst')} --data.nmse=0.1")
    line = f"evaluate --weights {WEIGHTS} --recipe run/recipe.yaml --layers 1 --count 9"
    output = run(f"{line} --eve-nmse -20dB")
    assert "NaN for 1 valid channels" in output
    assert "with nmse 0.1 and eve_nmse 0.01;" in output


def test_a_run_that_is_terminated_says_so_and_fails():
    def terminate(module, *_):
        if module.global_step == 2:
            signal.raise_signal(signal.SIGTERM)

    with (
        mock.patch.object(WarmStartTraining, "on_train_batch_start", terminate),
        pytest.raises(SystemExit, match="stopped before its end; go on with --resume"),
    ):
        train(Path("run"), "steps", ["--checkpoint_every=1", "--data.validation_batches=1"])
