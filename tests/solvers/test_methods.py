import itertools
import math

import pytest
import torch
from hypothesis import given

import irs_torch as irs

from ..support import AWKWARD, awkward_problems, gaussian, plain_objective, problems


def best_objective(problem, theta):
    return irs.BeamformerLayer()(problem, theta).objective


@given(problems())
def test_quasi_newton_takes_the_same_rising_steps_on_both_backends(problem):
    layers, kernel = (
        irs.solve(problem, "quasi-newton", backend=backend, max_iterations=8, history=True).history
        for backend in ("torch", "numba")
    )
    torch.testing.assert_close(layers, kernel, atol=1e-5, rtol=0)
    assert layers.diff().min() > -1e-10


@pytest.mark.parametrize("method", ["quasi-newton", "element-wise", "alternating"])
@pytest.mark.parametrize("eve_antennas", [1, 4])
def test_converged_phases_are_stationary(method, eve_antennas):
    problem = irs.Scenario(elements=6, eve_antennas=eve_antennas).sample(8, 0, torch.complex128)
    found = irs.solve(problem, method, tol=1e-12)
    angles = found.theta.angle().requires_grad_()
    best_objective(problem, torch.exp(1j * angles)).sum().backward()
    assert angles.grad.abs().max() < 1e-4


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_rejected_step_is_not_convergence(backend):
    problem = irs.Scenario(eve_antennas=4, power=10**4.5).sample(16, 0, torch.complex128)
    found = irs.solve(problem, "quasi-newton", backend=backend, history=True, max_iterations=60)
    gains = found.history.diff()
    assert ((gains[:, :-1] == 0) & (gains[:, 1:] > 1e-3)).any()


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("eve_antennas", [1, 4])
@pytest.mark.parametrize("case", AWKWARD)
def test_quasi_newton_on_awkward_problems(backend, eve_antennas, case):
    problem = awkward_problems(eve_antennas)[case]
    found = irs.solve(problem, "quasi-newton", backend=backend, history=True, max_iterations=25)
    assert found.history.diff().min() > -1e-4
    achieved = plain_objective(problem, found.w, found.theta).clamp_min(0)
    torch.testing.assert_close(found.rate.double(), achieved, atol=1e-5, rtol=0)


def test_more_starts_never_lose_and_sometimes_win():
    problem = irs.Scenario(eve_antennas=4).sample(200, seed=0)
    rates = torch.stack([irs.solve(problem, "quasi-newton", starts=k).rate for k in (1, 2, 6)])
    assert rates.diff(dim=0).min() >= 0
    assert (rates[2] - rates[0]).max() > 0.02


def test_an_element_wise_sweep_ends_on_the_best_last_phase():
    problem = gaussian(eve_antennas=2, count=1)
    w = irs.solve(problem, max_iterations=0).w
    theta = irs.solve(problem, "element-wise", max_iterations=1).theta
    tried = theta.repeat(720, 1)
    tried[:, -1] *= torch.exp(1j * torch.arange(720) * math.tau / 720)
    assert irs.secrecy_rate(problem, w, tried).argmax() == 0


def test_grid_search_is_the_best_of_every_candidate():
    problem = gaussian(elements=3, eve_antennas=2)
    points = [1, 1j, -1, -1j]
    candidates = torch.tensor(list(itertools.product(points, repeat=3)), dtype=torch.complex128)
    expected = best_objective(problem, candidates[:, None]).amax(0)
    torch.testing.assert_close(irs.solve(problem, "grid", grid_points=4).objective, expected)


def test_random_phases_are_uniform_independent_and_seeded():
    problem = irs.Scenario().sample(2000, seed=0)
    theta, again, other = (irs.solve(problem, "random", seed=seed).theta for seed in (1, 1, 2))
    assert torch.equal(theta, again)
    pairs = (other, theta.roll(1, 0), theta.roll(1, 1), theta.conj(), torch.ones(()))
    assert max((theta * each.conj()).mean(0).abs().max() for each in pairs) < 0.08


@pytest.mark.parametrize("bits", [1, 2, 5])
def test_quantised_phases_are_on_the_grid_and_beat_rounding(bits):
    problem, step = irs.Scenario().sample(256, seed=0), math.tau / 2**bits
    found = irs.solve(problem, phase_bits=bits)
    steps = found.theta.angle() / step
    assert (steps - steps.round()).abs().max() < 1e-4
    rounded = torch.exp(1j * step * (irs.solve(problem).theta.angle() / step).round())
    gain = found.objective - best_objective(problem, rounded)
    assert gain.min() > -1e-5
    assert gain.mean() > {1: 0.08, 2: 0.025, 5: 0}[bits]
