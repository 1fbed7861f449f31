"""Whom the joint method serves: against WMMSE, exhaustive search and reference values."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import irs_torch as irs
from irs_torch.layers.channels import scale
from irs_torch.model.joint_sizes import JointSizes
from irs_torch.solvers.methods.joint.choice import Streams, by_strength

from ..support import phasors, plain_total, plain_user_rates, several, spoiled


def wmmse(h, rounds=300):
    """Shi et al. (2011) from matched beams, for a channel at unit power and noise."""
    v = h.conj().T / np.linalg.norm(h)
    for _ in range(rounds):
        signal = h @ v
        total = 1 + (abs(signal) ** 2).sum(1)
        receiver = signal.diagonal() / total
        weight = total / (total - abs(signal.diagonal()) ** 2)
        price = weight * abs(receiver) ** 2
        system = (h.conj().T * price) @ h + price.sum() * np.eye(h.shape[1])
        v = np.linalg.solve(system, h.conj().T * (weight * receiver))
        v /= np.linalg.norm(v)
    return np.log2(weight).sum()


def downlink(users, antennas, power, count=24):
    """No surface and no Eve."""
    links = several(antennas, users, 1, 1, 1, count=count, seed=users)
    return irs.Problem(links.h_ai * 0, links.h_ib, None, links.h_ab, None, power, 1.0, users=users)


def near(dbw, count=24, **sizes):
    return irs.Scenario(bob_x=48, power=10 ** (dbw / 10), **sizes).sample(count, seed=1)


@pytest.mark.parametrize("method", ["joint", "no-irs", "random", "ignore-eve", "beams-only"])
@pytest.mark.parametrize(("users", "antennas", "power"), [(8, 4, 100), (12, 3, 10), (4, 4, 30)])
def test_it_is_not_below_wmmse(method, users, antennas, power):
    problem = downlink(users, antennas, float(power))
    theirs = np.mean([wmmse(h * power**0.5) for h in problem.h_ab.numpy()])
    assert irs.solve(problem, method, seed=0).rate.mean() > theirs - 1e-3


@pytest.mark.parametrize("method", ["joint", "no-irs"])
def test_further_starts_reach_the_best_of_all_sets_of_users(method):
    problem = downlink(7, 3, 300.0)
    best = torch.zeros(len(problem), dtype=torch.float64)
    for chosen in map(list, itertools.combinations(range(7), 3)):
        h_ib, h_ab = problem.h_ib[:, chosen], problem.h_ab[:, chosen]
        few = dataclasses.replace(problem, h_ib=h_ib, h_ab=h_ab, users=3)
        best = best.maximum(irs.solve(few, "no-irs").rate)
    one, four = (irs.solve(problem, method, starts=starts).rate.mean() for starts in (1, 4))
    assert one > 0.985 * best.mean()
    assert four > 0.998 * best.mean()


@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("choice_eight_users", 23.954),
        ("choice_four_users", 30.660),
        ("choice_six_users", 18.753),
        ("choice_two_by_two", 28.231),
        ("choice_faint", 0.402),
        ("jiang_sum_rate", 5.635),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_reference_values(name, best, data):
    problem = irs.load_problem(data / f"{name}.npz", **({"eves": 0} if "jiang" in name else {}))
    assert irs.solve(problem).rate.mean() > 0.985 * best
    assert irs.solve(problem, starts=4).rate.mean() > 0.995 * best


def test_a_guess_is_the_dual_uplinks_rate_with_the_eves_interfering():
    problem = several(3, 5, 1, 1, 2, count=1, weights=(1.0, 3.0, 1.0, 0.5, 2.0))
    weights, theta = torch.tensor(problem.weights).double(), phasors(1, 4)
    channels = scale(problem[:])
    sets, guesses = Streams.of(problem[:], JointSizes.of(problem, 1)).candidates(theta)
    h = channels.effective(theta)[0].numpy() / 3**0.5
    assert sets[0].sum(1).tolist() == [1, 2, 3] * 5
    for served, guess in zip(sets[0].numpy(), guesses[0], strict=True):
        expected = 0
        for user in served.nonzero()[0]:
            others = h[[k for k in range(7) if k != user and (k >= 5 or served[k])]]
            sinr = h[user] @ np.linalg.solve(np.eye(3) + others.conj().T @ others, h[user].conj())
            expected += weights[user] * np.log2(1 + sinr.real * 3 / served.sum())
        assert guess.item() == pytest.approx(expected.item())


def test_of_two_users_with_one_channel_only_one_is_chosen():
    problem = downlink(4, 3, 100.0, count=8)
    problem.h_ab[:, 1] = problem.h_ab[:, 0] = 3 * problem.h_ab[:, 0]
    streams = Streams.of(problem[:], JointSizes.of(problem, 1))
    served = streams.led_by(torch.ones(8, dtype=torch.int64), phasors(8, 4))
    assert served.tolist() == [[False, True, True, True]] * 8


def test_each_users_first_stream_leads_before_any_second():
    problem = several(4, 3, 2, 1, 1, count=1)
    for link in (problem.h_ib, problem.h_ab):
        link *= torch.tensor([1e2, 1e5, 1e4, 1e1, 1e0, 1e3])[:, None]
    assert by_strength(problem[:], JointSizes.of(problem, 2)).tolist() == [[2, 0, 4, 1, 5, 3]]


SMALL = st.integers(1, 3)
PROBLEMS = st.builds(
    several,
    st.integers(1, 4),
    st.integers(1, 4),
    st.integers(1, 2),
    SMALL,
    st.integers(1, 2),
    seed=st.integers(0, 999),
    power=st.sampled_from([0.1, 10.0, 1e4]),
    fairness=st.sampled_from(["sum", "min"]),
)
METHODS = st.sampled_from(["joint", "no-irs", "random", "beams-only"])


@given(PROBLEMS, METHODS, st.sampled_from([None, 1]))
def test_artificial_noise_never_costs_rate(problem, method, bits):
    options = {"seed": 0, "phase_bits": bits if method in ("joint", "random") else None}
    plain, noisy = (
        irs.solve(problem, method, artificial_noise=n, **options) for n in (False, True)
    )
    assert (noisy.rate >= plain.rate - 1e-9).all()
    assert noisy.jamming.shape == (2, problem.antennas, problem.antennas)


@pytest.mark.parametrize("method", ["no-irs", "random"])
def test_artificial_noise_keeps_up_with_the_exact_beam_of_the_papers_model(method):
    problem = near(35, 64, eve_antennas=3).to(torch.complex128)
    plain = irs.solve(problem, method, seed=0)
    noisy = irs.solve(problem, method, seed=0, artificial_noise=True, tol=0.1)
    torch.testing.assert_close(noisy.rate, plain.rate, atol=1e-8, rtol=0)


@given(PROBLEMS, st.sampled_from(["joint", "random"]), SMALL, st.booleans(), st.booleans())
def test_more_starts_never_cost_rate(problem, method, starts, noise, discrete):
    options = {"seed": 0, "artificial_noise": noise, "phase_bits": 2 if discrete else None}
    fewer, more = (irs.solve(problem, method, starts=starts + k, **options) for k in (0, 1))
    assert (more.rate >= fewer.rate).all()


@pytest.mark.parametrize("fairness", ["sum", "min"])
def test_more_freedom_gains_in_the_mean(fairness):
    problem = near(25, users=2, bob_antennas=2, eves=2, fairness=fairness)
    rate = irs.solve(problem).rate.mean()
    one_eve = dataclasses.replace(
        problem, h_ie=problem.h_ie[:, :1], h_ae=problem.h_ae[:, :1], eves=1
    )
    assert irs.solve(dataclasses.replace(problem, power=problem.power * 1.2)).rate.mean() > rate
    assert irs.solve(one_eve).rate.mean() > rate
    assert irs.solve(problem, streams=1).rate.mean() <= rate + 1e-3
    assert irs.solve(problem, "no-irs").rate.mean() < rate


@pytest.mark.parametrize(
    ("dbw", "sizes"),
    [
        (35, {"users": 4}),
        (55, {"users": 3}),
        (25, {"users": 8, "antennas": 32, "elements": 100}),
        (25, {"users": 16, "antennas": 16}),
    ],
)
def test_high_power_and_large_sizes_converge_in_few_steps(dbw, sizes):
    found = irs.solve(near(dbw, 8, **sizes))
    assert (found.status == irs.Status.CONVERGED).all()
    assert found.iterations.float().mean() < 150


def test_with_several_users_noise_also_begins_from_the_first_phases():
    problem, options = near(35, 16, users=2, eves=8), {"artificial_noise": True}
    from_plain = irs.solve(problem, init=irs.solve(problem), **options).rate
    assert (irs.solve(problem, **options).rate - from_plain).max() > 0.02


def test_poor_phases_end_near_the_default():
    problem = near(35, users=3)
    best = irs.solve(problem).rate.mean()
    for init in ("ones", "random"):
        assert irs.solve(problem, init=init, seed=0).rate.mean() > 0.98 * best


def test_a_user_with_no_path_is_left_out():
    problem = near(25, 8, users=3)
    two = dataclasses.replace(problem, h_ib=problem.h_ib[:, 1:], h_ab=problem.h_ab[:, 1:], users=2)
    problem.h_ib[:, 0] = problem.h_ab[:, 0] = 0
    for backend in ("numba", "torch"):
        found = irs.solve(problem, backend=backend)
        assert found.precoder[..., 0].abs().square().sum() < 1e-4 * problem.power
        # The others' part is a maximum of the problem without that user, and as good in the mean.
        rest = proposed(two, found.precoder[..., 1:], found.theta)
        torch.testing.assert_close(rest.rate, found.rate, atol=1e-3, rtol=0)
        assert (irs.solve(two, init=rest).rate < found.rate + 5e-3).all()
        assert found.rate.mean() > 0.999 * irs.solve(two).rate.mean()


@pytest.mark.parametrize("each", [1, 2])
def test_beams_only_keeps_the_phases_and_is_no_irs_on_the_combined_channel(each):
    problem, theta = several(3, each, each, 1, 1, count=4), phasors(4, 4)
    found = irs.solve(spoiled(problem), "beams-only", init=theta)
    bob, eve = (
        direct + link * theta[:, None] @ problem.h_ai
        for link, direct in ((problem.h_ib, problem.h_ab), (problem.h_ie, problem.h_ae))
    )
    expected = irs.solve(dataclasses.replace(problem, h_ab=bob, h_ae=eve), "no-irs")
    assert found.status.tolist() == [0, 2, 0, 0]
    torch.testing.assert_close(found.theta[[0, 2, 3]], theta[[0, 2, 3]])
    torch.testing.assert_close(found.rate[[0, 2, 3]], expected.rate[[0, 2, 3]], atol=1e-3, rtol=0)


def proposed(problem, precoder, theta, jamming=None):
    parts = (theta, precoder) if jamming is None else (theta, precoder, jamming)
    return irs.solve(problem, lambda _: parts)


@given(PROBLEMS, st.sampled_from(["joint", "beams-only"]), st.sampled_from(["numba", "torch"]))
def test_a_solution_as_init_is_where_it_begins(problem, method, backend):
    columns = problem.users * min(problem.antennas, problem.bob_antennas)
    precoder = phasors(2, problem.antennas, columns, seed=1) * torch.arange(1, columns + 1)
    precoder *= 0.9 * problem.power.sqrt() / precoder.norm(dim=(1, 2), keepdim=True)
    given = proposed(problem, precoder, phasors(2, 4))
    if method == "joint" or problem.users > 1:
        options = {"init": given, "backend": backend, "history": True}
        first = irs.solve(problem, method, max_iterations=0, **options)
        assert (first.rate >= given.rate - 1e-6).all()
        for k in (given.rate > 0).nonzero()[:, 0]:
            expected = plain_total(
                problem, plain_user_rates(problem[k], precoder[k], given.theta[k])
            )
            assert first.objective[k].item() == pytest.approx(expected, abs=1e-5)
    found = irs.solve(problem, method, init=given)
    assert (found.rate >= given.rate - 1e-6).all()


def test_an_unfinished_solution_is_refined_in_any_batch_shape(monkeypatch):
    problem = near(35, 6, users=4, eves=2)
    rough = irs.solve(problem, max_iterations=20, artificial_noise=True)
    fine = irs.solve(problem, init=rough, artificial_noise=True)
    assert (rough.status == irs.Status.MAX_ITERATIONS).all()
    assert (fine.status == irs.Status.CONVERGED).all()
    assert (fine.rate > rough.rate + 1e-3).all()
    powers = dataclasses.replace(problem, power=problem.power * torch.tensor([[1.0], [2.0]]))
    monkeypatch.setattr("irs_torch.solvers.shared.chunking._CPU_BYTES", 1)
    both = irs.solve(powers, init=rough, artificial_noise=True)
    torch.testing.assert_close(both.rate[0], fine.rate, atol=0.01, rtol=0)
    assert (both.rate[1] > fine.rate + 1).all()


def test_streams_that_a_solution_lacks_are_woken():
    problem = near(35, 8, bob_antennas=2)
    woken = irs.solve(problem, init=irs.solve(problem, streams=1))
    assert woken.rate.mean() > irs.solve(problem).rate.mean() - 0.05


def test_other_methods_take_a_solutions_phases():
    problem = near(15, 4)
    found = irs.solve(problem, "quasi-newton")
    torch.testing.assert_close(irs.solve(problem, init=found, max_iterations=0).rate, found.rate)


def test_a_solution_that_does_not_fit_is_named():
    problem = near(25, 2, bob_antennas=2)
    found = irs.solve(problem, artificial_noise=True)
    with pytest.warns(UserWarning, match="artificial noise, which is dropped"):
        irs.solve(problem, init=found)
    for other, options in ((problem, {"streams": 1}), (near(25, 2, users=3), {})):
        with pytest.raises(ValueError, match=r"init has a precoder of shape \(2, 4, 2\)"):
            irs.solve(other, init=found, **options)
