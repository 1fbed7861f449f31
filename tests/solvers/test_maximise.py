"""`maximise`, against closed forms, `solve` and finite differences."""

import dataclasses
import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import irs_torch as irs
from irs_torch import Status

from ..pretend_cuda import pretend
from ..support import SLOW, gaussian, phasors, plain_user_rates, several, spoiled

TARGETS = torch.tensor([[1.0, -2.0], [0.5, 3.0], [-4.0, 0.25]], dtype=torch.float64)
ZEROS = torch.zeros(3, 2, dtype=torch.float64)


def secrecy(problem, theta, w):
    return irs.secrecy_rate(problem, w, theta, signed=True)


def nearness(target, x):
    return -(x - target).abs().square().sum(1)


def from_ones(problem):
    theta, w = (problem.h_ai.new_ones(1, size) for size in (problem.elements, problem.antennas))
    return {"theta": irs.Phasors(theta), "w": irs.PowerLimited(w, problem.power)}


@pytest.mark.parametrize(
    "fields",
    [{}, {"eve_antennas": 4}, SLOW({"eve_antennas": 2, "power": 10**3.5}), SLOW({"elements": 256})],
)
def test_the_papers_problem_ends_where_quasi_newton_does(fields):
    problem = irs.Scenario(**fields).sample(64, seed=0)
    found = irs.maximise(secrecy, from_ones(problem), problem)
    assert abs(found.objective.mean() - irs.solve(problem, "quasi-newton").rate.mean()) < 0.01
    assert (found.status == Status.CONVERGED).all()
    assert torch.equal(found.objective, secrecy(problem, **found.variables))
    assert (found.variables["w"].abs().square().sum(1) <= problem.power * (1 + 1e-6)).all()


@settings(max_examples=8)
@given(st.integers(-12, 3), st.integers(-12, 6), st.integers(0, 99))
@example(0, 0, 99)  # where the norm of `limited` first falls to 0
def test_each_kind_of_variable_finds_its_closed_form_in_any_units(size, unit, seed):
    size, unit, target = 10.0**size, 10.0**unit, phasors(2, 3, seed=seed) * torch.tensor([1, 2, 3])

    def objective(target, free, turned, inside, limited, between, above):
        terms = [nearness(target, x) for x in (free / size, turned, limited / size)]
        terms += [nearness(target.real, x / size) for x in (between, above)]
        return unit * (sum(terms) + nearness(target / 9, inside / size)) / 100

    ones = torch.ones(2, 3, dtype=torch.float64)
    variables = {
        "free": size * ones + 0j,
        "turned": irs.Phasors(ones),
        "inside": irs.PowerLimited(size * ones, size**2),
        "limited": irs.PowerLimited(0 * ones, size**2),
        "between": irs.Interval(size * ones, -size, size),
        "above": irs.Interval(0 * ones + size, size / 2, math.inf),
    }
    found = irs.maximise(objective, variables, target, tol=1e-12).variables
    expected = {
        "free": target,
        "turned": target.sgn() / size,
        "inside": target / 9,
        "limited": target / 14**0.5,
        "between": target.real.clamp(-1, 1),
        "above": target.real.clamp_min(0.5),
    }
    for name, value in expected.items():
        torch.testing.assert_close(found[name], value * size, atol=size * 3e-3, rtol=3e-3, msg=name)


@pytest.mark.parametrize(
    ("variable", "expected"),
    [
        (irs.Phasors(np.array([[2j, 0]])), [1j, 1]),
        (irs.PowerLimited(torch.tensor([[3, 4]]), 100), [3, 4]),
        (irs.PowerLimited(torch.tensor([[30.0, 40]]), 25), [3, 4]),
        (irs.Interval(torch.tensor([[0.3, 9]]), -1, 2), [0.3, 2]),
        (irs.Interval(torch.tensor([[-7.0, 9]]), -math.inf, torch.tensor([2, 3])), [-7, 3]),
        (torch.tensor([[1e-9, 0]]), [1e-9, 0]),
    ],
)
def test_no_steps_leave_the_start(variable, expected):
    found = irs.maximise(
        lambda _, x: x.real.sum(1) + x.angle().sum(1), {"x": variable}, max_iterations=0
    )
    assert found.variables["x"][0].tolist() == pytest.approx(expected, rel=1e-3)
    assert (found.status.item(), found.iterations.item()) == (Status.MAX_ITERATIONS, 0)


