import numpy as np
import pytest
import torch
from hypothesis import given, settings

import irs_torch as irs
from irs_torch.layers.channels import ScaledChannels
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
            module, "multipliers_at", lambda _, __, sent: sent[:, 0].real * 0 + multiplier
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


def near_bob(antennas, elements, eve_antennas, dbw, distance):
    """Eve's first antenna has Bob's links, plus `distance` times others like them."""
    sizes = {"antennas": antennas, "elements": elements, "eve_antennas": eve_antennas}
    drawn = irs.Scenario(**sizes, power=10 ** (dbw / 10), eve_x=50).sample(6, 0, torch.complex128)
    for eve, bob in ((drawn.h_ie, drawn.h_ib), (drawn.h_ae, drawn.h_ab)):
        eve[:, :1] = bob + distance * eve[:, :1]
    return drawn


@pytest.mark.parametrize("sizes", [(4, 32, 1), (1, 12, 2), (2, 700, 3)])
@pytest.mark.parametrize("dbw", [15, 75])
def test_the_bound_is_zero_where_eve_has_bobs_links(sizes, dbw):
    assert 0 <= irs.upper_bound(near_bob(*sizes, dbw, 0)).max() < 1e-6


def least_ratio(problem):
    """cvxpy on the program that the multipliers solve, in coordinates that whiten Eve."""
    cp = pytest.importorskip("cvxpy")
    h_ai, h_ib, h_ie, h_ab, h_ae, power, *noises = (each.numpy() for each in problem.tensors)
    lengths = np.linalg.norm(h_ai, axis=1)
    bob, eve = (
        np.sqrt(power / noise) * np.hstack([reflected * lengths, direct])
        for reflected, direct, noise in zip((h_ib, h_ie), (h_ab, h_ae), noises, strict=True)
    )
    values, vectors = np.linalg.eigh(np.eye(sum(h_ai.shape)) + eve.conj().T @ eve)
    own, beam = np.split(whiten := vectors / np.sqrt(values), [len(h_ai)])
    covariance = cp.Variable(whiten.shape, hermitian=True)

    def powers(rows):
        return cp.real(cp.diag(rows @ covariance @ rows.conj().T))

    f_bob, f_eve = (cp.sum(powers(np.vstack([beam, rows @ whiten]))) for rows in (bob, eve))
    constraints = [
        covariance >> 0,
        f_eve == 1,
        powers(own) == powers(h_ai / lengths[:, None] @ beam),
    ]
    return max(0, np.log2(cp.Problem(cp.Maximize(f_bob), constraints).solve("CLARABEL")))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("sizes", [(1, 12, 2), (2, 8, 3), (3, 6, 1)])
@pytest.mark.parametrize(("dbw", "distance"), [(15, 1e-4), (45, 1e-2), (75, 1e-4), (55, 1e-2)])
def test_the_bound_is_the_programs_optimum_where_eve_is_close_to_bob(sizes, dbw, distance):
    problem = near_bob(*sizes, dbw, distance)
    ceiling = irs.upper_bound(problem)
    gap = ceiling - best_rate(problem)
    assert gap.min() >= 0
    assert -1e-3 < ceiling[gap.argmax()] - least_ratio(problem[gap.argmax()]) < 0.02


def test_an_element_that_nothing_reaches_leaves_the_bound_tight():
    problem = near_bob(1, 12, 2, 65, 1e-2)
    fewer = irs.Problem(
        problem.h_ai[:, 1:], problem.h_ib[..., 1:], problem.h_ie[..., 1:], *problem.tensors[3:]
    )
    problem.h_ai[:, 0] = 0
    torch.testing.assert_close(irs.upper_bound(problem), irs.upper_bound(fewer), atol=5e-3, rtol=0)


def test_autocast_leaves_the_bound_alone():
    problem = irs.Scenario().sample(16, seed=0)
    with torch.autocast("cpu"):
        inside = irs.upper_bound(problem)
    assert torch.equal(inside, irs.upper_bound(problem))


@pytest.mark.parametrize("power", [1e-12, 30.0, 1e30])
def test_steps_in_single_precision_gain_on_usual_channels_and_never_lose(power):
    problem = irs.Scenario(power=power).sample(16, 0, torch.complex128)
    found = irs.solve(problem, "random", seed=0)
    beam = torch.ones_like(found.w)
    before = relaxation.Relaxation.near(ScaledChannels.of(problem), beam, found.theta)
    after = before.roughly_stepped()
    assert (after.rate >= before.rate).all()
    if power == 30:
        assert after.rate.mean() > irs.solve(problem).rate.mean() - 0.05


def test_usual_channels_are_settled_by_the_first_stages_alone(monkeypatch):
    monkeypatch.setattr(bound, "_STAGES", 5)
    monkeypatch.setattr(bound.Certificate, "tighten", None)
    problem = irs.Scenario().sample(32, seed=0)
    assert (irs.upper_bound(problem) - best_rate(problem)).mean() < 0.02
