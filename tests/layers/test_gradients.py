import pytest
import torch
from torch.autograd import gradcheck

import irs_torch as irs
from irs_torch.model.problem import assemble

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
        solution = irs.UnrolledSolver(2, backend="torch")(
            irs.Problem(*tensors), theta, history=True
        )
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
    total = model(problem).objective.sum()
    for backend, layers in (("numba", 8), ("torch", 3)):
        total = total + irs.UnrolledSolver(layers, backend=backend)(problem).rate.sum()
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
            rate = irs.UnrolledSolver(8, checkpointing=checkpointing, backend="torch")(
                problem
            ).rate.sum()
        return torch.autograd.grad(rate, problem.tensors), sum(stored)

    (plain, plain_size), (saving, saving_size) = run(False), run(True)
    torch.testing.assert_close(saving, plain)
    assert saving_size < plain_size / 3


def objective_by_power(solver, eve_antennas=2):
    problem = gaussian(eve_antennas=eve_antennas)
    links, noises = problem.tensors[:5], problem.tensors[6:]
    return lambda power: solver(assemble((*links, power, *noises))).objective.sum()


FIRST_ORDER = {
    "solve": lambda problem: irs.solve(problem, "quasi-newton", tol=1e-12),
    "layers": irs.UnrolledSolver(2),
    "torch layers": irs.UnrolledSolver(2, backend="torch"),
    "checkpointed": irs.UnrolledSolver(2, checkpointing=True, backend="torch"),
    "spectral": irs.UnrolledSolver(0, "spectral"),
    "beam": lambda problem: irs.BeamformerLayer()(problem, phasors(5)),
}


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_a_second_derivative_raises_and_a_first_with_its_graph_does_not(name):
    objective = objective_by_power(FIRST_ORDER[name])
    power = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(objective(power), power, create_graph=True)
    difference = (objective(power + 1e-4) - objective(power - 1e-4)) / 2e-4
    torch.testing.assert_close(gradient, difference, atol=1e-5, rtol=0)
    with pytest.raises(RuntimeError, match="first derivatives"):
        torch.autograd.grad(gradient, power)


@pytest.mark.parametrize("name", ["solve", "layers"])
def test_forward_mode_raises(name):
    power = torch.tensor(2.0, dtype=torch.float64)
    with pytest.raises(RuntimeError, match="first derivatives"):
        torch.func.jvp(objective_by_power(FIRST_ORDER[name]), (power,), (power,))


def test_functional_gradients_equal_autograds():
    objective = objective_by_power(irs.UnrolledSolver(2))
    power = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(objective(power), power)
    torch.testing.assert_close(torch.func.grad(objective)(power), expected)
