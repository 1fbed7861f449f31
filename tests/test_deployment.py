"""`Deployment`, against physics."""

import dataclasses
import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import irs_torch as irs
from irs_torch import Node, Propagation
from irs_torch.model.fields import LINKS

from .pretend_cuda import pretend

SIGHT = Propagation(rician_factor=math.inf)
WAVELENGTH = 299_792_458 / 3e9


def site(everywhere=SIGHT, **changes):
    fields = {
        "frequency": 3e9, "power": 2.0, "noise_bob": 1e-12,
        "alice": Node((0, 0, 10)),
        "surfaces": [Node((50, 5, 3), array=(2, 3), facing=(0, -1, 0))],
        "bobs": [Node((48, 0, 1.5))],
        "eves": [Node((44, -1, 1))],
    }  # fmt: skip
    return irs.Deployment(**fields | dict.fromkeys(LINKS, everywhere) | changes)


def draw(site, count=1, seed=0, **more):
    return site.sample(count, seed, torch.complex128, **more)


def test_friis_formula():
    problem = draw(site(bobs=[Node((600, 0, 810))], frequency=2.4e9, surfaces=[]))
    # The free-space loss in dB, from kilometres and megahertz.
    loss = 32.448 + 20 * math.log10(1) + 20 * math.log10(2400)
    assert 20 * math.log10(problem.h_ab.abs()) == pytest.approx(-loss, abs=1e-3)
    assert problem.h_ab.sgn().item() == pytest.approx(np.exp(-2j * np.pi * 2.4e12 / 299_792_458))
    assert (problem.power, problem.noise_eve, problem.h_ai.abs().sum()) == (2, 1e-12, 0)


@given(st.floats(-1.4, 1.4), st.floats(-1.4, 1.4), st.floats(-3, 3), st.floats(0.1, 1))
def test_far_away_it_is_a_plane_waves_steering_vector(azimuth, elevation, turned, spacing):
    def heading(azimuth, elevation):
        level = math.cos(elevation)
        return np.array([level * math.cos(azimuth), level * math.sin(azimuth), math.sin(elevation)])

    alice = Node((0, 0, 0), (3, 4), spacing, facing=7 * heading(turned, 0))
    bob = Node(1e5 * heading(azimuth + turned, elevation))
    found = draw(site(alice=alice, bobs=[bob], surfaces=[])).h_ab.numpy().reshape(3, 4)
    row, column = np.mgrid[:3, :4]
    ahead = row * math.sin(elevation) + column * math.cos(elevation) * math.sin(azimuth)
    assert found / found[0, 0] == pytest.approx(np.exp(2j * np.pi * spacing * ahead), abs=1e-4)


def test_a_ceiling_is_level():
    alice = Node((0, 0, 3), (3, 3), facing=(0, 0, -1))
    found = draw(site(alice=alice, bobs=[Node((0, 0, 1))], surfaces=[])).h_ab.flatten()
    distances = (4 + (WAVELENGTH / 2) ** 2 * np.array([2, 1, 2, 1, 0, 1, 2, 1, 2])) ** 0.5
    assert found.sgn().numpy() == pytest.approx(np.exp(-2j * np.pi * distances / WAVELENGTH))


def test_near_by_there_are_several_strong_singular_values():
    def strong(distance):
        surface = Node((distance, 0, 0), (1, 32), facing=(-1, 0, 0))
        link = draw(
            site(alice=Node((0, 0, 0), (1, 32)), surfaces=[surface], h_ib=None, h_ie=None)
        ).h_ai
        values = torch.linalg.svdvals(link[0])
        return int((values > 0.7 * values[0]).sum())

    # Two parallel lines of length D carry about D² / (λ d) modes.
    assert (strong(6), strong(1000)) == (round((16 * WAVELENGTH) ** 2 / (6 * WAVELENGTH)), 1)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_sample_mean_and_covariance(correlated):
    fading = Propagation(3, rician_factor=2, reference_gain_db=-20, correlated=correlated)
    nodes = {
        "alice": Node((0, 0, 0), (1, 2), spacing=0.2),
        "surfaces": [Node((x, 0, 0), (2, k), 0.25, (-1, 0, 0)) for x, k in ((60, 2), (90, 1))],
    }
    draws = draw(site(fading, **nodes), 20_000).h_ai.numpy()
    draws /= np.sqrt(0.01 * np.repeat([60.0, 90.0], [4, 2]) ** -3)[:, None]
    sight = draw(site(**nodes)).h_ai[0].sgn().numpy()
    assert draws.mean(0) == pytest.approx(sight * (2 / 3) ** 0.5, abs=0.015)
    grid = np.array([0, 1, 1j, 1 + 1j, 1e9, 1e9 + 1j]) / 4
    expected = np.kron(*(np.sinc(2 * abs(x[:, None] - x)) for x in (grid, np.array([0, 0.2]))))
    scattering = (draws - draws.mean(0)).reshape(-1, 12) * 3**0.5
    assert np.cov(scattering.T) == pytest.approx(expected if correlated else np.eye(12), abs=0.03)
    assert abs(scattering.T @ scattering).max() < 0.04 * len(draws)  # circular


