"""A researcher's own method gets what ours get, and is scored by us."""

import csv
import dataclasses
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import irs_torch as irs
from irs_torch.solvers.shared import chunking

from ..support import (
    arrays_of,
    gaussian,
    plain_total,
    plain_user_rates,
    refused,
    run,
    several,
    spoiled,
    table_of,
    with_gradients,
)


def phases(problem):
    return problem.h_ib[:, 0].conj().sgn()


def matched(problem):
    beams = problem.h_ab.mH
    scale = problem.power.sqrt() / beams.flatten(1).norm(dim=1)
    return phases(problem), beams * scale[:, None, None]


def jamming(problem):
    theta, beams = matched(problem)
    return theta.numpy(), 0.8 * beams, 0.6 * beams.flip(1)


@given(st.sampled_from([matched, jamming]), st.sampled_from(["sum", "min"]), st.integers(0, 99))
def test_beams_are_scored_as_they_are(method, fairness, seed):
    problem = several(seed=seed, fairness=fairness, weights=(1, 2))[:]
    found, (theta, *beams) = irs.solve(problem, method), method(problem)
    for k in range(len(problem)):
        rates = plain_user_rates(problem[k], beams[0][k], theta[k], *(x[k] for x in beams[1:]))
        assert found.objective[k].item() == pytest.approx(plain_total(problem, rates))
        assert found.rate[k].item() == pytest.approx(plain_total(problem, rates.clip(0)))
    torch.testing.assert_close(found.rate_on(problem), found.rate)
    assert found.status.tolist() == found.iterations.tolist() == [0, 0]


def test_phases_alone_get_their_best_beams():
    problem = gaussian(eve_antennas=2, count=4)
    best = irs.BeamformerLayer()(problem, phases(problem)).objective
    torch.testing.assert_close(irs.solve(problem, phases).objective, best)
    users = several(count=4)[:]
    for options in ({}, {"artificial_noise": True, "streams": 1}):
        found = irs.solve(users, phases, **options)
        torch.testing.assert_close(found.theta, phases(users))
        assert (found.rate > irs.solve(users, matched).rate).all()
        assert (found.jamming is not None) == bool(options)
    assert (irs.solve(problem, phases, phase_bits=1).theta.imag.abs() < 1e-9).all()


def test_a_solutions_own_rate_is_not_believed():
    def boastful(problem):
        problem.h_ie.zero_()
        found = irs.solve(problem, max_iterations=1)
        return dataclasses.replace(found, rate=found.rate + 9)

    problem = gaussian(count=3)
    before, found = problem.h_ie.clone(), irs.solve(problem, boastful, history=True)
    assert problem.h_ie.equal(before)
    torch.testing.assert_close(found.rate, irs.secrecy_rate(problem, found.w, found.theta))
    assert (found.iterations.tolist(), found.status.tolist()) == ([1] * 3, [1] * 3)
    assert found.history.equal(found.objective[:, None].expand(3, 1001))


@pytest.mark.parametrize(
    "method", [irs.UnrolledSolver(2, "learned"), lambda x: irs.solve(x, "no-irs")]
)
def test_a_module_or_one_of_our_methods_keeps_its_rate(method):
    problem = irs.Scenario(elements=5).sample(4, seed=0)
    found = irs.solve(problem, method)
    for rate in (found.rate, found.rate_on(problem)):
        torch.testing.assert_close(rate, method(problem).rate)


@pytest.mark.parametrize("method", [phases, jamming])
def test_it_gets_flat_chunks_of_valid_samples(method, monkeypatch):
    def watched(chunk):
        assert all(len(x) == len(chunk) and x.isfinite().all() for x in chunk.tensors)
        sizes.append(len(chunk))
        return method(chunk)

    whole, sizes = several(count=5), []
    grid = dataclasses.replace(whole, power=torch.tensor([[1.0], [9.0]]))
    expected = irs.solve(grid, method)
    monkeypatch.setattr(chunking, "within_budget", lambda *_: 2)
    found = irs.solve(spoiled(spoiled(grid, 0), 1), watched)
    assert sizes == [2, 1, 1, 2]
    assert found.status[:, :2].eq(irs.Status.INVALID_INPUT).all()
    assert found.rate[:, :2].isnan().all()
    assert found.theta[:, :2].eq(1).all()
    torch.testing.assert_close(found.precoder[:, 2:], expected.precoder[:, 2:])
    torch.testing.assert_close(found.rate[:, 2:], expected.rate[:, 2:])
    assert irs.solve(whole[:0], watched).rate.shape == (0,)
    assert irs.solve(whole[0], watched).rate.shape == ()


