"""A study treats a researcher's method, our own and each baseline alike."""

import csv
import dataclasses
import functools
import warnings

import numpy as np
import pytest
import torch

import irs_torch as irs

from ..support import plain_objective, run, several, table_of

pytestmark = pytest.mark.usefixtures("folder")
PAPER = irs.Scenario(elements=12, eve_antennas=2).sample(16, seed=0)
USERS = irs.Scenario(elements=16, users=3, power=3000).sample(8, seed=0)  # who interfere
EITHER = pytest.mark.parametrize(("problem", "ours"), [(PAPER, "quasi-newton"), (USERS, "joint")])


def means(line):
    run(f"sweep {line}")
    with open("sweep.csv") as file:
        return [float(row["mean_rate"]) for row in csv.DictReader(file)]


@EITHER
@pytest.mark.parametrize("whole", [False, True], ids=["phases", "solution"])
def test_the_same_continuous_phases_reach_the_same_discrete_rate(problem, ours, whole):
    def theirs(problem):
        found = irs.solve(problem, ours)
        return found if whole else found.theta

    found = irs.solve(problem, theirs, phase_bits=1)
    assert (found.theta.square() - 1).abs().max() < 1e-5
    torch.testing.assert_close(found.rate, found.rate_on(problem), atol=1e-4, rtol=0)
    expected = irs.solve(problem, ours, phase_bits=1).rate.mean().item()
    assert found.rate.mean().item() == pytest.approx(expected, rel=0.02)
    signs = irs.solve(problem, ours).theta.real.sgn().to(problem.dtype)
    assert found.rate.mean() > irs.solve(problem, "beams-only", init=signs).rate.mean() + 0.05


@EITHER
def test_only_the_samples_that_are_off_the_grid_are_refined(problem, ours):
    theta = torch.ones_like(problem.h_ai[..., 0])
    theta[1::2] *= torch.tensor(0.3j).exp()
    found = irs.solve(problem, lambda _: theta, phase_bits=1)
    torch.testing.assert_close(found.theta[::2], theta[::2])
    assert (found.theta[1::2].real < 0).any()


def test_artificial_noise_helps_under_an_error_in_every_link():
    plain, jamming = means("--vary nmse=-15dB --methods joint,joint+an --power 35dBW --count 20")
    assert jamming > plain + 0.5


@pytest.mark.parametrize("users", [1, 3])
def test_random_phases_stay_one_draw_under_more_starts(users):
    draw = f"-L 8 --users {users} --count 8 --methods random,joint"
    once = irs.solve(irs.Scenario(elements=8, users=users).sample(8, seed=0), "random", seed=0)
    expected = once.rate.mean().item()
    assert means(f"{draw} --vary bob_x=50 --starts 4")[0] == pytest.approx(expected, abs=1e-4)
    assert table_of(run(f"compare {draw} --starts 4"))["random"][1] == f"{expected:.4f}"


def test_a_researchers_method_keeps_its_history():
    model = irs.UnrolledSolver(4)
    found = irs.solve(PAPER, model, history=True).history
    torch.testing.assert_close(found[:, :5], model(PAPER, history=True).history)
    assert (found[:, 4] > found[:, 0]).all()
    given = irs.solve(PAPER, history=True)
    found = irs.solve(PAPER, lambda p: irs.solve(p, history=True), history=True)
    torch.testing.assert_close(found.history, given.history, atol=1e-4, rtol=0)


def test_a_researchers_method_has_no_backend_and_a_fixed_depth_does_not_run_out(folder):
    (folder / "fair_methods.py").write_text(
        "import irs_torch as irs\nmodel = irs.UnrolledSolver(2)\n"
        "def flat(problem):\n    return problem.h_ai[..., 0] * 0 + 1\n"
    )
    methods = "--count 6 --methods fair_methods:flat,fair_methods:model"
    output = run(f"compare {methods} --no-certify")
    rows = table_of(output)
    assert (rows["fair_methods:flat"][2], rows["fair_methods:model"][2]) == ("-", "2.0")
    solved = run("solve --count 6 --method fair_methods:model")
    for text in (output, solved, run(f"sweep {methods} --vary bob_x=50")):
        assert "numba" not in text
        assert "ran out" not in text


def test_a_second_vary_gives_a_curve_for_each_value():
    found = means("-L 12 -M 2 --count 16 --vary bob_x=50,40 --vary phase_bits=1,inf")
    far = dataclasses.replace(irs.Scenario(elements=12, eve_antennas=2), bob_x=40).sample(16, 0)
    solutions = [irs.solve(x, phase_bits=bits) for bits in (1, None) for x in (PAPER, far)]
    expected = [
        plain_objective(problem, each.w, each.theta).clamp_min(0).mean().item()
        for problem, each in zip((PAPER, far) * 2, solutions, strict=True)
    ]
    assert found[:4] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("compare --count 2 --methods random --methods no-irs", "--methods"),
        ("solve --count 2 -L 4 --elements 6", "--elements"),
        ("sweep --count 2 --vary bob_x=40 --vary bob_x=50", "bob_x"),
    ],
)
def test_an_option_that_is_given_twice_is_warned_of(line, name):
    assert f"Warning: {name} is " in run(line)


@pytest.mark.parametrize("part", range(3), ids=["theta", "precoder", "jamming"])
def test_a_design_with_one_nan_is_refused(part):
    problem = several(3, 3, 1, 1, count=4)
    found = irs.solve(problem, artificial_noise=True)
    design = [each.clone() for each in (found.theta, found.precoder, found.jamming)]
    design[part][2].view(-1)[1] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        irs.solve(problem, lambda _: tuple(design))


@pytest.mark.parametrize("users", [1, 2])
def test_steps_that_were_trained_for_other_channels_are_warned_of(users):
    home, away = (irs.Scenario(elements=6, users=x).sample(3, seed=0) for x in (users, 3 - users))
    model = irs.UnrolledSolver(2, learn_steps=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model(away)
        model(home).objective.sum().backward()
        model(home)
    kind = "the paper's model" if users == 1 else "several users"
    for use in (model, lambda problem: irs.compare(problem, [model], certify=False)):
        with pytest.warns(UserWarning, match=f"trained for {kind}, unlike"):
            use(away)


def test_a_method_that_asks_for_phase_bits_is_told_them_and_keeps_its_own_design():
    told = []

    def rounding(problem, phase_bits=None):
        told.append(phase_bits)
        theta = torch.ones(len(problem), 6, dtype=torch.complex64)
        theta[:, 0] = np.exp(2j * np.pi / 2 ** (phase_bits or 5))
        return theta

    problem = irs.Scenario(elements=6).sample(3, seed=0)
    for bits, angle in ((1, np.pi), (2, np.pi / 2), (None, np.pi / 16)):
        found = irs.compare(problem, [rounding], phase_bits=bits, certify=False).solutions
        assert found["rounding"].theta[:, 0].tolist() == pytest.approx([np.exp(1j * angle)] * 3)
    irs.solve(problem, functools.partial(rounding, phase_bits=1), phase_bits=2)
    assert told[-1] == 1


@pytest.mark.parametrize(
    ("method", "eve_nmse", "unused"),
    [("joint", 0.1, True), ("joint+an", 0, True), ("joint+an", 0.1, False)],
)
def test_draws_of_eve_need_both_noise_and_an_error(method, eve_nmse, unused, recwarn):
    irs.compare(PAPER[:2], [method], eve_nmse=eve_nmse, eve_draws=3, certify=False)
    assert any("eve-draws has no effect" in str(each.message) for each in recwarn) == unused
