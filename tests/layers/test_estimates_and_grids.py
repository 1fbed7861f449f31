"""`truth` and `phase_bits`, against NumPy, `rate_on` and finite differences."""

import dataclasses
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import irs_torch as irs

from ..own_layers import Gives
from ..support import gaussian, phasors, spoiled, stepped
from .test_stack import BACKENDS, EITHER, mixed, ours, signed_rate


def unsilenced(layers, problem, **options):
    """The iterate that the layers end at."""
    watcher = Gives(lambda _, current: current)
    irs.UnrolledSolver([*layers, watcher], **options)(problem)
    return watcher.calls[0][1]


@EITHER
@BACKENDS
def test_every_score_is_on_the_truth_and_the_design_is_the_estimates(problem, backend):
    estimate, model = irs.estimate_channels(problem, 0.5, seed=0), mixed(problem, backend=backend)
    found, blind = model(estimate, history=True, truth=problem), model(estimate)
    for name in ("theta", "precoder", "jamming"):
        torch.testing.assert_close(getattr(found, name), getattr(blind, name))
    torch.testing.assert_close(found.rate, blind.rate_on(problem))
    for depth in range(model.layers + 1):
        theta, precoder, jamming, _ = unsilenced(model.stack[:depth], estimate)
        expected = signed_rate(problem, precoder, theta, jamming)
        torch.testing.assert_close(found.history[:, depth], expected)
    torch.testing.assert_close(found.objective, expected)
    if problem.users > 1:
        each = irs.user_rates(problem, blind.precoder, blind.theta, blind.jamming)
        torch.testing.assert_close(found.user_rates, each)


@BACKENDS
def test_every_sample_has_a_gradient_and_it_matches_finite_differences(backend):
    truth = irs.Scenario(eve_antennas=4, bob_x=70).sample(48, seed=0, dtype=torch.complex128)
    estimate, model = irs.estimate_channels(truth, 0.1, seed=0), stepped(3, backend)
    angles, direction = phasors(48, 32).angle().requires_grad_(), phasors(48, 32, seed=1).real

    def run(angles):
        return model(estimate, torch.exp(1j * angles), truth=truth)

    found = run(angles)
    silent, lost = ~found.w.any(1), found.w.any(1) & (found.objective < 0)
    assert (silent.any(), lost.any(), found.rate[silent | lost].any()) == (True, True, False)
    torch.testing.assert_close(found.rate, found.rate_on(truth))
    (gradient,) = torch.autograd.grad(found.objective.sum(), angles)
    assert gradient.norm(dim=1).min() > 1e-5
    ends = [run(angles + shift * direction).objective for shift in (1e-5, -1e-5)]
    expected = (ends[0] - ends[1]) / 2e-5
    torch.testing.assert_close((gradient * direction).sum(1), expected, atol=1e-7, rtol=1e-4)


def test_a_silent_alice_gets_no_rate_though_the_truth_would_give_one():
    truth = dataclasses.replace(gaussian(1, 5, 3), noise_eve=1e3)
    found = irs.UnrolledSolver(1)(dataclasses.replace(truth, noise_eve=1e-3), truth=truth)
    assert (found.rate.tolist(), (found.objective > 0).all()) == ([0, 0], True)


@EITHER
@pytest.mark.parametrize("bad", ["estimate", "truth"])
def test_a_bad_sample_in_either_spoils_nothing(problem, bad):
    given = {"estimate": irs.estimate_channels(problem, 0.1, seed=0), "truth": problem}
    model = stepped(2, "auto")
    expected = model(given["estimate"], truth=problem).objective[[0, 2]]
    given[bad] = spoiled(given[bad])
    found = model(given["estimate"], history=True, truth=given["truth"])
    assert found.status.tolist() == [1, 2, 1]
    assert all(each[1].isnan().all() for each in (found.rate, found.objective, found.history))
    gradients = (
        torch.autograd.grad(each.nansum(), model.log_stride) for each in (found.objective, expected)
    )
    torch.testing.assert_close(*gradients)


