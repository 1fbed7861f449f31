"""The light network's fused backward pass, against torch's."""

import dataclasses

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import irs_torch as irs
from irs_torch.benchmarks.audit import LaunchCount
from irs_torch.kernels import choice

from ..pretend_cuda import pretend
from ..support import awkward_problems, gaussian, phasors, spoiled, with_gradients


def network(blocks=4):
    shipped = irs.WarmStartNet.pretrained().double()
    del shipped.blocks[blocks:]
    return shipped


def step(module, problem, in_torch=False):
    """The phases, and the weights' gradient of a loss that weighs the samples very unevenly."""
    if in_torch:
        module.register_forward_hook(lambda *_: None)
    theta = module(problem, stabilised=True)
    uneven = 4.0 ** torch.arange(theta.shape[:-1].numel()).view(*theta.shape[:-1], 1)
    loss = (theta * (uneven * phasors(*theta.shape)).to(theta.device)).real.sum()
    gradients = torch.autograd.grad(loss, list(module.parameters()))
    return theta.detach().cpu(), torch.cat([each.flatten() for each in gradients]).cpu()


def assert_as_in_torch(problem, tolerance=1e-6, blocks=4):
    (theta, found), (expected_theta, expected) = (
        step(network(blocks), problem, in_torch) for in_torch in (False, True)
    )
    torch.testing.assert_close(theta, expected_theta, atol=tolerance, rtol=0)
    assert (found - expected).norm() <= tolerance * expected.norm()


@given(st.integers(1, 9), st.integers(1, 20), st.integers(1, 5), st.sampled_from([0.01, 30.0, 1e5]))
def test_the_gradient_is_torchs(antennas, elements, eve_antennas, power):
    scenario = irs.Scenario(
        antennas=antennas, elements=elements, eve_antennas=eve_antennas, power=power
    )
    assert_as_in_torch(scenario.sample(5, seed=0, dtype=torch.complex128), 1e-5)


def test_all_blocks_in_both_precisions():
    problem = irs.Scenario(eve_antennas=4).sample(5, seed=0)
    assert_as_in_torch(problem.to(torch.complex128), blocks=8)
    assert_as_in_torch(problem, 1e-2, blocks=8)


def test_bad_samples_shared_links_and_any_batch_shape():
    problem = gaussian(count=4)
    assert_as_in_torch(spoiled(problem))
    assert_as_in_torch(problem[0])
    powers = torch.tensor([[1.0], [9.0]], dtype=torch.float64)
    assert_as_in_torch(dataclasses.replace(problem, h_ai=problem.h_ai[0], power=powers))


@pytest.mark.parametrize("eve_antennas", [1, 3])
def test_awkward_problems_give_finite_gradients(eve_antennas):
    for case, problem in awkward_problems(eve_antennas, count=2).items():
        assert step(network(), problem)[1].isfinite().all(), case


def test_the_module_takes_the_kernel_unless_the_problem_needs_a_gradient():
    for problem, fused in ((gaussian(), True), (with_gradients(gaussian()), False)):
        module = network()
        with LaunchCount() as counted:
            step(module, problem)
        assert (counted.launches.total() < 200) == fused


def test_a_small_batch_on_cuda_goes_to_the_cpu_and_comes_back():
    expected = step(network(), gaussian())[1]
    with pretend():
        module, problem = network().to("cuda"), gaussian().to("cuda")
        assert module(problem, stabilised=True).device.type == "cuda"
        assert torch.equal(step(module, problem)[1], expected)


@pytest.mark.parametrize(("count", "elements", "fused"), [(512, 32, True), (65, 256, False)])
def test_only_a_small_batch_leaves_a_gpu(count, elements, fused):
    with pretend(free=2**30):
        problem = irs.Scenario(elements=elements).sample(count, seed=0).to("cuda")
        assert (choice.for_stabilised_network(problem) == "numba") == fused


@pytest.mark.parametrize("dbw", [55, 62])
@pytest.mark.parametrize("eve_antennas", [1, 4, 6])
def test_single_precision_keeps_the_gradient_where_eve_is_deep_in_a_null(eve_antennas, dbw):
    scenario = irs.Scenario(eve_antennas=eve_antennas, bob_x=48, power=irs.dbw_to_watts(dbw))
    problem, gradients = scenario.sample(24, seed=1), []
    for dtype in (torch.complex64, torch.complex128):
        module = irs.WarmStartNet.pretrained().to(dtype.to_real())
        if dtype == torch.complex128:
            module.register_forward_hook(lambda *_: None)  # which takes torch
        found = irs.UnrolledSolver(1)(problem.to(dtype), module(problem.to(dtype), stabilised=True))
        parts = torch.autograd.grad(found.objective.mean(), list(module.parameters()))
        gradients.append(torch.cat([each.flatten().double() for each in parts]))
    assert (gradients[0] - gradients[1]).norm() < 0.01 * gradients[1].norm()
