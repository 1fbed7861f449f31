import dataclasses

import pytest
import safetensors.torch
import torch

import irs_torch as irs
from irs_torch.benchmarks.bench import CASES
from irs_torch.init.weights import pretrained_path

from ..support import phasors


@pytest.fixture
def network():
    return irs.WarmStartNet.pretrained().double()


@pytest.fixture
def problem():
    return irs.Scenario(elements=20, eve_antennas=3).sample(6, 0, torch.complex128)


def test_the_order_of_elements_does_not_matter(network, problem):
    order = torch.randperm(20, generator=torch.Generator().manual_seed(0))
    shuffled = dataclasses.replace(
        problem,
        h_ai=problem.h_ai[:, order],
        h_ib=problem.h_ib[..., order],
        h_ie=problem.h_ie[..., order],
    )
    torch.testing.assert_close(network(shuffled), network(problem)[:, order])


def test_the_scale_of_the_channels_does_not_matter(network, problem):
    h_ai, h_ib, h_ie, h_ab, h_ae, power, bob, eve = problem.tensors
    scaled = irs.Problem(
        h_ai * 1e5,
        h_ib * 1e-2,
        h_ie * 1e-8,
        h_ab * 1e3,
        h_ae * 1e-3,
        power * 7,
        bob * 7e6,
        eve * 7e-6,
    )
    torch.testing.assert_close(network(scaled), network(problem))


def test_a_phase_moved_into_a_hop_comes_out_of_theta(network, problem):
    turn = phasors(20)
    turned = dataclasses.replace(problem, h_ai=problem.h_ai * turn[:, None])
    torch.testing.assert_close(network(turned) * turn, network(problem))


@pytest.mark.parametrize("case", CASES)
def test_the_shipped_network_meets_its_targets(case):
    problem = CASES[case].sample(96, seed=123)
    with torch.no_grad():
        learned, spectral = (
            irs.UnrolledSolver(5, init)(problem, history=True).history.clamp_min(0).mean(0)
            for init in ("learned", "spectral")
        )
    least = 0.97 if "M=4, 35" in case else 0.99 if "M=4" in case else 0.995
    assert learned[0] > least * irs.solve(problem).rate.mean()
    assert learned[5] > spectral[5]


def test_weights_survive_a_round_trip(problem, folder):
    state, network = torch.get_rng_state(), irs.WarmStartNet.pretrained()
    network.save("copy.safetensors")
    assert torch.equal(irs.WarmStartNet.load("copy.safetensors")(problem), network(problem))
    assert torch.equal(state, torch.get_rng_state())
    assert pretrained_path().stat().st_size < 1e6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "pt"}, "another model"),
        ({"format_version": "2"}, "newer"),
        ({"architecture": "{"}, "damaged"),
        ({"architecture": '{"blocks": 2, "width": 32}'}, "damaged"),
    ],
)
def test_bad_metadata_is_named(change, message, folder):
    with safetensors.safe_open(pretrained_path(), "pt") as file:
        metadata = file.metadata() | change
    safetensors.torch.save_file(safetensors.torch.load_file(pretrained_path()), "bad.st", metadata)
    with pytest.raises(ValueError, match=rf"bad\.st.*{message}"):
        irs.WarmStartNet.load("bad.st")


def test_cut_off_pickled_and_nan_weights_are_refused(network, folder):
    (folder / "cut").write_bytes(pretrained_path().read_bytes()[:-100])
    torch.save(network.state_dict(), "pickled")
    next(network.parameters()).data[0] = torch.nan
    network.save("nan")
    for name in ("cut", "pickled", "nan"):
        with pytest.raises(ValueError, match=f"{name} is damaged"):
            irs.WarmStartNet.load(name)
