"""One suite for the layers, both fused kernels and the classical loop."""

import importlib.util

import pytest
import torch
from hypothesis import given

import irs_torch as irs

from ..support import (
    AWKWARD,
    SLOW,
    awkward_problems,
    gaussian,
    on_triton,
    phasors,
    plain_objective,
    problems,
    spoiled,
)

NEEDS_TRITON = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
BACKENDS = ["torch", "numba", pytest.param("triton", marks=NEEDS_TRITON)]


def solve(problem, backend, **options):
    if backend == "classical":
        return irs.solve(problem, "classical", **options)
    if backend == "triton":
        return on_triton(problem, **options)
    return irs.solve(problem, backend=backend, **options)


def follows_the_classical_loop(problem, backend, steps, tolerance, **options):
    options |= {"max_iterations": steps, "tol": 0, "history": True}
    found = solve(problem, backend, **options)
    expected = solve(problem.to(torch.complex128), "classical", **options).history
    torch.testing.assert_close(found.history.double(), expected, atol=tolerance, rtol=0)
    assert found.history.diff().min() > -tolerance / 30
    return found


@pytest.mark.parametrize("backend", ["torch", "numba"])
@given(problem=problems())
def test_trajectory_in_double_precision(backend, problem):
    follows_the_classical_loop(problem, backend, 6, 1e-6)


ODD_SIZES = [(3, 37, 2), (4, 260, 1), (16, 20, 8)]


@pytest.mark.parametrize(
    ("backend", "sizes"),
    [
        *((b, sizes) for b in BACKENDS[:2] for sizes in [(4, 32, 1), (4, 2, 4), *ODD_SIZES]),
        *(pytest.param("triton", sizes, marks=NEEDS_TRITON) for sizes in [(4, 37, 1), (4, 2, 4)]),
        *(SLOW("triton", sizes) for sizes in ODD_SIZES),
    ],
)
def test_trajectory_in_single_precision(backend, sizes):
    problem = gaussian(*sizes, count=1, power=0.1).to(torch.complex64)
    follows_the_classical_loop(problem, backend, 2 if backend == "triton" else 3, 1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("eve_antennas", [1, 4])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_problems(backend, eve_antennas, case):
    problem = awkward_problems(eve_antennas)[case]
    found = follows_the_classical_loop(problem, backend, 1 if backend == "triton" else 4, 1e-3)
    achieved = plain_objective(problem, found.w, found.theta).clamp_min(0)
    torch.testing.assert_close(found.rate.double(), achieved, atol=1e-5, rtol=0)
    assert (found.theta.abs() - 1).abs().max() < 1e-6
    power = found.w.abs().square().sum(-1)
    torch.testing.assert_close(power, problem.power * (found.rate > 0))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("init", ["spectral", "random", "learned", phasors(2, 5)])
def test_starts(backend, init):
    follows_the_classical_loop(gaussian(4).to(torch.complex64), backend, 1, 1e-3, init=init, seed=1)


@pytest.mark.parametrize("backend", [*BACKENDS, "classical"])
def test_each_sample_stops_by_the_rule(backend):
    problem = irs.Scenario(elements=4).sample(4, seed=2)
    found = solve(problem, backend, tol=0.02, max_iterations=9, history=True)
    assert found.history.shape == (4, 10)
    assert len(set(found.iterations.tolist())) > 1
    for history, made, status in zip(found.history, found.iterations, found.status, strict=True):
        small = history.diff() <= 0.02 * history[1:].abs().clamp_max(1)
        assert not small[: made - 1].any()
        assert small[made - 1] == (status == irs.Status.CONVERGED)
        assert (history[made:] == history[-1]).all()
    assert torch.equal(found.history[:, -1], found.objective)


@pytest.mark.parametrize("backend", [*BACKENDS, "classical"])
@pytest.mark.parametrize(("name", "value"), [("h_ai", torch.nan), ("h_ab", torch.inf)])
def test_a_bad_sample_leaves_its_neighbours_alone(backend, name, value):
    problem = gaussian(4, count=3).to(torch.complex64)
    found = solve(spoiled(problem, 1, value, name), backend, max_iterations=2)
    clean = solve(problem[[0, 2]], backend, max_iterations=2)
    assert found.status.tolist() == [1, irs.Status.INVALID_INPUT, 1]
    assert found.rate[1].isnan()
    torch.testing.assert_close(found.theta[[0, 2]], clean.theta)
    torch.testing.assert_close(found.rate[[0, 2]], clean.rate)


@pytest.mark.parametrize("backend", [*BACKENDS, "classical"])
def test_a_bad_start_marks_its_sample(backend):
    start = phasors(2, 5)
    start[0, 3] = torch.nan
    found = solve(gaussian(4).to(torch.complex64), backend, init=start, max_iterations=1)
    assert found.status.tolist() == [irs.Status.INVALID_INPUT, irs.Status.MAX_ITERATIONS]


@pytest.mark.parametrize("backend", [*BACKENDS, "classical"])
def test_an_empty_batch(backend):
    found = solve(irs.Scenario().sample(0), backend, max_iterations=3, history=True)
    assert (found.theta.shape, found.w.shape, found.history.shape) == ((0, 32), (0, 4), (0, 4))


@pytest.mark.parametrize("method", ["alternating", "quasi-newton"])
def test_the_kernel_gives_the_same_bits_in_any_batch_and_thread_count(method):
    problem = spoiled(irs.Scenario(elements=21).sample(150, seed=0), 40)
    torch.set_num_threads(3)
    try:
        whole = irs.solve(problem, method)
    finally:
        torch.set_num_threads(1)
    for part in (slice(41, 42), slice(7, 90)):
        assert torch.equal(irs.solve(problem[part], method).theta, whole.theta[part])