def test_with_aligned_phases_the_gain_grows_as_the_square_of_the_elements():
    for side in (2, 8):
        surfaces = [Node((50, 5, 3), (side, side), facing=(0, -1, 0))]
        rate = irs.solve(draw(site(surfaces=surfaces, eves=[], h_ab=None)), "quasi-newton").rate
        hops = math.dist((0, 0, 10), (50, 5, 3)) * math.dist((50, 5, 3), (48, 0, 1.5))
        snr = 2e12 * side**4 * (WAVELENGTH / (4 * math.pi)) ** 4 / hops**2
        assert 2 ** rate.item() - 1 == pytest.approx(snr, rel=1e-6)


def test_nodes_move_uniformly_and_alone_in_their_discs_and_the_draws_use_those_places():
    moving = site(bobs=[Node((48, 0, 1.5), radius=3)] * 2, eves=[Node((40, 0, 1), radius=2)])
    places = moving.positions(5000, seed=4, first=7)
    shifts = (places.bobs - torch.tensor([48, 0, 1.5])) / 3
    assert (places.alice.unique(dim=0).tolist(), shifts[..., 2].any()) == ([[0, 0, 10]], False)
    areas = shifts[:, 0].square().sum(1).sort().values
    assert (areas - torch.linspace(0, 1, 5000)).abs().max() < 0.03
    every = torch.cat([shifts[..., :2].flatten(1), places.eves[:, 0, :2] / 2], 1)
    torch.testing.assert_close(every.T.cov(), torch.eye(6).double() / 4, atol=0.015, rtol=0)
    distances = (places.bobs - places.alice[:, None]).norm(dim=-1)
    friis = (
        WAVELENGTH / (4 * math.pi * distances) * torch.exp(-2j * math.pi * distances / WAVELENGTH)
    )
    torch.testing.assert_close(
        draw(moving, 5000, 4, first=7).h_ab[..., 0], friis, atol=0, rtol=1e-9
    )


def test_users_eves_and_surfaces_keep_their_order():
    surfaces = [Node((x, 5, 3), (1, k), facing=(0, -1, 0)) for x, k in ((50, 2), (20, 3))]
    bobs, eves = ([Node((x, y, 1), (1, k)) for x in (30, 40)] for y, k in ((0, 2), (1, 3)))
    whole = draw(site(surfaces=surfaces, bobs=bobs, eves=eves, fairness="min", weights=[1, 2]))
    part = draw(site(surfaces=surfaces[1], bobs=bobs[1], eves=eves[0]))
    assert (
        repr(whole).count("M=3, bob_antennas=2, eves=2, users=2, fairness='min', weights=(1") == 1
    )
    torch.testing.assert_close(whole.h_ib[:, 2:, 2:], part.h_ib, atol=0, rtol=1e-9)
    torch.testing.assert_close(whole.h_ie[:, :3, 2:], part.h_ie, atol=0, rtol=1e-9)


@given(st.integers(0, 600), st.integers(0, 3), st.booleans())
def test_a_draw_depends_on_its_position_alone(first, count, correlated):
    fading = Propagation(rician_factor=3, correlated=correlated)
    moving = site(fading, bobs=[Node((48, 0, 1.5), (1, 2), radius=3)], h_ae=None)
    whole, part = draw(moving, 603, 9)[first : first + count], draw(moving, count, 9, first=first)
    single = moving.sample(count, 9, first=first)
    for link in LINKS:
        assert torch.equal(getattr(whole, link), getattr(part, link))
        assert torch.equal(getattr(single, link), getattr(part, link).cfloat())


def test_seeds_threads_and_devices():
    fading = site(Propagation(rician_factor=1, correlated=True), alice=Node((0, 0, 9), (4, 4)))
    state, expected = torch.get_rng_state(), draw(fading, 999)
    assert not torch.equal(draw(fading, seed=None).h_ai, draw(fading, seed=None).h_ai)
    assert torch.equal(state, torch.get_rng_state())
    links = [getattr(expected, name)[:, 0, 0] for name in LINKS]
    assert (torch.stack(links).corrcoef() - torch.eye(5)).abs().max() < 0.12
    torch.set_num_threads(3)
    try:
        with torch.device("meta"):
            assert torch.equal(draw(fading, 999).h_ai, expected.h_ai)
    finally:
        torch.set_num_threads(1)
    with pretend():
        moved = dataclasses.replace(fading, alice=Node(torch.tensor([0.0, 0, 9]).cuda(), (4, 4)))
        found = draw(moved, 2, device="cuda:1")
        assert found.device == torch.device("cuda:1")
        assert torch.equal(found.h_ai.cpu(), expected.h_ai[:2])