def test_a_start_far_too_small_or_too_large():
    for size in (1e-6, 1e6):
        found = irs.maximise(nearness, {"x": ZEROS + size}, TARGETS)
        torch.testing.assert_close(found.variables["x"], TARGETS, atol=1e-5, rtol=0)


@pytest.mark.parametrize("unit", [1e-12, 1e3])
def test_constraints_give_the_projection_onto_a_disc_and_its_multiplier(unit):
    def within(_, x):
        return unit * torch.stack([4 - x.square().sum(1), 100 - x[:, 0]], 1)

    targets = TARGETS * torch.tensor([[0.5], [1], [1]])
    found = irs.maximise(nearness, {"x": ZEROS}, targets, constraints=within)
    lengths = targets.norm(dim=1, keepdim=True)
    expected = targets * (2 / lengths).clamp_max(1)
    torch.testing.assert_close(found.variables["x"], expected, atol=1e-3, rtol=0)
    multipliers = torch.cat([(lengths / 2 - 1).clamp_min(0), 0 * lengths], 1)
    torch.testing.assert_close(found.multipliers * unit, multipliers, atol=1e-3, rtol=0)
    assert found.status.tolist() == [Status.CONVERGED] * 3
    assert found.violation.max() < 1e-5 * unit


def test_what_cannot_be_met_is_infeasible_with_its_violation():
    def apart(gap, x):
        return torch.stack([x[:, 0] - gap, -x[:, 0] - gap], 1)

    gaps = torch.tensor([-1.0, 0.5, 0.0], requires_grad=True)
    found = irs.maximise(lambda _, x: x[:, 0], {"x": torch.ones(3, 1)}, gaps, constraints=apart)
    assert found.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED]
    assert found.violation.tolist() == pytest.approx([0, 0.5, 0], abs=1e-5)
    assert torch.autograd.grad(found.objective.sum(), gaps)[0][:2].tolist() == pytest.approx(
        [-1, 0], abs=1e-3
    )


def test_a_soft_penalty_does_not_let_the_beam_fall_to_zero():
    problem = irs.Scenario(elements=8, eve_antennas=2).sample(16, seed=0)
    found = irs.maximise(
        lambda _, theta, w: -w.abs().square().sum(1),
        from_ones(problem) | {"w": torch.ones(1, 4) + 0j},
        problem,
        constraints=lambda problem, theta, w: secrecy(problem, theta, w) - 9,
    )
    assert (found.status == Status.CONVERGED).all()
    reached = irs.solve(dataclasses.replace(problem, power=-found.objective), "quasi-newton")
    assert reached.rate.mean().item() == pytest.approx(9, abs=0.03)


def test_gradients_of_the_optimum_match_finite_differences():
    problem = gaussian(count=3)

    def optimum(h_ai, power, limit):
        def quiet(data, theta, w):
            return data[1] - w[:, 0].abs().square()

        moved = dataclasses.replace(problem, h_ai=h_ai, power=power)
        return irs.maximise(
            lambda data, **x: secrecy(data[0], **x), from_ones(moved), (moved, limit),
            constraints=quiet, tol=1e-8, max_iterations=220,
        )  # fmt: skip

    inputs = [problem.h_ai, problem.power, torch.full((3,), 0.05).double()]
    inputs = [each.clone().requires_grad_() for each in inputs]
    found = optimum(*inputs)
    assert (found.multipliers > 0.1).any()
    assert not found.variables["w"].requires_grad
    gradients = torch.autograd.grad(found.objective.sum(), inputs)
    ways = [phasors(3, 5, 3), torch.tensor(1.0), torch.tensor([0.3, 0.2, 0.1])]
    with torch.no_grad():
        high, low = (
            optimum(*(x + h * way for x, way in zip(inputs, ways, strict=True))).objective.sum()
            for h in (1e-3, -1e-3)
        )
    gradient = sum((g.conj() * way).real.sum() for g, way in zip(gradients, ways, strict=True))
    assert gradient.item() == pytest.approx((high - low).item() / 2e-3, rel=2e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, pretend])
