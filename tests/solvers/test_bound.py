import pytest
import torch
from hypothesis import given, settings

import irs_torch as irs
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
    for name in ("multipliers_at", "relaxed_multipliers"):
        monkeypatch.setattr(bound, name, lambda *_: torch.full((20, 5), multiplier).double())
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