def test_it_may_use_autograd_but_gives_no_gradient():
    def one_step(problem):
        angles = torch.zeros(len(problem), problem.elements, requires_grad=True)
        irs.BeamformerLayer()(problem, torch.exp(1j * angles.double())).objective.sum().backward()
        return torch.exp(0.1j * angles.grad)

    found = irs.solve(with_gradients(gaussian()), one_step)
    assert (found.objective > irs.solve(gaussian(), max_iterations=0).objective).all()
    with pytest.raises(NotImplementedError, match="'one_step' no gradient"):
        found.rate.sum().backward()


def test_rounding_past_a_limit_gains_nothing():
    def greedy(problem):
        theta, beams = matched(problem)
        return 1.0004 * theta, 1.0004 * beams

    problem = several()[:]
    torch.testing.assert_close(irs.solve(problem, greedy).rate, irs.solve(problem, matched).rate)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda theta, beams: theta.angle(), "unit modulus"),
        (lambda theta, beams: 0.99 * theta, "unit modulus"),
        (lambda theta, beams: theta[0], r"theta has shape \(4,\)"),
        (lambda theta, beams: theta * torch.nan, "NaN"),
        (lambda theta, beams: (theta, 1.01 * beams), "1.02 times the power limit"),
        (lambda theta, beams: (theta, beams, 0.1 * beams), "1.01 times the power limit"),
        (lambda theta, beams: (theta, beams.mT), "precoder has shape"),
        (lambda theta, beams: (theta, beams[..., :3]), "do not divide into users=2"),
        (lambda theta, beams: (theta, None, beams), "needs a precoder"),
        (lambda theta, beams: None, "must return theta"),
        (lambda theta, beams: {"theta": theta}, "must be a tensor"),
        (lambda theta, beams: 1 / 0, r"raised ZeroDivisionError at .*test_own_method.py:\d+"),
    ],
)
def test_a_fault_names_the_method(spoil, message):
    def mine(problem):
        return spoil(*matched(problem))

    with pytest.raises(ValueError, match=f"method 'mine' .*{message}"):
        irs.solve(several(), mine)


def test_options_that_it_cannot_use(monkeypatch):
    with pytest.raises(ValueError, match="starts has no effect on method 'phases'"):
        irs.solve(gaussian(), phases, starts=2)
    with pytest.raises(ValueError, match="not on the grid of phase_bits=2"):
        irs.solve(gaussian(), matched, phase_bits=2)
    with pytest.warns(UserWarning, match="artificial_noise has no effect on method 'matched'"):
        irs.solve(gaussian(), matched, artificial_noise=True)
    with pytest.raises(ValueError, match="method must be one of"):
        irs.solve(gaussian(), "os:getcwd")  # text never names code to Python's solve
    monkeypatch.setattr(chunking, "within_budget", lambda *_: 2)
    with pytest.raises(ValueError, match="different forms"):
        irs.solve(several(count=3), lambda x: matched(x) if len(x) > 1 else jamming(x))


SOURCE = """
import irs_torch as irs
from tests.solvers.test_own_method import jamming, phases
model = irs.UnrolledSolver(1, "learned")
def fickle(problem):
    return phases(problem) if len(problem) > 1 else jamming(problem)
"""


@pytest.fixture
def module(folder):
    (folder / "_mine.py").write_text(SOURCE)
    yield folder / "_mine.py"
    sys.modules.pop("_mine", None)


def test_compare_gives_it_a_row_with_its_gap(module):
    rows = table_of(run("compare --count 6 -L 4 --methods _mine:phases,_mine:model,random"))
    problem = irs.Scenario(elements=4).sample(6, seed=0)
    rate = irs.solve(problem, phases).rate
    assert rows["_mine:phases"][1] == f"{rate.mean():.4f}"
    assert rows["_mine:phases"][-2] == f"{(irs.upper_bound(problem) - rate).mean():.4f}"
    assert rows["_mine:model"][1] == f"{irs.UnrolledSolver(1, 'learned')(problem).rate.mean():.4f}"