def test_modes_and_devices_change_nothing(mode):
    def run(device):
        problem = gaussian().to(device)
        variables = from_ones(problem) | {"x": irs.Interval(problem.power[None], 0, 9)}
        return irs.maximise(
            lambda problem, x, **rest: secrecy(problem, **rest) + x, variables, problem,
            constraints=lambda _, x, **rest: 3 - x, starts=2, max_iterations=14, history=True,
        ).history.cpu()  # fmt: skip

    expected = run("cpu")
    with mode():
        found = run("cuda" if mode is pretend else "cpu")
    torch.testing.assert_close(found, expected)


def test_samples_stop_on_their_own_and_keep_to_themselves():
    problem = gaussian(count=5)
    shared = problem.h_ai[0].clone().requires_grad_()
    problem = dataclasses.replace(problem, h_ai=shared)
    whole = irs.maximise(secrecy, from_ones(problem), spoiled(problem), history=True)
    assert whole.status.tolist() == [0, 2, 0, 0, 0]
    assert whole.objective[1].isnan()
    assert whole.history[1].isnan().all()
    assert torch.autograd.grad(whole.objective.nansum(), shared)[0].isfinite().all()
    alone = irs.maximise(secrecy, from_ones(problem), problem[3:4])
    assert alone.iterations == whole.iterations[3]
    assert len(set(whole.iterations.tolist())) > 2
    torch.testing.assert_close(alone.objective[0], whole.objective[3])
    trace = whole.history[0]
    assert trace[0] < trace[1:20].max()
    assert (trace.diff() > -1e-12).all()
    assert (trace[whole.iterations[0] :] == whole.objective[0]).all()
    assert irs.maximise(secrecy, from_ones(problem), problem[:0]).objective.shape == (0,)


def test_a_trial_that_is_nan_is_rejected_for_that_sample_alone():
    tried = []

    def objective(edge, x):
        tried.extend(x[(edge > 0) & (edge < 1), 0].tolist())
        return 0.01 * (x[:, 0] - edge).log() - x[:, 0]

    edges = torch.tensor([0.9, -5.0, 1.5]).double()
    found = irs.maximise(objective, {"x": torch.ones(3, 1).double()}, edges)
    assert found.status.tolist() == [0, 0, 2]
    assert min(tried) < 0.9  # the sample that began validly did step over its edge
    assert found.variables["x"][:2, 0].tolist() == pytest.approx([0.91, -4.99], abs=1e-4)


def test_further_starts_find_a_higher_peak_or_a_feasible_one():
    def ripples(_, x):
        return (3 * x.angle()).cos()[:, 0] - 0.2 * x.real[:, 0]

    def run(**options):
        return irs.maximise(ripples, {"x": irs.Phasors(phasors(1, 1) ** 0.01)}, **options)

    assert run().objective.item() == pytest.approx(0.8, abs=1e-4)
    assert run(starts=6).objective.item() == pytest.approx(1.1016, abs=1e-3)
    assert len({run(starts=2, seed=k, max_iterations=0).objective.item() for k in range(9)}) > 1
    high = {"constraints": lambda _, x: ripples(_, x) - 1, "max_iterations": 150}
    assert run(**high).violation.item() == pytest.approx(0.2, abs=1e-3)
    assert run(**high, starts=3).status == Status.CONVERGED


def test_a_feasible_start_beats_a_higher_one_that_is_not_and_a_near_one_a_far_one():
    def run(start, least, starts):
        return irs.maximise(
            lambda _, x: -x.real[:, 0], {"x": irs.Phasors(torch.tensor([[start]]))},
            constraints=lambda _, x: x.real - least, starts=starts, max_iterations=0,
        )  # fmt: skip

    assert run(1, 0.999, starts=6).objective == -1
    assert run(1, 2, starts=6).violation == 1
    assert run(-1, 2, starts=6).violation < 2


def test_data_may_be_any_nest_or_lie_outside():
    nest = {"a": [TARGETS.numpy(), torch.tensor(2.0)], "shared": torch.ones(1, 2), "word": "x"}
    inside = irs.maximise(
        lambda data, x: nearness(data["a"][0] * data["a"][1] + data["shared"], x),
        {"x": ZEROS},
        nest,
    )
    torch.testing.assert_close(inside.variables["x"], 2 * TARGETS + 1)
    problem = gaussian(count=3)
    variables = from_ones(problem) | {"theta": irs.Phasors(torch.ones(3, 5).double())}
    outside = irs.maximise(lambda _, **x: secrecy(problem, **x), variables)
    torch.testing.assert_close(
        outside.objective, irs.maximise(secrecy, variables, problem).objective
    )


