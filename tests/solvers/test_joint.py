"""The joint method, against NumPy, water-filling, a general optimiser and reference values."""

import dataclasses
import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import default_collate

import irs_torch as irs
from irs_torch.solvers.methods.joint.streams import orthogonal_streams
from irs_torch.solvers.shared import chunking

from ..support import (
    awkward_problems,
    blocked,
    gaussian,
    phasors,
    plain_user_rates,
    several,
    spoiled,
    with_gradients,
)


def wide(antennas=3, bob=2, eves=2, each=1, **more):
    return several(antennas, 1, bob, eves, each, **more)


def plain_objective(*solution):
    return plain_user_rates(*solution)[0]


def assert_consistent(problem, found, tolerance=1e-5):
    power = found.precoder.abs().square().sum((1, 2))
    power += 0 if found.jamming is None else found.jamming.abs().square().sum((1, 2))
    assert (power <= problem.power * (1 + 1e-5)).all()
    assert (found.theta.abs() - 1).abs().max() < 1e-5
    for k, rate in enumerate(found.rate.tolist()):
        jamming = None if found.jamming is None else found.jamming[k]
        achieved = plain_objective(problem[k], found.precoder[k], found.theta[k], jamming)
        assert rate == pytest.approx(max(achieved, 0), abs=tolerance)


SMALL = st.integers(1, 3)


@pytest.mark.filterwarnings("ignore:secrecy_rate scores w alone")
@given(
    SMALL,
    SMALL,
    SMALL,
    SMALL,
    st.sampled_from(["worst", "mean"]),
    st.booleans(),
    st.integers(0, 999),
)
def test_the_rate_is_the_formula_and_so_is_every_solutions(
    antennas, bob, eves, each, leakage, noise, seed
):
    problem = wide(antennas, bob, eves, each, seed=seed, leakage=leakage)
    precoder, theta, jamming = (
        phasors(2, antennas, 2),
        phasors(2, 4),
        phasors(antennas, 3, seed=1) / 3 if noise else None,
    )
    rates = irs.precoded_rate(problem, precoder, theta, jamming)
    assert rates[1].item() == pytest.approx(
        max(plain_objective(problem[1], precoder[1], theta[1], jamming), 0)
    )
    one_beam = irs.secrecy_rate(problem, precoder[..., 0], theta)[0].item()
    assert one_beam == pytest.approx(
        max(plain_objective(problem[0], precoder[0, :, :1], theta[0]), 0)
    )

    found = irs.solve(problem, "joint", artificial_noise=noise, max_iterations=8, history=True)
    assert_consistent(problem, found, 1e-9)
    assert found.precoder.shape == (2, antennas, min(antennas, bob))
    assert (found.precoder.abs().square().sum(1).diff() <= 1e-12).all()
    assert torch.equal(found.w, found.precoder[..., 0])
    torch.testing.assert_close(found.covariance, found.precoder @ found.precoder.mH)
    assert torch.equal(found.history[:, -1], found.objective)


@pytest.mark.parametrize("power", [0.05, 50.0])
def test_with_no_eve_and_no_surface_it_is_water_filling(power):
    links = wide(4, bob=3, count=1)
    problem = irs.Problem(
        links.h_ai, links.h_ib, None, links.h_ab, None, power, 0.7, bob_antennas=3
    )
    gains = np.linalg.svd(links.h_ab[0].numpy(), compute_uv=False) ** 2 / 0.7
    level = scipy.optimize.brentq(lambda mu: np.maximum(mu - 1 / gains, 0).sum() - power, 0, 1e9)
    capacity = np.log2(np.maximum(level * gains, 1)).sum()
    for found in (
        irs.solve(problem, "no-irs", tol=1e-9),
        irs.solve(blocked(problem, "h_ai"), "joint", tol=1e-9),
    ):
        assert found.rate.item() == pytest.approx(capacity, abs=1e-5)


@pytest.mark.parametrize("eve_antennas", [1, 4])
def test_on_the_papers_model_it_ends_where_quasi_newton_does(eve_antennas):
    problem = irs.Scenario(eve_antennas=eve_antennas).sample(64, seed=0)
    best = irs.solve(problem, "quasi-newton").rate.mean()
    for noise in (False, True):
        assert abs(irs.solve(problem, "joint", artificial_noise=noise).rate.mean() - best) < 0.005


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_total_power_is_free_against_several_eves(backend):
    problem = wide(count=1, leakage="mean")
    found = irs.solve(problem, "joint", tol=1e-9)
    weak = dataclasses.replace(found, beams=found.precoder / 3)
    again = irs.solve(problem, "joint", init=weak, tol=1e-9, max_iterations=200, backend=backend)
    assert again.rate.item() == pytest.approx(found.rate.item(), abs=1e-4)