def test_a_sweep_scores_it_on_the_truth_and_draws_its_line(module, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "irs_torch.studies.plots.save_figure", lambda axes, *_, **__: drawn.append(axes)
    )
    run("sweep --vary nmse=0.1 --count 6 -L 4 --methods _mine:phases,_mine:phases+an")
    truth = irs.Scenario(elements=4).sample(6, seed=0)
    rate = irs.solve(irs.estimate_channels(truth, 0.1, seed=0), phases).rate_on(truth)
    with open("sweep.csv") as file:
        assert float(next(csv.DictReader(file))["mean_rate"]) == pytest.approx(rate.mean().item())
    labels = [each.strip() for each in drawn[0].get_legend_handles_labels()[1]]
    assert labels == ["_mine:phases", "_mine:phases, artificial noise"]


def test_solve_writes_its_result_though_whole_chunks_are_invalid(module, monkeypatch):
    problem = spoiled(spoiled(gaussian(count=5), 0), 1)
    np.savez("in.npz", **arrays_of(problem), power=2.0, noise_bob=0.7, noise_eve=1.3)
    line = "solve in.npz --method _mine:jamming --chunk-size 2 -o out.npz --resume"
    run(line)
    found, expected = irs.load_result("out.npz").solution, irs.solve(problem, jamming)
    torch.testing.assert_close(vars(found), vars(expected), equal_nan=True)
    with monkeypatch.context() as patch:
        patch.setattr("irs_torch.runs.batch.write_arrays", lambda *_: int("cut off"))
        refused(line)
    module.write_text(SOURCE + "changed = True")
    assert "the code of _mine:jamming" in refused(line)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nowhere:phases", "cannot be imported (ModuleNotFoundError"),
        ("_mine:nothing", "cannot be imported (AttributeError"),
        ("_mine.py:phases", "without its .py"),
        ("_mine:irs.UnrolledSolver", "an instance of a module"),
        ("=1+1:x", "my_module:my_function"),
        ("_mine:fickle", "'_mine:fickle' gave results of another form"),
    ],
)
def test_a_command_names_a_method_that_it_cannot_use(name, message, module):
    path = list(sys.path)
    assert message in refused(f"solve --count 3 -L 2 --chunk-size 2 -o a.npz --method {name}")
    assert sys.path == path


@pytest.mark.parametrize("edited", ["_parts/inner.py", "_parts/constants.py", "_neighbour.py"])
def test_a_sweep_does_not_resume_after_any_of_its_code_has_changed(edited, folder, monkeypatch):
    sources = {
        "_parts/__init__.py": "from .inner import method",
        "_parts/inner.py": "from .constants import TURN\nimport _neighbour\n"
        "def method(problem):\n    return TURN * problem.h_ai[..., 0].sgn()\n",
        "_parts/constants.py": "TURN = 1",
        "_neighbour.py": "",
        "_unrelated.py": "",
    }
    (folder / "_parts").mkdir()
    for name, text in sources.items():
        (folder / name).write_text(text)
    line = "sweep --vary bob_x=40,50 --count 4 -L 2 --methods _parts:method -o a.csv --resume"
    try:
        with monkeypatch.context() as patch:
            patch.setattr("irs_torch.studies.sweep.write_curves", lambda *_: int("cut off"))
            refused(line)
            (folder / "_unrelated.py").write_text("changed = True")
            assert "cut off" in refused(line)
        (folder / edited).write_text(sources[edited] + "\nchanged = True")
        assert "cannot resume: the checksum of the code beside _parts:method" in refused(line)
    finally:
        for name in ("_parts", "_parts.inner", "_parts.constants", "_neighbour"):
            sys.modules.pop(name, None)


def test_nor_after_its_weights_have(module, monkeypatch):
    line = "solve --count 2 -L 2 --method _mine:model -o out.npz --resume"
    with monkeypatch.context() as patch:
        patch.setattr("irs_torch.runs.batch.write_arrays", lambda *_: int("cut off"))
        refused(line)
    next(sys.modules["_mine"].model.parameters()).data += 1
    assert "the weights of _mine:model" in refused(line)
