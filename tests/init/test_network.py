import dataclasses

import pytest
import safetensors.torch
import torch

import irs_torch as irs
from irs_torch.benchmarks import learning
from irs_torch.init.weights import pretrained_path

from ..support import FORMATS, phasors, release_1_network


@pytest.fixture(params=["light", "per-element"])
def network(request):
    return (
        irs.WarmStartNet.pretrained() if request.param == "light" else release_1_network()
    ).double()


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


def test_rotating_the_antennas_of_alice_or_eve_does_not_matter(network, problem):
    alice, eve = (torch.linalg.qr(phasors(size, size))[0] for size in (4, 3))
    h_ai, h_ib, h_ie, h_ab, h_ae, *powers = problem.tensors
    rotated = irs.Problem(h_ai @ alice, h_ib, eve @ h_ie, h_ab @ alice, eve @ h_ae @ alice, *powers)
    torch.testing.assert_close(network(rotated), network(problem))


@pytest.mark.parametrize(
    ("case", "most"),
    list(zip(learning.CASES, (0.005, 0.08, 0.012, 0.015, 0.07, 0.25), strict=True)),
)
def test_the_shipped_network_is_near_the_best_of_many_starts(case, most):
    scenario = learning.CASES[case]
    problem = scenario.sample(256, seed=123)
    alone = irs.solve(problem, init="learned", max_iterations=0).rate
    assert (
        irs.solve(problem, "quasi-newton", starts=4, max_iterations=200).rate - alone
    ).mean() < 1.2 * most


def test_the_networks_own_parameters_have_true_gradients(problem):
    network = irs.WarmStartNet.pretrained().double()
    name, value = next(network.named_parameters())

    def phases(value):
        return torch.func.functional_call(network, {name: value}, (problem[:2],))

    assert torch.autograd.gradcheck(phases, (value,), fast_mode=True, atol=1e-6, rtol=1e-4)
    double = problem.to(torch.complex128)  # a kernel gives the first, and rounds in its own way
    torch.testing.assert_close(network(double, stabilised=True), network(double))


@pytest.mark.parametrize("design", ["light", "per-element"])
def test_a_state_dict_of_either_design_loads_into_the_other(design, problem):
    source = irs.WarmStartNet.pretrained() if design == "light" else release_1_network()
    target = irs.WarmStartNet() if design == "light" else irs.WarmStartNet.pretrained()
    with pytest.warns(UserWarning, match="make any optimiser after"):
        target.load_state_dict(source.state_dict())
    assert target.architecture == source.architecture
    assert torch.equal(target(problem), source(problem))


def test_a_version_2_file_gives_its_old_answer():
    model = irs.UnrolledSolver.load(FORMATS / "weights_v2.safetensors")
    found = model(irs.Scenario(elements=5, eve_antennas=4).sample(3, 0, torch.complex128)).objective
    assert found.tolist() == pytest.approx([1.136566, 0.842962, 2.251278], abs=1e-5)
    with pytest.warns(UserWarning, match="also holds trained steps"):
        assert irs.WarmStartNet.load(FORMATS / "weights_v2.safetensors").design == "light"


def test_weights_survive_a_round_trip(network, problem, folder):
    state = torch.get_rng_state()
    network.save("copy.safetensors")
    assert torch.equal(irs.WarmStartNet.load("copy.safetensors")(problem), network(problem))
    assert torch.equal(state, torch.get_rng_state())
    assert pretrained_path().stat().st_size < 1e6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "pt"}, "another model"),
        ({"format_version": "6"}, "newer"),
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


class ComplexStart(torch.nn.Module):
    def __init__(self, dtype=torch.complex128):
        super().__init__()
        self.phases = torch.nn.Parameter(torch.ones(3, dtype=dtype))


def test_complex_parameters_in_double_precision_are_saved_as_version_3(tmp_path):
    model, expected = (
        irs.UnrolledSolver(1, ComplexStart()),
        torch.tensor([1j, -1, 0.1 + 0.2j]).cdouble(),
    )
    model.init.load_state_dict({"phases": expected})
    model.save(tmp_path / "new.safetensors")
    for path in (tmp_path / "new.safetensors", FORMATS / "weights_v3.safetensors"):
        assert irs.UnrolledSolver.load(path, ComplexStart()).init.phases.equal(expected)
        assert b'"format_version":"3"' in path.read_bytes()
    model.init.register_buffer("mask", torch.eye(2).to_sparse())
    with pytest.raises(ValueError, match="mask cannot be saved"):
        model.save(tmp_path / "new.safetensors")