@pytest.mark.parametrize(("leakage", "noise"), [("worst", False), ("worst", True), ("mean", True)])
def test_no_nearby_design_is_better(leakage, noise):
    problem = wide(eves=4, count=1, leakage=leakage, power=20.0)
    found = irs.solve(problem, "joint", artificial_noise=noise, tol=1e-9)
    sent = torch.cat([found.precoder, *[found.jamming] * noise], -1)[0].numpy()

    def loss(x):
        moved = sent + x[4:].view(complex).reshape(sent.shape)
        moved *= min(1, math.sqrt(20) / np.linalg.norm(moved))
        theta = found.theta[0].numpy() * np.exp(1j * x[:4])
        return -plain_objective(problem[0], moved[:, :2], theta, moved[:, 2:] if noise else None)

    polished = scipy.optimize.minimize(loss, np.zeros(4 + 2 * sent.size), options={"maxiter": 5})
    assert found.rate.item() > max(0, -polished.fun - 0.003)


@pytest.mark.parametrize(
    ("problem", "noise", "tolerance"),
    [
        (wide(eves=1, each=2), False, 1e-4),
        (wide(leakage="mean"), True, 1e-4),
        (wide(eves=4), False, 5e-3),
        (blocked(wide(1, bob=1, leakage="mean"), "h_ib", "h_ab"), False, 1e-4),
    ],
)
def test_envelope_gradients_match_finite_differences(problem, noise, tolerance):
    def objective(tensors):
        options = {name: getattr(problem, name) for name in ("bob_antennas", "eves", "leakage")}
        return irs.solve(
            irs.Problem(*tensors, **options), "joint", artificial_noise=noise, tol=1e-13
        ).objective.sum()

    tensors = with_gradients(problem).tensors
    ways = [
        phasors(*each.shape, seed=k) if each.ndim else torch.tensor(0.5)
        for k, each in enumerate(tensors)
    ]
    gradients = torch.autograd.grad(objective(tensors), tensors)
    gradient = sum((g.conj() * way).real.sum() for g, way in zip(gradients, ways, strict=True))
    step = min(tolerance, 1e-3)
    ends = [
        objective([t.detach() + h * way for t, way in zip(tensors, ways, strict=True)])
        for h in (step, -step)
    ]
    assert gradient.item() == pytest.approx(
        (ends[0] - ends[1]).item() / (2 * step), rel=10 * tolerance, abs=tolerance
    )


def test_the_gradient_of_a_given_design():
    problem = wide()
    inputs = [
        each.requires_grad_() for each in (phasors(2, 3, 2), phasors(2, 4), phasors(3, 3) / 9)
    ]
    assert (irs.precoded_rate(problem, *inputs) > 0).any()
    assert torch.autograd.gradcheck(
        lambda *x: irs.precoded_rate(problem, *x), inputs, fast_mode=True
    )


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_awkward_problems(backend):
    for case, paper in awkward_problems(2, count=2).items():
        twice = {"h_ib": paper.h_ib.repeat(1, 2, 1), "h_ab": paper.h_ab.repeat(1, 2, 1)}
        problem = dataclasses.replace(paper, **twice, bob_antennas=2, eves=2)
        found = irs.solve(
            problem, "joint", artificial_noise=True, max_iterations=12, backend=backend
        )
        assert found.rate.isfinite().all(), case
        assert_consistent(problem, found, 1e-4)


@pytest.mark.parametrize("method", ["joint", "no-irs", "random", "ignore-eve"])
def test_samples_keep_to_themselves(method, monkeypatch):
    problem, options = wide(count=4), {"seed": 1, "tol": 1e-3, "max_iterations": 30}
    whole = irs.solve(spoiled(problem), method, **options)
    assert whole.status[1] == irs.Status.INVALID_INPUT
    assert irs.solve(problem[:0], method, **options).precoder.shape == (0, 3, 2)
    monkeypatch.setattr(chunking, "_CPU_BYTES", 1)
    torch.testing.assert_close(
        irs.solve(problem, method, **options).rate[[0, 2, 3]], whole.rate[[0, 2, 3]]
    )


@pytest.mark.parametrize("method", ["no-irs", "random"])
def test_the_baselines_keep_their_phases_and_gain_from_noise(method):
    problem = irs.Scenario(elements=4, eves=6, power=1e4).sample(4, seed=0)
    plain, noisy = (
        irs.solve(problem, method, seed=0, artificial_noise=noise) for noise in (False, True)
    )
    scored = problem.without_surface() if method == "no-irs" else problem
    assert_consistent(scored, noisy, 1e-4)
    torch.testing.assert_close(
        noisy.theta, irs.solve(irs.Scenario(elements=4).sample(4, 0), method, seed=0).theta
    )
    assert noisy.rate.mean() > plain.rate.mean() + 1


