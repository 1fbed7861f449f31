"""Plateaus and saddles: against SciPy from random phases, and against the classical loop."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch

import irs_torch as irs
from irs_torch.benchmarks.channel_kinds import ONE_USER, ChannelKind
from irs_torch.kernels import runners
from irs_torch.layers.channels import scale
from irs_torch.model.outcome import Spectral
from irs_torch.solvers.methods import stalls
from irs_torch.solvers.methods.quasi_newton import QuasiNewton
from irs_torch.solvers.shared.options import Options

from ..support import on_triton, phasors, plain_objective, spoiled

PLATEAUS = ["line of sight, loud Eve", "keyhole, M=2"]
SADDLES = ["real", "real, M=4"]
CONVERGED, EXHAUSTED = irs.Status.CONVERGED, irs.Status.MAX_ITERATIONS


def small(kind, count=8, elements=12, dtype=torch.complex64, **changes):
    kind = dataclasses.replace(ONE_USER[kind], elements=elements, **changes)
    return kind.sample(count, seed=1, dtype=dtype)


def by_scipy(problem):
    """BFGS on the angles and on a beam that begins at the surface, from random phases."""
    rates, rng = [], np.random.default_rng(0)
    for sample in problem.to(torch.complex128):
        h_ai, h_ib, h_ie, h_ab, h_ae = (each.numpy() for each in sample.tensors[:5])
        span = np.linalg.svd(h_ai)[2][: np.linalg.matrix_rank(h_ai, rtol=1e-4)].conj().T

        def loss(angles, links=(h_ai, h_ib, h_ie, h_ab, h_ae), span=span):
            turned = np.exp(1j * angles)[:, None] * links[0]
            bob, eve = ((links[k] @ turned + links[k + 2]) @ span for k in (1, 2))
            pair = (np.eye(span.shape[1]) + each.conj().T @ each for each in (bob, eve))
            return -np.log2(scipy.linalg.eigvalsh(*pair)[-1])

        rates.append(-scipy.optimize.minimize(loss, rng.uniform(-3, 3, len(h_ai))).fun)
    return torch.tensor(rates)


@pytest.fixture(scope="module", params=PLATEAUS + SADDLES)
def case(request):
    problem = small(request.param)
    return problem, by_scipy(problem)


@pytest.mark.parametrize("init", ["ones", "spectral", "learned"])
@pytest.mark.parametrize(
    ("method", "backend"),
    [
        *((x, y) for x in ("quasi-newton", "alternating", "joint") for y in ("numba", "torch")),
        ("element-wise", "torch"),
    ],
)
def test_no_run_converges_far_below_what_scipy_finds(case, method, backend, init):
    problem, best = case
    found = irs.solve(problem, method, backend=backend, init=init, max_iterations=300)
    assert ((found.rate > 0.75 * best) | (found.status == EXHAUSTED)).all()
    assert (
        found.rate.mean()
        > (0.7 if method in ("alternating", "element-wise") else 0.98) * best.mean()
    )
    achieved = plain_objective(problem, found.w, found.theta).clamp_min(0)
    torch.testing.assert_close(achieved.float(), found.rate, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["line of sight, loud Eve", "real"])
def test_triton_goes_on_too(kind):
    pytest.importorskip("triton")
    problem = small(kind, count=3, elements=6)
    expected = irs.solve(problem, "quasi-newton", starts=8).rate
    assert (on_triton(problem, "quasi-newton", init="ones").rate > 0.97 * expected).all()


@pytest.mark.parametrize("kind", PLATEAUS + SADDLES)
def test_quasi_newton_holds_at_ten_times_the_size(kind):
    problem = small(kind, count=16, elements=320, antennas=8)
    best = irs.solve(problem, "quasi-newton", starts=8, tol=1e-6).rate
    assert (irs.solve(problem, "quasi-newton").rate > 0.97 * best).all()


def test_real_links_are_known_under_any_phase_of_each_antenna_and_element():
    problem = small("real, M=4", dtype=torch.complex128)
    element, antenna = (torch.exp(1j * torch.arange(size).double()) for size in (12, 4))
    disguised = dataclasses.replace(
        problem,
        h_ai=problem.h_ai * element[:, None] * antenna,
        h_ab=problem.h_ab * antenna * 1j,
        h_ae=problem.h_ae * antenna,
        h_ib=problem.h_ib * 1j,
    )
    expected = irs.solve(problem, "quasi-newton", starts=8).rate
    for backend in ("numba", "torch"):
        assert (irs.solve(disguised, "quasi-newton", backend=backend).rate > 0.97 * expected).all()


def test_positive_links_are_a_saddle_only_if_an_eve_listens():
    links = [each.abs() for each in small("real", antennas=1).tensors[:5]]
    heard = irs.Problem(*links, 1.0, 1.0)[:]
    unheard = dataclasses.replace(heard, h_ie=None, h_ae=None)[:]
    for run in (runners.quasi_newton_on_numba, stalls.screened(QuasiNewton.run)):
        assert run(heard, Spectral(), Options()).suspects.tolist() == list(range(8))
    assert runners.quasi_newton_on_numba(unheard, Spectral(), Options()).suspects is None
    assert not stalls.has_real_paths(scale(unheard), torch.ones(8, 12) + 0j).any()
    assert (irs.solve(heard, "quasi-newton").rate > 0.95 * by_scipy(heard)).all()


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_sample_that_did_not_stall_keeps_its_bits_among_those_that_did(backend):
    plain, stalled = small("Rayleigh"), [small(kind) for kind in ("real", PLATEAUS[0])]
    parts = zip(*(each[:].tensors for each in (plain, *stalled)), strict=True)
    mixed = spoiled(irs.Problem(*map(torch.cat, parts)), sample=9)
    bare = runners.quasi_newton_on_numba if backend == "numba" else stalls.screened(QuasiNewton.run)
    before = bare(mixed, Spectral(), Options(history=True)).solution
    found = irs.solve(mixed, "quasi-newton", backend=backend, history=True)
    for name in ("theta", "w", "rate", "iterations", "status", "history"):
        assert torch.equal(getattr(found, name)[:8], getattr(before, name)[:8]), name
    assert found.status[9] == irs.Status.INVALID_INPUT
    assert found.rate[8:].nansum() > before.rate[8:].nansum() + 1


@pytest.mark.parametrize("scenario", [irs.Scenario(), irs.Scenario(rician_factor=10)])
def test_the_screens_clear_ordinary_channels(scenario):
    problem = scenario.sample(512, seed=0)[:]
    for run in (runners.quasi_newton_on_numba, stalls.screened(QuasiNewton.run)):
        suspects = run(problem, Spectral(), Options()).suspects
        assert suspects is None or len(suspects) < (200 if scenario.rician_factor else 2)


@pytest.mark.parametrize("most", [2, 6, 25, 60])
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_history_is_the_classical_loops_until_it_stalls_and_keeps_to_the_limit(backend, most):
    problem, options = (
        small("real", dtype=torch.complex128),
        {"max_iterations": most, "history": True},
    )
    letter, found = (
        irs.solve(problem, "classical", **options),
        irs.solve(problem, backend=backend, **options),
    )
    assert (letter.theta.imag.abs() < 1e-6).all()
    early = torch.arange(most + 1) <= letter.iterations[:, None]
    torch.testing.assert_close(found.history[early], letter.history[early], atol=1e-6, rtol=0)
    assert (found.history.diff() > -1e-9).all()
    assert torch.equal(found.history.gather(1, found.iterations[:, None])[:, 0], found.objective)
    assert (found.iterations[found.status == EXHAUSTED] == most).all()
    assert (found.iterations <= most).all()
    gained = found.objective > letter.objective + 1e-6
    assert (found.iterations[gained] > letter.iterations[gained]).all()
    assert gained.any() or most < 25
    assert most > 6 or not (found.status == CONVERGED).any()


def test_a_lone_channel_and_a_batch_of_two_axes_go_on_as_a_flat_one_does():
    problem = small(PLATEAUS[0])
    flat = irs.solve(problem)
    assert (irs.solve(problem, "classical", max_iterations=30).rate < 1e-6).any()
    torch.testing.assert_close(
        torch.stack([irs.solve(each).rate for each in problem]), flat.rate, atol=5e-3, rtol=0
    )
    wide = dataclasses.replace(problem, power=torch.ones(2, 1))
    torch.testing.assert_close(irs.solve(wide).rate, flat.rate.expand(2, -1), atol=5e-3, rtol=0)


def test_the_gradient_is_that_of_the_point_that_it_went_on_to():
    problem = small(PLATEAUS[0], dtype=torch.complex128)
    power = torch.ones(8, dtype=torch.float64, requires_grad=True)

    def rate(watts):
        return irs.solve(dataclasses.replace(problem, power=watts), "quasi-newton", tol=1e-9).rate

    rate(power).sum().backward()
    slope = (rate(power.detach() + 0.01) - rate(power.detach() - 0.01)) / 0.02
    torch.testing.assert_close(power.grad, slope, atol=0.03, rtol=0)


@pytest.mark.parametrize("as_angles", [False, True])
def test_maximise_leaves_real_phases_on_real_links(as_angles):
    problem = small("real, M=4", count=4)

    def secrecy(problem, theta, w):
        return irs.secrecy_rate(
            problem, w, torch.exp(1j * theta) if as_angles else theta, signed=True
        )

    theta = torch.zeros(4, 12) if as_angles else irs.Phasors(torch.ones(4, 12))
    variables = {"theta": theta, "w": irs.PowerLimited(torch.ones(4, 4), 1.0)}
    found = irs.maximise(secrecy, variables, problem, max_iterations=400, history=True)
    theta = torch.exp(1j * found.variables["theta"]) if as_angles else found.variables["theta"]
    nearby = irs.solve(problem, "quasi-newton", init=theta * phasors(4, 12) ** 0.02)
    assert (found.objective > nearby.rate - 0.01).all()
    assert (theta.imag.abs().amax(1) > 0.1).all()
    assert torch.equal(found.history[:, -1], found.objective)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_maximise_leaves_a_saddle_by_a_step_in_the_variables_own_units(unit):
    def ridges(_, x):  # flat far from the saddle, and best at 1/e
        along, across = (x / unit - 1).square().unbind(1)
        return across * (-across).exp() - along

    start = unit * torch.tensor([[0.5, 1.0]], dtype=torch.float64)
    found = irs.maximise(ridges, {"x": start})
    assert found.objective.item() == pytest.approx(np.exp(-1), abs=1e-3)


def test_maximise_finds_the_feasible_points_that_are_not_real():
    links = torch.tensor([[1.0, 1.0, 1.0], [1.0, 2.0, 2.0], [1.0, 1.0, 2.0]])

    def silence(links, theta):  # only the last has a real null
        return 1e-3 - (links * theta).sum(1).abs().square()

    def first(_, theta):
        return theta[:, 0].real

    start = irs.Phasors(torch.tensor([1.0, 1.0, -1.0]).expand(3, -1))
    found = irs.maximise(first, {"theta": start}, links, constraints=silence)
    assert (found.status == CONVERGED).all()
    assert (silence(links, found.variables["theta"]) > -1e-6).all()
    assert found.variables["theta"][2].imag.abs().max() < 1e-3


def test_the_kinds_of_channel_are_what_they_say():
    kind = ChannelKind(users=2, eves=3, eve_antennas=2, near_far=0, snr=30, direct=-10, eve=10)
    problem = kind.sample(500, seed=0)
    levels = [10 * each.abs().square().mean().log10().item() for each in problem.tensors[:5]]
    assert levels == pytest.approx([-20 * np.log10(32), 30, 40, 20, 30], abs=0.3)
    assert torch.equal(kind.sample(500, seed=0).h_ae, problem.h_ae)
    sight = ONE_USER["line of sight"].sample(5, seed=0)
    assert (torch.linalg.matrix_rank(sight.h_ai, rtol=1e-4) == 1).all()
    assert not sight.h_ab.any()
    assert not ONE_USER["real"].sample(5, seed=0).h_ie.imag.any()
