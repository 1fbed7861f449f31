"""Several users, against NumPy, finite differences, a general optimiser and reference values."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import irs_torch as irs
from irs_torch.model.problem import with_tensors

from ..support import phasors, plain_total, plain_user_rates, several, spoiled, with_gradients

SMALL = st.integers(1, 3)
BACKENDS = ["numba", "torch"]


@given(
    SMALL, SMALL, st.integers(1, 2), SMALL, st.sampled_from(["worst", "mean"]),
    st.sampled_from(["sum", "min"]), st.booleans(), st.sampled_from(BACKENDS), st.integers(0, 999),
)  # fmt: skip
def test_the_rates_are_the_formula_and_so_are_every_solutions(
    antennas, users, each, eves, leakage, fairness, noise, backend, seed
):
    weights = (1.0, 2.5, 0.5)[:users]
    problem = several(
        antennas, users, each, eves, seed=seed, leakage=leakage, fairness=fairness, weights=weights
    )
    solution = phasors(2, antennas, 2 * users), phasors(2, 4), phasors(2, antennas, 2, seed=1) / 3
    found = irs.solve(problem, "joint", artificial_noise=noise, max_iterations=8, backend=backend)
    for arguments in (solution[: 2 + noise], (found.precoder, found.theta, found.jamming)):
        signed = plain_user_rates(problem[1], *(x[1] for x in arguments if x is not None))
        rates = irs.user_rates(problem, *arguments)[1]
        assert rates.tolist() == pytest.approx(signed.clip(0), abs=1e-9)
        total = irs.precoded_rate(problem, *arguments)[1].item()
        assert total == pytest.approx(plain_total(problem, signed.clip(0)), abs=1e-9)
    assert found.rate[1].item() == pytest.approx(total, abs=1e-9)
    assert found.precoder.shape == (2, antennas, users * min(antennas, each))
    sent = torch.cat([found.precoder, *[found.jamming] * noise], -1)
    assert (sent.abs().square().sum((1, 2)) <= problem.power * (1 + 1e-9)).all()
    if users > 1:
        torch.testing.assert_close(found.user_rates[1], rates)
    if total > 0:
        assert found.objective[1].item() == pytest.approx(plain_total(problem, signed), abs=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("fairness", "noise"), [("sum", False), ("min", False), ("min", True)])
def test_no_nearby_design_is_better(fairness, noise, backend):
    problem = several(4, 2, 1, 2, count=1, power=20.0, fairness=fairness, weights=(1, 2))
    found = irs.solve(problem, "joint", artificial_noise=noise, tol=1e-9, backend=backend)
    sent = torch.cat([found.precoder, *[found.jamming] * noise], -1)[0].numpy()

    def loss(x):
        moved = sent + x[4:].view(complex).reshape(sent.shape)
        moved *= min(1, math.sqrt(20) / np.linalg.norm(moved))
        theta = found.theta[0].numpy() * np.exp(1j * x[:4])
        return -plain_total(
            problem, plain_user_rates(problem[0], moved[:, :2], theta, moved[:, 2:])
        )

    polished = scipy.optimize.minimize(loss, np.zeros(4 + 2 * sent.size), options={"maxiter": 5})
    assert found.rate.item() > max(0, -polished.fun - 0.005)
    if fairness == "min":
        first, second = found.user_rates[0].tolist()
        assert first == pytest.approx(2 * second, abs=0.03)


def test_users_who_do_not_interfere_get_weighted_water_filling():
    gains, weights = np.array([4.0, 1.0, 0.01]), np.array([1.0, 3.0, 1.0])
    links = np.zeros((2, 3)), np.zeros((3, 2)), None, np.diag(gains**0.5), None
    problem = irs.Problem(*links, 2.0, 1.0, users=3, weights=weights)
    level = scipy.optimize.brentq(lambda x: (x * weights - 1 / gains).clip(0).sum() - 2, 0, 99)
    expected = np.log2(np.maximum(level * weights * gains, 1))
    for method in ("joint", "no-irs", "random", "ignore-eve"):
        found = irs.solve(problem, method, tol=1e-10)
        assert found.user_rates.tolist() == pytest.approx(expected, abs=1e-3)
        assert found.rate.item() == pytest.approx(weights @ expected, abs=1e-5)


@pytest.mark.parametrize(("fairness", "tolerance"), [("sum", 1e-4), ("min", 5e-3)])
def test_gradients_match_finite_differences(fairness, tolerance):
    problem = several(4, 2, 1, 1, power=9.0, fairness=fairness, weights=(2, 1))

    def rate(tensors):
        return irs.solve(with_tensors(problem, tensors), "joint", tol=1e-13).rate.sum()

    tensors = with_gradients(problem).tensors
    ways = [phasors(*x.shape, seed=k) if x.ndim else x.detach() / 2 for k, x in enumerate(tensors)]
    gradients = torch.autograd.grad(rate(tensors), tensors)
    gradient = sum((g.conj() * way).real.sum() for g, way in zip(gradients, ways, strict=True))
    step = min(tolerance, 1e-3)
    high, low = (
        rate([x.detach() + h * way for x, way in zip(tensors, ways, strict=True)])
        for h in (step, -step)
    )
    assert gradient.item() == pytest.approx((high - low).item() / (2 * step), rel=10 * tolerance)
    found = irs.solve(problem, "joint")
    solution = [x.clone().requires_grad_() for x in (found.precoder, found.theta)]
    assert torch.autograd.gradcheck(
        lambda *x: irs.user_rates(problem, *x), solution, fast_mode=True
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_user_with_no_path_gets_nothing_and_more_users_than_antennas_are_valid(backend):
    problem = several(2, 4, 1, 1, count=3)
    problem.h_ib[:, 1], problem.h_ab[:, 1] = 0, 0
    found = irs.solve(spoiled(problem), "joint", backend=backend)
    assert found.user_rates[1].isnan().all()
    assert found.status[1] == irs.Status.INVALID_INPUT
    assert not found.user_rates[::2, 1].any()
    assert (found.rate[::2] > 0.5).all()
    least = irs.solve(dataclasses.replace(problem, fairness="min"), "joint", backend=backend)
    assert not least.rate.any()
    assert not least.user_rates.any()


def test_discrete_phases_history_and_an_uncertain_eve():
    problem = irs.Scenario(elements=8, users=2).sample(4, seed=0)
    unsure = irs.uncertain_eve(problem, 0.1, draws=3, seed=0)
    assert (unsure.users, unsure.eves) == (2, 3)
    found = irs.solve(unsure, "joint", phase_bits=1, artificial_noise=True)
    assert found.theta.imag.abs().max() < 1e-6
    torch.testing.assert_close(found.rate_on(unsure), found.user_rates.sum(1))
    traced = irs.solve(problem, "joint", history=True, max_iterations=50)
    assert (traced.history.diff() > -1e-5).all()
    assert (traced.history[:, 0] < traced.rate).all()


def test_each_users_error_follows_their_own_links():
    truth = several(users=2, each=1, count=3000)
    truth.h_ib[:, 1] *= 30
    error = irs.estimate_channels(truth, 0.1, seed=5).h_ib - truth.h_ib
    shares = error.abs().square().sum((0, 2)) / truth.h_ib.abs().square().sum((0, 2))
    assert shares.tolist() == pytest.approx([0.1, 0.1], rel=0.06)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda p: dataclasses.replace(p, users=3), "must divide into users=3"),
        (lambda p: dataclasses.replace(p, users=0), "users must be"),
        (lambda p: dataclasses.replace(p, weights=[1]), "weights has 1 numbers, but users is 2"),
        (lambda p: dataclasses.replace(p, weights=[1, -1]), "each of weights must be"),
        (lambda p: dataclasses.replace(p, weights=2), "weights must be a list"),
        (lambda p: dataclasses.replace(p, fairness="max"), "fairness must be"),
        (lambda p: irs.user_rates(p, phasors(3, 3), phasors(4)), "do not divide into users=2"),
        (lambda p: irs.secrecy_rate(p, phasors(3), phasors(4)), "users=2; give precoded_rate"),
        (lambda p: irs.solve(p, "quasi-newton"), "users=2; use solve with method 'joint'"),
    ],
)
def test_bad_input_is_named(work, message):
    with pytest.raises(ValueError, match=message):
        work(several(users=2, each=1, eves=1))


@pytest.mark.parametrize(
    ("name", "fairness", "noise", "best"),
    [
        ("three_users", "sum", False, 15.622),
        ("three_users", "min", False, 5.173),
        ("two_users_four_eves", "sum", True, 11.293),
    ],
)
def test_reference_values(name, fairness, noise, best, data):
    problem = irs.load_problem(data / f"{name}.npz", fairness=fairness)
    found = irs.solve(problem, "joint", starts=4, artificial_noise=noise)
    assert found.rate.mean().item() == pytest.approx(best, abs=0.02)


def test_the_weighted_sum_rate_of_guo_et_al(data):
    problem = irs.load_problem(data / "guo_sum_rate.npz", eves=0)
    peer = np.load(data / "guo_sum_rate.npz")
    theirs = irs.precoded_rate(problem, peer["peer_precoder"], peer["peer_theta"])
    assert theirs.numpy() == pytest.approx(peer["peer_rate"], abs=1e-4)
    excess = irs.solve(problem, "joint", starts=4).rate - theirs
    assert excess.mean() > 0.02
    assert excess.min() > -0.01