def test_discrete_phases_are_on_the_grid_and_beat_rounding():
    problem = irs.Scenario(elements=12, bob_antennas=2).sample(8, seed=0)
    found, free = irs.solve(problem, "joint", phase_bits=1), irs.solve(problem, "joint")
    assert_consistent(problem, found)
    assert found.theta.imag.abs().max() < 1e-6
    assert (found.rate >= irs.precoded_rate(problem, free.precoder, free.theta.real.sign())).all()


def test_ignoring_eve_is_bobs_best_scored_with_her():
    problem = irs.Scenario(eve_antennas=2).sample(16, seed=0)
    alone = irs.solve(dataclasses.replace(problem, h_ie=None, h_ae=None), "quasi-newton", starts=2)
    found = irs.solve(with_gradients(problem), "ignore-eve", starts=2)
    torch.testing.assert_close(
        found.rate, irs.secrecy_rate(problem, alone.w, alone.theta), atol=1e-3, rtol=0
    )
    with pytest.raises(RuntimeError, match="no gradient"):
        found.rate.sum().backward()


def test_gradual_rounding_beats_plain_rounding_with_its_own_best_design():
    problem = irs.Scenario(bob_antennas=2, eve_antennas=4, power=1e3).sample(12, seed=0)
    found, free = irs.solve(problem, "joint", phase_bits=1), irs.solve(problem, "joint")
    rounded = free.theta.real.sign() + 0j
    # The surface at those phases is one more direct link, for a method that leaves it alone.
    h_ab, h_ae = (
        direct + link * rounded[:, None] @ problem.h_ai
        for link, direct in ((problem.h_ib, problem.h_ab), (problem.h_ie, problem.h_ae))
    )
    plain = irs.solve(dataclasses.replace(problem, h_ab=h_ab, h_ae=h_ae), "no-irs").rate
    assert (found.rate - plain).min() > -0.01
    assert (found.rate - plain).mean() > 0.1


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 99))
def test_streams_are_the_singular_vectors(streams, rank, seed):
    left, right = (gaussian(9, 9, seed=seed + k).h_ai for k in range(2))
    precoder = left[..., :rank] @ right[:, :rank, :streams]
    found = orthogonal_streams(precoder)
    torch.testing.assert_close(found @ found.mH, precoder @ precoder.mH)
    expected = torch.from_numpy(np.linalg.svd(precoder.numpy(), compute_uv=False) ** 2)
    torch.testing.assert_close(found.mH @ found, expected.diag_embed() + 0j)


def test_scoring_one_stream_of_several_gets_a_warning_that_names_the_whole_score():
    problem = irs.Scenario(elements=4, bob_antennas=2, power=1e4).sample(3, seed=0)
    found, one = irs.solve(problem, "joint"), irs.solve(problem, "joint", streams=1)
    with pytest.warns(UserWarning, match=r"scores w alone.*solution\.rate_on\(problem\)"):
        assert (irs.secrecy_rate(problem, found.w, found.theta) < found.rate - 1).all()
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(found.rate_on(problem), found.rate)
        torch.testing.assert_close(irs.secrecy_rate(problem, one.w, one.theta), one.rate)


def test_each_eves_error_follows_her_own_links_and_no_draw_repeats_the_estimates():
    truth = wide(eves=2, count=3000, leakage="mean")
    truth.h_ie[:, 1] *= 30
    estimate = irs.estimate_channels(truth, 0.1, seed=5)
    error = estimate.h_ie - truth.h_ie
    drawn = irs.uncertain_eve(truth, 0.1, draws=1, seed=5).h_ie - truth.h_ie
    for each in (error, drawn):
        shares = each.abs().square().sum((0, 2)) / truth.h_ie.abs().square().sum((0, 2))
        assert shares.tolist() == pytest.approx([0.1, 0.1], rel=0.06)
    assert torch.vdot(error.flatten(), drawn.flatten()).abs() < 0.05 * error.norm() * drawn.norm()