def test_the_truth_may_have_other_eves_and_a_wider_batch():
    truth = gaussian(eve_antennas=2, count=3)
    estimate = irs.uncertain_eve(truth, 0.1, draws=2, seed=0)
    wide = dataclasses.replace(truth, noise_eve=torch.tensor([[1.0], [5.0]]))
    found = irs.UnrolledSolver(2)(estimate, truth=wide)
    torch.testing.assert_close(found.rate, irs.UnrolledSolver(2)(estimate).rate_on(wide))


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (gaussian(elements=4), "truth has elements=4 and the problem elements=5"),
        (gaussian(count=3), r"batch shape \(3,\) and the problem \(2,\)"),
        (gaussian().to(torch.complex64), "truth has dtype"),
        (gaussian().h_ai, "truth must be an irs_torch.Problem"),
    ],
)
def test_a_truth_that_does_not_fit_is_named(truth, message):
    with pytest.raises((TypeError, ValueError), match=message):
        irs.UnrolledSolver(1)(gaussian(), truth=truth)


def nearest(theta, bits):
    grid = torch.exp(1j * math.tau * torch.arange(2**bits).double() / 2**bits)
    return grid[(theta[..., None] - grid).abs().argmin(-1)]


@BACKENDS
@given(bits=st.integers(1, 4), depth=st.integers(0, 3), seed=st.integers(0, 99))
def test_the_last_phases_are_rounded_and_get_their_own_beam(backend, bits, depth, seed):
    problem = gaussian(eve_antennas=2, seed=seed)
    smooth = irs.UnrolledSolver(depth, "spectral")(problem, history=True)
    model = irs.UnrolledSolver(depth, "spectral", backend=backend, phase_bits=bits)
    found = model(problem, history=True)
    torch.testing.assert_close(found.theta, nearest(smooth.theta, bits), atol=1e-15, rtol=0)
    expected = irs.solve(problem, "classical", init=found.theta, max_iterations=0).objective
    torch.testing.assert_close(found.objective, expected)
    expected = torch.cat([smooth.history[:, :-1], expected[:, None]], 1)
    torch.testing.assert_close(found.history, expected)


@BACKENDS
def test_the_gradient_layer_forms_its_beams_again_and_a_researchers_are_kept(backend):
    problem = irs.Scenario(users=3, power=300.0).sample(4, seed=0, dtype=torch.complex128)[:]
    layers, last = ours(problem, 3), unsilenced([], problem)
    for layer in layers:
        last = layer(problem, last)
    found = irs.UnrolledSolver(layers, backend=backend, phase_bits=2)(problem)
    log_weights, log_shares = last.memory.ascent.variables.split([4, 3], 1)
    theta = nearest(last.theta, 2)
    expected = irs.PrecoderLayer()(problem, theta, log_weights.exp(), log_shares.exp())
    torch.testing.assert_close((found.theta, found.precoder), (theta, expected))
    own = Gives(lambda _, current: (current.theta, current.precoder))
    found = irs.UnrolledSolver([*layers, own], backend=backend, phase_bits=2)(problem)
    torch.testing.assert_close(found.objective, signed_rate(problem, last.precoder, theta))


@BACKENDS
def test_each_angles_gradient_passes_straight_through_the_rounding(backend):
    problem, angles = gaussian(), phasors(2, 5).angle().requires_grad_()
    rounded = nearest(phasors(2, 5), 1).angle().requires_grad_()
    found = irs.UnrolledSolver(0, backend=backend, phase_bits=1)(problem, torch.exp(1j * angles))
    expected = irs.BeamformerLayer()(problem, torch.exp(1j * rounded))
    torch.testing.assert_close(
        torch.autograd.grad(found.objective.sum(), angles),
        torch.autograd.grad(expected.objective.sum(), rounded),
    )
