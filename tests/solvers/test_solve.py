import dataclasses
import inspect
import subprocess
import sys
import warnings

import pytest
import torch

import irs_torch as irs
from irs_torch.solvers.methods.table import METHODS
from irs_torch.solvers.shared import chunking

from ..support import gaussian, phasors, spoiled, with_gradients


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be one of 'alternating'.*'newton'"),
        ({"backend": "jax"}, "backend must be one of"),
        ({"method": "classical", "backend": "torch"}, "backend for method 'classical'"),
        ({"method": "element-wise", "backend": "triton"}, "'auto', 'torch'"),
        ({"init": "zeros"}, "init must be one of"),
        ({"init": torch.rand(5) * 0.5}, "unit phasors"),
        ({"init": phasors(4)}, r"init has shape \(4,\), but \(2, 5\) fits"),
        ({"init": "spectral", "method": "grid"}, "init has no effect"),
        ({"starts": 2, "method": "no-irs"}, "starts has no effect"),
        ({"grid_points": 4}, "grid_points has no effect"),
        ({"method": "grid", "grid_points": 64}, r"too large: 64\^5"),
        ({"tol": float("nan")}, "tol"),
        ({"max_iterations": -1}, "max_iterations"),
        ({"starts": 0}, "starts"),
        ({"phase_bits": 0}, "phase_bits"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        irs.solve(gaussian(), **options)


@pytest.mark.filterwarnings("ignore:.* has no effect")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("phase_bits", [None, 2])
def test_every_method_returns_a_consistent_solution(method, phase_bits):
    problem = spoiled(gaussian(elements=2, eve_antennas=2, count=3))
    options = {"max_iterations": 5, "history": True, "phase_bits": phase_bits}
    found = irs.solve(problem, method, **options)
    torch.testing.assert_close(found.rate_on(problem), found.rate, equal_nan=True)
    scored = problem.without_surface() if method == "no-irs" else problem
    achieved = irs.secrecy_rate(scored, found.w, found.theta)
    torch.testing.assert_close(found.rate, achieved, equal_nan=True)
    best = irs.BeamformerLayer()(scored, found.theta).objective
    if method not in ("joint", "ignore-eve"):  # whose beam is no W step
        torch.testing.assert_close(found.objective[[0, 2]], best[[0, 2]])
    assert found.status[1] == irs.Status.INVALID_INPUT
    assert (found.history.shape, found.covariance.shape) == ((3, 6), (3, 3, 3))
    assert irs.solve(problem[0], method, **options).theta.shape == (2,)
    assert irs.solve(problem[:0], method, **options).theta.shape == (0, 2)


@pytest.mark.filterwarnings("ignore:.* has no effect")
@pytest.mark.parametrize(
    "options", [{"init": "random"}, {"method": "random"}, {"starts": 5}, {"backend": "torch"}]
)
def test_chunks_do_not_change_the_answer(options, monkeypatch):
    problem = dataclasses.replace(gaussian(count=5), power=torch.tensor([[1.0], [3.0]]))
    whole = irs.solve(problem, seed=4, max_iterations=8, **options)
    monkeypatch.setattr(chunking, "_CPU_BYTES", 20_000)
    assert 1 < chunking.chunk_size(problem) < 5
    torch.testing.assert_close(
        irs.solve(problem, seed=4, max_iterations=8, **options).theta, whole.theta
    )


def test_one_channel_takes_many_starts():
    problem, starts = gaussian()[0], phasors(4, 5)
    rates = irs.solve(problem, init=starts, max_iterations=2).rate
    assert rates.tolist() == [
        irs.solve(problem, init=each, max_iterations=2).rate for each in starts
    ]


@pytest.mark.parametrize(
    ("method", "backend"),
    [("quasi-newton", "numba"), ("quasi-newton", "torch"), ("no-irs", "auto")],
)
@pytest.mark.filterwarnings("ignore:.* has no effect")
@pytest.mark.parametrize("sizes", [(3, 3, 1), (1, 2, 4)])
def test_envelope_gradients_match_finite_differences(method, backend, sizes):
    def objective(*tensors):
        found = irs.solve(irs.Problem(*tensors), method, backend=backend, tol=1e-14)
        return found.objective, found.rate

    inputs = with_gradients(gaussian(*sizes)).tensors
    assert torch.autograd.gradcheck(objective, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


def test_envelope_gradients_skip_a_bad_sample():
    problem = with_gradients(spoiled(gaussian(count=3)))
    irs.solve(problem).rate.nansum().backward()
    assert problem.power.grad > 0
    assert problem.h_ai.grad.abs().sum((1, 2)).sign().tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("no-irs", {"tol": 0.1}),
        ("no-irs", {"phase_bits": 2}),
        ("random", {"max_iterations": 3}),
        ("grid", {"tol": 0.1}),
    ],
)
def test_an_option_without_effect_warns_at_the_callers_line(method, option):
    problem = gaussian(elements=1)
    with pytest.warns(UserWarning, match=f"{next(iter(option))} has no effect") as caught:
        found = irs.solve(problem, method, seed=0, **option)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        plain = irs.solve(problem, method, seed=0, history=True, max_iterations=3)
    assert torch.equal(found.rate, plain.rate)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["h_ai", "h_ib", "h_ie", "h_ab", "h_ae"])
