import pytest
import torch
from torch.autograd import gradcheck

import irs_torch as irs

from ..support import AWKWARD, awkward_problems, gaussian, phasors, spoiled, with_gradients


def check_gradients(function, inputs):
    assert gradcheck(function, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize(
    "sizes",
    [(3, 4, 1), (6, 4, 1), (3, 4, 2), (7, 4, 2), (2, 3, 4), (1, 3, 2), (3, 1, 2), (11, 3, 2)],
)
def test_gradcheck_of_the_start_links_power_and_noise(sizes):
    problem = with_gradients(gaussian(*sizes))
    theta = phasors(2, problem.elements).requires_grad_()

    def outputs(theta, *tensors):
        solution = irs.UnrolledSolver(2)(irs.Problem(*tensors), theta, history=True)
        return solution.objective, solution.theta, solution.w, solution.history

    check_gradients(outputs, (theta, *problem.tensors))


@pytest.mark.parametrize("init", ["spectral", "learned"])
def test_gradcheck_through_a_computed_start(init):
    model = irs.UnrolledSolver(1, init).double()
    problem = with_gradients(gaussian(eve_antennas=2))
    check_gradients(lambda *tensors: model(irs.Problem(*tensors)).theta, problem.tensors)


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize(("eve_antennas", "antennas"), [(1, 4), (4, 4), (2, 12)])
def test_awkward_problems_have_finite_gradients(case, eve_antennas, antennas):
    problem = with_gradients(awkward_problems(eve_antennas, antennas)[case])
    model = irs.UnrolledSolver(5, "learned")
    total = model(problem).objective.sum() + irs.UnrolledSolver(8)(problem).rate.sum()
    gradients = torch.autograd.grad(total, [*problem.tensors, *model.parameters()])
    assert all(each.isfinite().all() for each in (total, *gradients))


@pytest.mark.parametrize("eve_antennas", [1, 3])
def test_a_bad_sample_leaves_shared_gradients_alone(eve_antennas):
    base, model = gaussian(eve_antennas=eve_antennas, count=3), irs.UnrolledSolver(2, "learned")

    def gradients(problem):
        shared, power = base.h_ai[0].clone().requires_grad_(), base.power.clone().requires_grad_()
        rate = model(irs.Problem(shared, *problem.tensors[1:5], power, 1.0)).rate
        return torch.autograd.grad(rate.nansum(), [shared, power, *model.parameters()])

    torch.testing.assert_close(gradients(spoiled(base)), gradients(base[[0, 2]]))


def test_checkpointing_stores_less_for_the_same_gradient():
    def run(checkpointing):
        problem, stored = with_gradients(gaussian(eve_antennas=2)), []
        hooks = (lambda tensor: stored.append(tensor.numel()) or tensor), (lambda tensor: tensor)
        with torch.autograd.graph.saved_tensors_hooks(*hooks):
            rate = irs.UnrolledSolver(8, checkpointing=checkpointing)(problem).rate.sum()
        return torch.autograd.grad(rate, problem.tensors), sum(stored)

    (plain, plain_size), (saving, saving_size) = run(False), run(True)
    torch.testing.assert_close(saving, plain)
    assert saving_size < plain_size / 3