def test_draws_are_differentiable_in_any_position():
    def links(surface, x):
        nodes = {
            "surfaces": [Node(surface, (1, 2), facing=(0, -1, 0))],
            "bobs": [Node((x, 0, 1.5), radius=1)],
        }
        problem = draw(site(Propagation(rician_factor=2, correlated=True), **nodes), 2)
        return [1e4 * getattr(problem, name) for name in LINKS[:4]]

    inputs = torch.tensor([50.0, 5, 3]).double(), torch.tensor(48.0).double()
    inputs = [each.requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(lambda *x: tuple(links(*x)), inputs, fast_mode=True)
    kept = site(bobs=[Node(inputs[0] - 1)], surfaces=[])
    before = draw(kept).h_ab
    with torch.no_grad():
        kept.bobs[0].position.mul_(2)
        assert draw(kept).h_ab.abs() < 0.6 * before.abs()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eves": [Node((44, 6, 1))]}, r"eves.0 is behind surfaces.0"),
        ({"alice": Node((0, 9, 1))}, r"alice is behind surfaces.0"),
        ({"bobs": [Node((48, 0, 1), radius=6)]}, r"bobs.0 can move behind surfaces.0"),
        ({"bobs": [Node((2, 0, 10), radius=3)]}, "alice and bobs.0 can come arbitrarily close"),
    ],
)
def test_a_doubtful_place_gets_a_warning(changes, message):
    with pytest.warns(UserWarning, match=message):
        site(**changes)
    with warnings.catch_warnings(action="error"):
        site(None, **changes)
        site(bobs=[Node((48, 0, 1), radius=4.9)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: site(eves=[site().alice]), "alice and eves.0 coincide"),
        (lambda: site(bobs=[Node((1, 0, 0)), Node((2, 0, 0), (1, 2))]), "bobs.1 has the array"),
        (lambda: site(eves=[Node((1, 0, 0)), Node((2, 0, 0), (2, 1))]), "eves.1 has the array"),
        (lambda: site(bobs=[]), "bobs is empty"),
        (lambda: site(bobs=[(1, 2, 3)]), "bobs must be a list of Nodes"),
        (lambda: site(alice=[Node((1, 2, 3))]), "alice must be one Node"),
        (lambda: site(frequency=3500), "frequency must be in hertz.*3.5e9"),
        (lambda: site(frequency=3.5e18), "frequency must be in hertz"),
        (lambda: site(noise_eve=-90), "noise_eve, in watts, must be a positive"),
        (lambda: site(h_ab=3.5), "h_ab must be a Propagation"),
        (lambda: site(weights=[1, 2]), "weights has 2 numbers"),
        (lambda: site().sample(10**12), "GB of memory"),
        (lambda: Node((1, 2)), r"position must be \(x, y, z\)"),
        (lambda: Node((1, 2, math.nan)), "each of position must be a finite"),
        (lambda: Node((1, 2, 3), array=4), r"array must be \(rows, columns\)"),
        (lambda: Node((1, 2, 3), array=(0, 4)), "each side of array"),
        (lambda: Node((1, 2, 3), facing=(0, 0, 0)), "facing must be a direction"),
        (lambda: Node((1, 2, 3), spacing=0), "spacing must be"),
        (lambda: Node((1, 2, 3), radius=-1), "radius must be"),
        (lambda: Propagation(rician_factor=-3), "rician_factor must be"),
        (lambda: Propagation(reference_gain_db=1e3), "reference_gain_db must be in dB"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_rectangle_is_filled_evenly_and_is_checked():
    def site(bob):
        surface = irs.Node((0, 10, 3), facing=(0, -1, 0))
        return irs.Deployment(
            frequency=3e9,
            power=1.0,
            noise_bob=1e-12,
            alice=irs.Node((0, 0, 5)),
            surfaces=[surface],
            bobs=[bob],
        )

    places = site(irs.Node((20, 1, 2), rectangle=(30, 8))).positions(4000, seed=0).bobs[:, 0]
    counts = np.histogram2d(*places[:, :2].T.numpy(), bins=3, range=[(5, 35), (-3, 5)])[0]
    assert counts.sum() == 4000
    assert counts == pytest.approx(4000 / 9, rel=0.15)
    with pytest.warns(UserWarning, match="can move behind"):
        site(irs.Node((20, 1, 2), rectangle=(1, 19)))
    with pytest.warns(UserWarning, match="arbitrarily close"):
        site(irs.Node((20, 1, 5), rectangle=(41, 3)))
    for area in ({"rectangle": (1,)}, {"rectangle": (1, -1)}, {"rectangle": (1, 1), "radius": 1}):
        with pytest.raises(ValueError, match="rectangle"):
            irs.Node((0, 0, 0), **area)