def test_validity_belongs_to_the_sample(method, name):
    problem = spoiled(gaussian(elements=1, count=3), value=torch.inf, name=name)
    found = irs.solve(problem, method, history=True, max_iterations=1)
    assert found.rate.isnan().tolist() == [False, True, False]


def test_no_irs_keeps_a_batch_that_only_the_first_hop_has():
    problem = dataclasses.replace(gaussian()[0], h_ai=gaussian(count=3).h_ai)
    assert irs.solve(problem, "no-irs").rate.shape == (3,)


@pytest.mark.filterwarnings("ignore:.* is paired with all")
@pytest.mark.parametrize(
    "work",
    [
        irs.solve,
        lambda problem: irs.solve(problem, init="random"),
        lambda problem: irs.solve(problem[0], init=torch.ones(1).expand(10**6, 1, 5)),
        lambda problem: irs.solve(problem[0, :9], history=True, max_iterations=10**13),
        lambda problem: irs.secrecy_rate(problem, torch.ones(3), torch.ones(5)),
        lambda problem: irs.estimate_channels(problem, 0.1),
        irs.upper_bound,
        irs.UnrolledSolver(1, "spectral"),
        irs.UnrolledSolver(1, "random"),
    ],
)
def test_a_result_that_cannot_fit_is_refused(work):
    lone, many = gaussian()[0], 10**6
    links = (each.expand(many, -1, -1) for each in lone.tensors[:5])
    with pytest.raises(ValueError, match="GB of memory"):
        work(irs.Problem(*links, torch.ones(many, 1), 1.0))


@pytest.mark.slow
def test_compile_breaks_its_graph_at_the_first_solve_of_a_process():
    code = """if True:
        import torch, irs_torch as irs
        problem = irs.Scenario(elements=4).sample(3, seed=0)
        twice = torch.compile(lambda problem: 2 * irs.solve(problem).rate, backend="eager")
        assert torch.equal(twice(problem), 2 * irs.solve(problem).rate)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("quasi-newton", {}),
        ("quasi-newton", {"backend": "torch"}),
        ("alternating", {"init": phasors(2, 5), "starts": 2}),
        ("joint", {"artificial_noise": True}),
    ],
)
def test_torch_func_differentiates_solve(method, options):
    problem = gaussian()

    def rate(h_ib):
        changed = dataclasses.replace(problem, h_ib=h_ib)
        assert irs.upper_bound(changed).shape == (2,)
        return irs.solve(changed, method, tol=1e-13, **options).objective.sum()

    way = phasors(2, 1, 5)
    gradient = (torch.func.grad(rate)(problem.h_ib).conj() * way).real.sum()
    ends = rate(problem.h_ib + 1e-5 * way) - rate(problem.h_ib - 1e-5 * way)
    assert gradient.item() == pytest.approx(ends.item() / 2e-5, abs=1e-4)


def test_vmap_over_solve_names_the_way_out():
    with pytest.raises(NotImplementedError, match="batch axis instead"):
        torch.func.vmap(irs.solve)(gaussian()[:])


def test_an_unknown_option_is_named_and_every_option_is_in_the_help():
    with pytest.raises(TypeError, match="unexpected keyword argument 'tolerance'"):
        irs.solve(gaussian(), tolerance=1)
    with pytest.raises(ValueError, match="history must be True or False"):
        irs.solve(gaussian(), history=1)
    for name in list(inspect.signature(irs.solve).parameters)[1:]:
        assert f"\n    {name}: " in irs.solve.__doc__
