"""What holds on every draw of every kind of channel, and how near the defaults come to the best."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import irs_torch as irs
from irs_torch.benchmarks.channel_kinds import KINDS, ONE_USER, SEVERAL_USERS, ChannelKind
from irs_torch.benchmarks.structured import structured_figures
from irs_torch.solvers.bound import is_proven

from ..support import (
    ROOT,
    phasors,
    plain_total,
    plain_user_rates,
    run,
    several,
    table_of,
    with_gradients,
)


def drawn(kinds, count=12):
    def sample(name, elements, eve, seed):
        kind = dataclasses.replace(kinds[name], elements=elements, eve=kinds[name].eve + eve)
        return kind.sample(count, seed)

    levels = st.sampled_from([0, -40])
    return st.builds(
        sample, st.sampled_from(list(kinds)), st.sampled_from([3, 16]), levels, st.integers(0, 999)
    )


WIDE = st.builds(
    several, st.integers(1, 4), st.integers(1, 3), st.just(2), count=st.just(12),
    seed=st.integers(0, 999), power=st.sampled_from([0.1, 1e4]),
)  # fmt: skip
BITS = st.sampled_from([None, 1, 2])


def assert_no_lower(found, other):
    assert (found.rate >= other.rate * (1 - 1e-5) - 1e-6 * other.rate.clamp_max(1).mean()).all()


@settings(max_examples=60)
@given(drawn(KINDS) | WIDE, BITS, st.integers(1, 2), st.sampled_from([None, "ones"]))
def test_joint_is_at_least_ignore_eve(problem, bits, starts, init):
    options = {"phase_bits": bits, "starts": starts, "init": init}
    found = irs.solve(problem, "joint", **options)
    assert (found.rate >= irs.solve(problem, "ignore-eve", **options).rate - 1e-9).all()
    torch.testing.assert_close(found.rate_on(problem), found.rate)
    if bits:
        torch.testing.assert_close(found.theta ** (2**bits), torch.ones_like(found.theta))


def test_it_is_so_on_the_manuals_site_at_a_high_power():
    site = dataclasses.replace(irs.load_deployment(ROOT / "docs/examples/site.yaml"), power=40.0)
    problem = site.sample(32, seed=0)
    assert (irs.solve(problem, "joint").rate >= irs.solve(problem, "ignore-eve").rate).all()


@settings(max_examples=60)
@given(drawn(KINDS) | WIDE, BITS, st.booleans(), st.sampled_from([0, 3, 1000]))
def test_refining_a_joint_solution_never_ends_lower(problem, bits, noise, most):
    options = {"phase_bits": bits, "artificial_noise": noise}
    first = irs.solve(problem, "joint", **options)
    found = irs.solve(problem, "joint", init=first, max_iterations=most, **options)
    assert_no_lower(found, first)
    torch.testing.assert_close(found.rate_on(problem), found.rate)


def test_rounding_does_not_pass_for_a_rate_where_no_secrecy_is_possible():
    kind = SEVERAL_USERS["2 users, line of sight, 2 very loud Eves"]
    problem = dataclasses.replace(kind, elements=3).sample(12, seed=0)
    found = irs.solve(problem, artificial_noise=True)
    assert not found.rate.any()
    assert not found.jamming.any()


@given(drawn(ONE_USER), BITS, st.sampled_from(["quasi-newton", "alternating", "joint"]))
def test_refining_never_ends_lower_on_the_papers_model(problem, bits, method):
    first = irs.solve(problem, "quasi-newton", phase_bits=bits, starts=3)
    found = irs.solve(problem, method, init=first, phase_bits=bits)
    assert (found.rate >= first.rate * (1 - 1e-4) - 1e-9).all()


def test_refining_keeps_the_grid_in_torch_too():
    problem = ONE_USER["60 dB, M=4"].sample(24, seed=0)
    first = irs.solve(problem, "quasi-newton", phase_bits=1, starts=4)
    assert_no_lower(
        irs.solve(problem, "quasi-newton", init=first, phase_bits=1, backend="torch"), first
    )


def test_a_solution_for_more_power_is_scaled_down_before_it_counts():
    problem = SEVERAL_USERS["3 users"].sample(8, seed=0)
    loud = irs.solve(dataclasses.replace(problem, power=1.5))
    found = irs.solve(problem, init=loud, max_iterations=0)
    assert (found.precoder.abs().square().sum((1, 2)) < 1 + 1e-5).all()
    expected = irs.precoded_rate(problem, loud.precoder / 1.5**0.5, loud.theta)
    torch.testing.assert_close(found.rate, expected, atol=1e-3, rtol=0)


@given(drawn(SEVERAL_USERS, count=4), st.sampled_from(["joint", "no-irs"]))
def test_noise_and_further_starts_never_cost_rate(problem, method):
    plain = irs.solve(problem, method)
    assert (irs.solve(problem, method, starts=2).rate >= plain.rate).all()
    assert (irs.solve(problem, method, artificial_noise=True).rate >= plain.rate).all()


def test_a_sample_without_an_eve_is_solved_as_if_it_were_alone():
    problem = SEVERAL_USERS["4 users, Rician"].sample(6, seed=0)
    problem.h_ie[:3] = problem.h_ae[:3] = 0
    whole = irs.solve(problem, history=True)
    for part in (slice(3), slice(3, 6)):
        assert torch.equal(irs.solve(problem[part], history=True).history, whole.history[part])


def test_messages_mask_one_another_where_that_is_better_than_nulling():
    kind = dataclasses.replace(SEVERAL_USERS["2 users, 2 Eves, L=2"], near_far=0)
    problem, rng = kind.sample(6, seed=0, dtype=torch.complex128), np.random.default_rng(0)
    direct = problem.without_surface()

    def best_of(sample):
        def loss(x):
            precoder = x.view(complex).reshape(4, 2) / np.linalg.norm(x)
            return -plain_total(sample, plain_user_rates(sample, precoder, np.ones(2)))

        forcing = np.linalg.pinv(sample.h_ab.numpy())
        starts = forcing.ravel().view(float) / np.linalg.norm(forcing), rng.normal(size=16)
        return -min(scipy.optimize.minimize(loss, x, options={"maxiter": 150}).fun for x in starts)

    best = torch.tensor([best_of(each) for each in direct])
    for found in (irs.solve(problem, "no-irs"), irs.solve(direct, "joint")):
        assert (found.rate > best - 0.02).all()


@pytest.mark.parametrize("eve", [40, 70])
@pytest.mark.parametrize(
    "sizes", [{"eves": 2, "sight_out": 1, "elements": 16}, {"users": 3}, {"antennas": 1}]
)
def test_the_surface_nulls_very_loud_eves_for_several_users_as_it_does_for_one(sizes, eve):
    blocked = {"users": 2, "sight_in": 1, "direct": -np.inf, "eve": eve}
    problem = ChannelKind(**blocked | sizes).sample(32, seed=1)
    alone = (
        dataclasses.replace(problem, users=1, h_ib=reflected, h_ab=None)
        for reflected in problem.h_ib.split(1, -2)
    )
    best_alone = torch.stack([irs.solve(each, "joint").rate for each in alone]).amax(0)
    found = irs.solve(problem).rate
    assert found.mean() > 0.99 * best_alone.mean()
    assert (found > 0.88 * best_alone).all()


def test_the_surface_nulls_two_very_loud_eves_as_well_as_one_with_both_antennas():
    problem = ChannelKind(eves=2, eve=90, sight_in=1, direct=-np.inf).sample(32, seed=1)
    together = irs.solve(dataclasses.replace(problem, eves=1), "quasi-newton")
    assert (irs.solve(problem).rate > 0.95 * together.rate).all()


def test_a_further_start_passes_a_better_answer_without_eves_on_to_a_masking_run():
    problem = SEVERAL_USERS["3 users, line of sight, 50 dB"].sample(64, seed=2)
    found, best = (irs.solve(problem, starts=starts).rate for starts in (4, 16))
    assert (found > 0.98 * best).all()


@pytest.mark.parametrize("snr", [5, 20])
def test_through_a_keyhole_the_strongest_user_is_served_alone(snr):
    kind = ChannelKind(users=3, sight_in=1, direct=-np.inf, near_far=2, snr=snr)
    problem = dataclasses.replace(kind.sample(128, seed=0), h_ie=None, h_ae=None)
    aligned = (problem.h_ib.abs() * problem.h_ai.norm(dim=-1)[:, None]).sum(-1).amax(1)
    assert (irs.solve(problem).rate > 0.99 * (1 + aligned.square()).log2()).all()


def test_the_reference_case_of_masking(cases):
    found = irs.solve(irs.load_problem(cases / "two_users_two_eves.npz"))
    assert found.rate.item() > 11.6645


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("snr", [-40, -140])
def test_the_least_of_faint_users_is_the_closed_form(snr, backend):
    """With one antenna and no interference to speak of, the shares equalise the secrecy rates."""
    kind = ChannelKind(users=3, eves=2, antennas=1, fairness="min", snr=snr, eve=-30, near_far=10)
    problem = kind.sample(16, seed=0)
    margins = problem.h_ab[..., 0].abs().square() - problem.h_ae.abs().square().amax(1)
    expected = (margins.amin(1) > 0) / (1 / margins).sum(1) / np.log(2)
    found = irs.solve(problem, "no-irs", backend=backend)
    torch.testing.assert_close(found.rate, expected, rtol=0.005, atol=0)
    assert (found.status == irs.Status.CONVERGED).all()


@pytest.mark.parametrize("sizes", [{"users": 3, "fairness": "min"}, {"eves": 4, "eve": 3}])
def test_a_faint_problem_has_the_rate_and_the_gradient_of_a_scaled_one(sizes):
    problem = ChannelKind(elements=6, snr=-50, **sizes).sample(8, seed=0, dtype=torch.complex128)
    louder = irs.solve(dataclasses.replace(problem, power=10.0), starts=2).rate
    problem = with_gradients(problem)
    found = irs.solve(problem, starts=2, tol=1e-10).rate
    torch.testing.assert_close(found, louder / 10, rtol=0.01, atol=0)
    # A rate is in proportion to the square of all the links to the receivers.
    gradients = torch.autograd.grad(found.sum(), problem.tensors[1:5])
    euler = sum(
        (x.conj() * y).real.sum((1, 2))
        for x, y in zip(gradients, problem.tensors[1:5], strict=True)
    )
    torch.testing.assert_close(euler, 2 * found, rtol=0.01, atol=0)
    ways = [phasors(*x.shape) * x.abs().mean() for x in problem.detach().tensors[1:5]]

    def moved(step):
        links = (x + step * way for x, way in zip(problem.detach().tensors[1:5], ways, strict=True))
        changed = dict(zip(("h_ib", "h_ie", "h_ab", "h_ae"), links, strict=True))
        return irs.solve(
            dataclasses.replace(problem.detach(), **changed), starts=2, tol=1e-10
        ).rate.sum()

    slope = sum((x.conj() * way).real.sum() for x, way in zip(gradients, ways, strict=True))
    assert abs(slope - (moved(1e-3) - moved(-1e-3)) / 2e-3) < 0.02 * found.sum()


def test_the_bound_and_its_proof_are_as_tight_on_a_faint_problem():
    problem = ONE_USER["-40 dB"].sample(32, seed=0)
    for power in (1.0, 1e-8):
        faint = dataclasses.replace(problem, power=power)
        rate, bound = irs.solve(faint, "quasi-newton", starts=4).rate, irs.upper_bound(faint)
        assert (rate <= bound).all()
        assert bound.mean() < 1.02 * rate.mean()
        assert is_proven(rate, bound).any()
        assert not is_proven(irs.solve(faint, "random", seed=0).rate, bound).any()
    table = run("compare --count 8 --power -30dBW --methods random")
    assert table_of(table)["random"][-1] == "0%"


@pytest.mark.slow
def test_the_defaults_hold_on_every_kind_of_channel():
    figures = {x.name: x.value for x in structured_figures(irs.solve, 96, torch.device("cpu"))}
    for name in KINDS:
        method = "quasi-newton" if name in ONE_USER else "joint"
        assert figures[f"{name}: {method}"] > (98.5 if name == "8 users" else 99), name
        assert figures[f"{name}: {method}, the worst draw"] > 88, name
        assert figures.get(f"{name}: no-irs", 100) > 99, name


@pytest.mark.parametrize("name", SEVERAL_USERS)
def test_the_default_is_near_the_best_of_many_starts(name):
    problem = SEVERAL_USERS[name].sample(48, seed=3)
    found, best = irs.solve(problem).rate, irs.solve(problem, starts=4).rate
    assert found.mean() > (0.985 if name == "8 users" else 0.99) * best.mean()
    assert (found > 0.88 * best).all()