def test_an_uncertain_eve_is_draws_around_the_estimate():
    estimate = gaussian(eve_antennas=2)
    drawn = irs.uncertain_eve(estimate, 0.1, draws=2000, seed=0)
    assert (drawn.eves, drawn.eve_antennas, drawn.leakage) == (2000, 2, "mean")
    for name in ("h_ie", "h_ae"):
        link = getattr(estimate, name)
        errors = getattr(drawn, name).unflatten(1, (-1, 2)) - link[:, None]
        assert (
            errors.abs().square().mean((1, 2, 3)) / link.abs().square().mean((1, 2))
        ).tolist() == pytest.approx([0.1, 0.1], rel=0.05)
    assert torch.equal(irs.uncertain_eve(estimate[1:], 0.1, 2000, 0, first=1).h_ie, drawn.h_ie[1:])
    for kept in (
        drawn[0],
        drawn.to(torch.complex64),
        default_collate([drawn[0]]),
        drawn.without_surface(),
    ):
        assert (kept.eves, kept.leakage) == (2000, "mean")


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda p: dataclasses.replace(p, eves=3), "2 rows, which do not divide into eves=3"),
        (lambda p: dataclasses.replace(p, bob_antennas=1), "set bob_antennas"),
        (lambda p: dataclasses.replace(p, leakage="best"), "leakage must be"),
        (lambda p: irs.solve(p, "joint", streams=3), "streams is 3"),
        (lambda p: irs.solve(p, "ignore-eve", backend="triton"), "backend for method"),
        (
            lambda p: irs.solve(gaussian(), "alternating", artificial_noise=True),
            "artificial_noise has no effect",
        ),
        (lambda p: irs.precoded_rate(p, phasors(2, 3), phasors(4)), r"w\[\.\.\., None\]"),
        (lambda p: irs.uncertain_eve(p, 0.1), "leakage='mean'"),
        *(
            (work, "use solve with method 'joint'")
            for work in (
                irs.upper_bound,
                irs.UnrolledSolver(1),
                irs.WarmStartNet(1, 1),
                lambda p: irs.solve(p, "classical"),
                lambda p: irs.BeamformerLayer()(p, phasors(4)),
            )
        ),
    ],
)
def test_bad_input_is_named(work, message):
    with pytest.raises(ValueError, match=message):
        work(wide())


@pytest.mark.parametrize(
    ("name", "bob", "best"),
    [
        ("n8_b2_e2_l16", 2, 3.6511),
        ("n4_b2_e2_l50", 2, 7.8198),
        ("n4_b4_e4_l32", 4, 6.8104),
        ("n4_b1_e2_l32", 1, 6.3397),
    ],
)
def test_reference_values_for_several_streams(name, bob, best, data):
    rate = irs.solve(
        irs.load_problem(data / f"kim_{name}.npz", bob_antennas=bob), "joint", starts=4
    ).rate
    assert rate.min() > 0
    assert rate.mean().item() == pytest.approx(best, abs=0.01)


def test_reference_values_for_several_and_uncertain_eves(data):
    for power, plain, noisy in (("35dBW", 5.758, 9.920), ("15dBW", 3.746, 3.813)):
        problem = irs.load_problem(data / "eight_eves.npz", eves=8, power=power)
        found = [
            irs.solve(problem, "joint", artificial_noise=n).rate.mean().item()
            for n in (False, True)
        ]
        assert found == pytest.approx([plain, noisy], abs=0.03)
    estimate = irs.load_problem(data / "uncertain_eve.npz")
    solution = irs.solve(irs.uncertain_eve(estimate, 0.1, seed=0), "joint", artificial_noise=True)
    fresh = irs.uncertain_eve(estimate, 0.1, 1024, seed=1)
    assert (
        irs.precoded_rate(fresh, solution.precoder, solution.theta, solution.jamming).mean() > 10.05
    )


def test_on_the_papers_model_it_keeps_up_with_one_bit_a_phase_and_at_high_power():
    for power, options, allowed in (
        (10**1.5, {"phase_bits": 1}, 0.02),
        (10**7.5, {"tol": 1e-9, "max_iterations": 5000}, 0.002),
    ):
        problem = irs.Scenario(eve_antennas=2, power=power).sample(64, seed=0)
        best, found = (irs.solve(problem, x, **options) for x in ("quasi-newton", "joint"))
        assert (best.rate - found.rate).mean() < allowed


def test_further_starts_come_from_each_of_bobs_antennas():
    problem = irs.Scenario(bob_antennas=2, eve_antennas=4, power=1e3).sample(128, seed=0)
    swapped = dataclasses.replace(problem, h_ib=problem.h_ib.flip(1), h_ab=problem.h_ab.flip(1))
    # The last bit of a start can decide between two optima, so the starts themselves are compared.
    aligned = irs.solve(swapped, "joint", max_iterations=0).theta
    first, second, both = (
        irs.solve(problem, "joint", max_iterations=0, streams=1, **options).objective
        for options in ({}, {"init": aligned}, {"starts": 2})
    )
    assert (second > first + 0.1).any()
    torch.testing.assert_close(both, first.maximum(second), atol=1e-4, rtol=0)
    gains = irs.solve(problem, "joint", starts=2).rate - irs.solve(problem, "joint").rate
    assert gains.min() >= 0
    assert gains.max() > 0.02
