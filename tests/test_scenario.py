import math

import pytest
import torch

import irs_torch as irs
from irs_torch.model.fields import LINKS


@pytest.mark.parametrize("rician_factor", [0, 5])
def test_mean_gains_follow_the_path_loss(rician_factor):
    problem = irs.Scenario(bob_x=30, rician_factor=rician_factor).sample(3000, seed=0)
    paths = [(50, 0, 2.2), (20, 2, 2.5), (6, 2, 2.5), (30, 2, 3.5), (44, 2, 3.5)]
    for name, (x, y, exponent) in zip(LINKS, paths, strict=True):
        link = getattr(problem, name) / math.sqrt(1e-3 * math.hypot(x, y) ** -exponent)
        assert link.abs().square().mean() == pytest.approx(1, abs=0.03)
        sight = link.mean(0).abs().square().mean()
        assert sight == pytest.approx(rician_factor / (1 + rician_factor), abs=0.03)


def test_line_of_sight_steers_by_the_geometry():
    link = irs.Scenario(bob_x=48, rician_factor=1e12).sample(1, seed=0).h_ib[0, 0]
    assert (link[1:] / link[:-1]).angle().tolist() == pytest.approx([-math.pi / 2**0.5] * 31, 1e-4)


def test_draws_depend_on_the_seed_and_position_only():
    scenario, state = irs.Scenario(), torch.get_rng_state()
    whole = scenario.sample(700, seed=3, dtype=torch.complex128).to(torch.complex64)
    part = scenario.sample(300, seed=3, first=250)
    assert all(torch.equal(getattr(whole, name)[250:550], getattr(part, name)) for name in LINKS)
    assert not torch.equal(scenario.sample(1).h_ai, scenario.sample(1).h_ai)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "fields",
    [{"elements": 0}, {"antennas": 2.5}, {"power": -1}, {"offset": 0}, {"bob_x": math.nan}],
)
def test_bad_fields_are_named(fields):
    with pytest.raises(ValueError, match=next(iter(fields))):
        irs.Scenario(**fields)


def test_estimates_have_the_asked_error():
    truth = irs.Scenario().sample(3000, seed=0)
    estimate = irs.estimate_channels(truth, 0.04, seed=0)
    for name in LINKS:
        link = getattr(truth, name).flatten()
        error = getattr(estimate, name).flatten() - link
        assert (error.norm() / link.norm()) ** 2 == pytest.approx(0.04, rel=0.05)
        assert torch.vdot(error, link).abs() < 0.05 * error.norm() * link.norm()
    later = irs.estimate_channels(truth[100:200], 0.04, seed=0, first=100)
    torch.testing.assert_close(later.h_ai, estimate.h_ai[100:200], atol=1e-9, rtol=0)


def test_a_noise_for_each_user_may_also_be_marked_as_for_a_problem():
    marked = irs.Scenario(users=2, noise_bob=irs.PerReceiver([1e-9, 4e-9]), noise_eve=1e-9)
    assert marked == irs.Scenario(users=2, noise_bob=[1e-9, 4e-9], noise_eve=1e-9)
