import numpy as np
import pytest
import torch
from hypothesis import given, settings

import irs_torch as irs
from irs_torch.solvers.bound import relaxation
from irs_torch.solvers.bound import search as bound

from ..support import AWKWARD, awkward_problems, gaussian, problems, spoiled


def best_rate(problem):
    return irs.solve(problem, "quasi-newton", starts=8, tol=1e-10).rate


@settings(max_examples=15)
@given(problems(max_elements=3, max_antennas=4))
def test_no_solver_exceeds_the_bound(problem):
    ceiling = irs.upper_bound(problem)
    assert (best_rate(problem) <= ceiling).all()
    for method, options in (("alternating", {}), ("grid", {"grid_points": 12})):
        assert (irs.solve(problem, method, **options).rate <= ceiling).all()


@pytest.mark.parametrize("eve_antennas", [1, 4])
def test_the_bound_holds_on_awkward_problems(eve_antennas):
    for case in AWKWARD:
        problem = awkward_problems(eve_antennas)[case]
        ceiling = irs.upper_bound(problem)
        assert (ceiling.isfinite() & (best_rate(problem) <= ceiling)).all(), case


@pytest.mark.parametrize("multiplier", [torch.nan, 0.0, -1.0, 1e-3, 1.0, 1e3, torch.inf])
def test_the_bound_holds_whatever_the_optimiser_proposes(multiplier, monkeypatch):
    problem = gaussian(eve_antennas=2, count=20)
    for module in (bound, relaxation):
        monkeypatch.setattr(
            module, "multipliers_at", lambda _, __, sent: sent[..., 0].real * 0 + multiplier
        )
    monkeypatch.setattr(bound, "_STAGES", 2)
    monkeypatch.setattr(
        bound, "solve", lambda masked, *_, **__: irs.solve(masked, "random", seed=0)
    )
    ceiling = irs.upper_bound(problem)
    assert (ceiling.isfinite() & (best_rate(problem) <= ceiling)).all()


@pytest.mark.parametrize("power", [10**1.5, 10**3.5])
def test_the_bound_is_tight(power):
    problem = irs.Scenario(power=power).sample(64, seed=0)
    gap = irs.upper_bound(problem) - best_rate(problem)
    assert 0 <= gap.min() <= gap.mean() < 0.02
    assert (gap < 1e-3).float().mean() > 0.3


def test_shapes_and_bad_samples():
    problem = spoiled(gaussian(count=3))
    assert irs.upper_bound(problem).isnan().tolist() == [False, True, False]
    assert (irs.upper_bound(problem[0]).shape, irs.upper_bound(problem[:0]).shape) == ((), (0,))


def relaxed_optimum(problem):
    """The semidefinite program over the covariance of (z, w), with f_E scaled to 1."""
    cp = pytest.importorskip("cvxpy")
    h_ai, h_ib, h_ie, h_ab, h_ae, power, *noises = (each.numpy() for each in problem.tensors)
    elements, size = len(h_ai), abs(h_ai).max()
    bob, eve = (
        np.sqrt(power / noise) * np.hstack([reflected * size, direct])
        for reflected, direct, noise in zip((h_ib, h_ie), (h_ab, h_ae), noises, strict=True)
    )
    covariance = cp.Variable((sum(h_ai.shape),) * 2, hermitian=True)
    beam = covariance[elements:, elements:]
    bob, eve = (cp.real(cp.trace(beam) + cp.trace(h @ covariance @ h.conj().T)) for h in (bob, eve))
    arriving = cp.real(cp.diag(h_ai @ beam @ h_ai.conj().T)) / size**2
    constraints = [covariance >> 0, eve == 1, cp.real(cp.diag(covariance))[:elements] == arriving]
    return max(0, np.log2(cp.Problem(cp.Maximize(bob), constraints).solve("SCS", eps=1e-7)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("antennas", "elements", "eve_antennas"),
    [(1, 8, 1), (1, 8, 3), (2, 7, 1), (2, 6, 4), (4, 6, 2)],
)
def test_the_bound_is_the_semidefinite_programs_optimum(antennas, elements, eve_antennas):
    problem = gaussian(antennas=antennas, elements=elements, eve_antennas=eve_antennas, count=24)
    ceiling = irs.upper_bound(problem)
    # Where the gap is widest, the multipliers of the solution itself prove least.
    for k in (ceiling - best_rate(problem)).topk(2).indices.tolist():
        assert -2e-4 < ceiling[k] - relaxed_optimum(problem[k]) < 5e-3


def test_the_bound_is_tight_with_one_antenna_and_ignores_the_batch():
    problem = irs.Scenario(antennas=1).sample(128, seed=0)
    ceiling = irs.upper_bound(problem)
    assert (ceiling - best_rate(problem)).mean() < 0.01
    torch.testing.assert_close(irs.upper_bound(problem[40:60]), ceiling[40:60])