def test_a_clamped_rate_gets_a_warning_that_names_signed():
    problem = irs.Scenario(elements=4, bob_x=70).sample(4, seed=0)

    def clamped(problem, theta, w):
        return irs.secrecy_rate(problem, w, theta)

    def floor(*data, **x):
        return clamped(*data, **x) - 1

    def run(objective, **more):
        irs.maximise(objective, from_ones(problem), problem, max_iterations=0, **more)

    for objective, more in ((clamped, {}), (secrecy, {"constraints": floor})):
        with pytest.warns(UserWarning, match="of 4 samples have a zero gradient.*signed=True"):
            run(objective, **more)
    with warnings.catch_warnings(action="error"):
        run(secrecy)


@pytest.mark.parametrize(
    ("objective", "more", "message"),
    [
        (lambda t, x: nearness(t, x).sum(), {}, r"objective must give .* \(3,\).* gave \(\)"),
        (lambda t, x: x - t, {}, r"objective must give .* gave \(3, 2\)"),
        (lambda t, x: nearness(t, x) + 0j, {}, "objective must give a real tensor"),
        (lambda t, x: 1.0, {}, "gave a float"),
        (nearness, {"constraints": lambda t, x: x.T}, r"constraints must give .* gave \(2, 3\)"),
        (lambda t, x: nearness(t, x.detach()), {}, "no gradient to the variable 'x'"),
        (lambda t, x: nearness(t, x) / nearness(t, x).mean(), {}, "objective mixes samples"),
        (lambda t, x: nearness(t, x) + 0.01 * x.mean().detach(), {}, "objective mixes samples"),
        (lambda t, x: nearness(t / t.abs().mean(), x), {}, "objective mixes samples"),
        (nearness, {"constraints": lambda t, x: 1 - x.sum(0)[0] + 0 * x}, "constraints mixes"),
        (nearness, {"data": TARGETS[:2]}, r"data has 2 but variables\['x'\].* has 3"),
        (nearness, {"starts": 0}, "starts must be"),
        (nearness, {"variables": {"x": 1.0}}, r"variables\['x'\] must be a tensor"),
        (nearness, {"variables": [ZEROS]}, "variables must map names"),
    ],
)
def test_bad_input_is_named(objective, more, message):
    with pytest.raises((ValueError, TypeError), match=message):
        irs.maximise(objective, **{"variables": {"x": ZEROS}, "data": TARGETS} | more)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: irs.PowerLimited(ZEROS, -1), "power must be positive"),
        (lambda: irs.PowerLimited(ZEROS, ZEROS + 1), r"a number or \(B,\)"),
        (lambda: irs.Interval(ZEROS, 1, 0), "low must not exceed high"),
        (lambda: irs.Interval(ZEROS, -math.inf, math.inf), "one of them must be finite"),
        (lambda: irs.Interval(ZEROS, 0, torch.ones(3)), r"low\[:, None\]"),
        (lambda: irs.Interval(ZEROS + 0j, 0, 1), "must be real"),
        (lambda: irs.Phasors(torch.tensor(1.0)), "batch as its first axis"),
    ],
)
def test_a_bad_variable_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_signed_rates_and_effective_channels_are_the_formula():
    problem = several(users=2, each=1, eves=1, eve_antennas=3, count=9)
    precoder, theta = phasors(9, 3, 2), 1.7 * phasors(9, 4)
    expected = np.array([plain_user_rates(problem[k], precoder[k], theta[k]) for k in range(9)])
    assert expected.min() < -0.1
    assert irs.user_rates(problem, precoder, theta, signed=True).numpy() == pytest.approx(expected)
    total = irs.precoded_rate(problem, precoder, theta, signed=True)
    assert total.numpy() == pytest.approx(expected.sum(1))
    bob, eve = irs.effective_channels(problem, theta)
    reflected = theta.diag_embed() @ problem.h_ai
    torch.testing.assert_close(bob * 0.7**0.5, problem.h_ib @ reflected + problem.h_ab)
    torch.testing.assert_close(eve * 1.3**0.5, problem.h_ie @ reflected + problem.h_ae)
