"""`maximise`'s status, against SLSQP, published optima and closed forms."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

import irs_torch as irs
from irs_torch import Status
from irs_torch.benchmarks.maximise import operations_per_step

from ..support import SLOW, functions_of
from .hock_schittkowski import CASES, rosenbrock


def double(*rows):
    return torch.tensor(rows, dtype=torch.float64)


def energy(tensor):
    return (tensor * tensor.conj()).real


@pytest.mark.parametrize("number", CASES)
def test_hock_and_schittkowski(number):
    case = CASES[number]
    start = double(case.start)
    limits = {"ineq": case.inequalities, "eq": case.equalities}
    ours = [each and (lambda _, x, f=each: torch.stack(f(*x.T), 1)) for each in limits.values()]
    found = irs.maximise(
        lambda _, x: -case.loss(*x.T),
        {"x": irs.Interval(start, *double(*case.bounds)) if case.bounds else start},
        constraints=ours[0],
        equalities=ours[1],
    )
    assert found.status == Status.CONVERGED
    loss = -found.objective.item()
    # Where there are several optima, SLSQP must agree that ours is one.
    polished = scipy.optimize.minimize(
        lambda x: case.loss(*torch.tensor(x)).item(),
        found.variables["x"][0].numpy(),
        method="SLSQP",
        bounds=case.bounds and list(zip(*case.bounds, strict=True)),
        constraints=[
            {"type": kind, "fun": lambda x, f=each: torch.stack(f(*torch.tensor(x))).numpy()}
            for kind, each in limits.items()
            if each
        ],
    )
    assert loss == pytest.approx(polished.fun, rel=1e-4, abs=1e-5)
    if number != 15:
        assert loss == pytest.approx(case.least, rel=1e-4, abs=1e-5)


def test_equalities_have_multipliers_of_either_sign_and_gradients():
    radius = double(0.5, 2).requires_grad_()
    found = irs.maximise(
        lambda _, x: -(x - double([1, 0, 1])).square().sum(1),
        {"x": double([1, 1, 1])},
        radius,
        constraints=lambda _, x: 0.25 - x[:, 2],
        equalities=lambda radius, x: radius - x[:, :2].norm(dim=1),
    )
    assert found.status.tolist() == [Status.CONVERGED] * 2
    close = {"atol": 1e-3, "rtol": 0}
    torch.testing.assert_close(found.variables["x"], double([0.5, 0, 0.25], [2, 0, 0.25]), **close)
    torch.testing.assert_close(found.multipliers, double([1.5, 1], [1.5, -2]), **close)
    (gradient,) = torch.autograd.grad(found.objective.sum(), radius)
    torch.testing.assert_close(gradient, double(1, -2), **close)


def test_an_equality_that_cannot_hold_is_infeasible_and_two_inequalities_do_for_one():
    def run(**limits):
        return irs.maximise(lambda _, x: x.sum(1), {"x": double([1, 2])}, **limits)

    found = run(equalities=lambda _, x: x.square().sum(1) + 3)
    assert (found.status.item(), found.violation.item()) == (3, pytest.approx(3, abs=1e-3))
    found = run(constraints=lambda _, x: (x.square().sum(1, keepdim=True) - 2) * double([1, -1]))
    assert (found.status.item(), found.objective.item()) == (0, pytest.approx(2, abs=1e-4))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rise", [lambda x: x, torch.square, torch.exp, torch.log])
def test_an_unbounded_objective_never_converges(rise, dtype):
    start = torch.ones(1, 1, dtype=dtype)
    found = irs.maximise(lambda _, x: rise(x[:, 0]), {"x": start}, max_iterations=700)
    assert found.status == Status.MAX_ITERATIONS


@pytest.mark.parametrize("start", [(-1.2, 1), (30, -20), (0, 0)])
@pytest.mark.parametrize(("offset", "unit"), [(1, 1e-7), (0, 1), (0, 1e-12), (-1e6, 1)])
def test_a_valley_is_followed_to_its_end_whatever_the_offset(offset, unit, start):
    found = irs.maximise(lambda _, x: offset - unit * rosenbrock(*x.T), {"x": double(start)})
    assert found.status == Status.CONVERGED
    assert found.iterations < 500
    torch.testing.assert_close(found.variables["x"], double([1, 1]), atol=2e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("angle", [0.0, 0.3])
def test_one_tensor_may_hold_watts_and_an_angle(angle, dtype):
    def objective(_, x):
        return (x[:, 1] - 1).cos() - (1e9 * x[:, 0] - 3).square()

    found = irs.maximise(objective, {"x": torch.tensor([[1e-9, angle]], dtype=dtype)})
    assert found.status == Status.CONVERGED
    assert found.variables["x"][0].tolist() == pytest.approx([3e-9, 1], rel=2e-3, abs=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("start", [10.0, 1e3])
@pytest.mark.parametrize("power", [2, 4])
def test_a_limit_is_met_however_steep_the_start(start, power, dtype):
    found = irs.maximise(
        lambda _, x: x.sum(1),
        {"x": torch.full((1, 2), start, dtype=dtype)},
        constraints=lambda _, x: 0.01 - (x**power).sum(1),
    )
    assert found.status == Status.CONVERGED
    assert found.violation < 1e-6
    assert found.objective.item() == pytest.approx(2 * 0.005 ** (1 / power), rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_optimum_of_zero_converges(dtype):
    for objective in (lambda _, x: -energy(x).sum(1), lambda _, x: -energy(x - 2).square().sum(1)):
        for start in (
            torch.tensor([[1, 3]], dtype=dtype),
            torch.tensor([[1, 3]], dtype=dtype) * 1j,
        ):
            found = irs.maximise(objective, {"x": start})
            assert found.status == Status.CONVERGED
            assert found.iterations < 300
            assert found.objective > -1e-9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_variables_held_at_an_answer_are_feasible_and_elsewhere_not(dtype):
    targets = 3 * torch.randn(20, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))

    def run(x):
        return irs.maximise(
            lambda target, x: (x * target).sum(1),
            {"x": x},
            targets,
            constraints=lambda _, x: 1 - x.square().sum(1),
        )

    x = run(torch.ones(1, 3, dtype=dtype)).variables["x"]
    assert (run(irs.Interval(x, x, x)).status == Status.CONVERGED).all()
    assert (run(irs.Interval(x, 1.001 * x, 1.001 * x)).status == Status.INFEASIBLE).all()


def test_one_coordinate_at_rest_does_not_end_a_run():
    def objective(_, x):
        return 1 - 1e-7 * (rosenbrock(x[:, 0], x[:, 1]) + x[:, 2].square())

    found = irs.maximise(objective, {"x": double([30, -20, 0])})
    torch.testing.assert_close(found.variables["x"], double([1, 1, 0]), atol=2e-3, rtol=0)


def test_a_held_violation_of_any_size_is_converged_or_infeasible():
    x = 1 + torch.logspace(-9, -4, 40, dtype=torch.float64)[:, None]
    found = irs.maximise(
        lambda _, x: x[:, 0],
        {"x": irs.Interval(x, x, x)},
        constraints=lambda _, x: 1 - x,
        max_iterations=900,
    )
    assert found.status.unique_consecutive().tolist() == [Status.CONVERGED, Status.INFEASIBLE]


def least_power(problem, form, logarithm, start, **options):
    """For an SINR of 100 at each user."""
    others = 1 - torch.eye(problem.users)

    def spare(problem, theta, w):
        received = energy(irs.effective_channels(problem, theta)[0] @ w)
        wanted, unwanted = received.diagonal(0, 1, 2), 1 + (received * others).sum(2)
        if form == "watts":
            return 1e-11 * (wanted - 100 * unwanted)
        sinr = wanted / unwanted
        return sinr - 100 if form == "ratio" else sinr.log1p() / math.log(2) - math.log2(101)

    def saved(problem, theta, w):
        return -energy(w).sum((1, 2)).log() if logarithm else -energy(w).sum((1, 2))

    theta = problem.h_ai.new_ones(len(problem), problem.elements)
    w = irs.effective_channels(problem, theta)[0].mH
    w = torch.ones_like(w) if start == "ones" else w / w.norm(dim=1, keepdim=True)
    variables = {"theta": irs.Phasors(theta), "w": w}
    return irs.maximise(saved, variables, problem, constraints=spare, **options)


@pytest.mark.parametrize(
    "way",
    [
        ("ratio", False, "ones"),
        SLOW(("ratio", True, "matched")),
        SLOW(("watts", False, "matched")),
        SLOW(("bits", True, "ones")),
    ],
)
def test_the_least_power_for_each_users_sinr_in_any_form(way, data):
    found = least_power(irs.load_problem(data / "least_power.npz", eves=0, power="1W"), *way)
    assert (found.status == Status.CONVERGED).all()
    ratio = (
        energy(found.variables["w"]).sum((1, 2)) / np.load(data / "least_power.npz")["peer_power"]
    )
    assert 10 * ratio.log10().abs().max() < 0.05


@pytest.mark.parametrize("steps", [5, 40, 100])
def test_a_run_that_is_cut_short_keeps_a_feasible_point(steps):
    problem = irs.Scenario(users=2, eves=0, elements=4).sample(8, seed=0, dtype=torch.complex128)
    theta = torch.ones(8, 4, dtype=torch.complex128)
    start = 30 * torch.linalg.pinv(irs.effective_channels(problem, theta)[0])

    def spare(problem, theta, w):
        received = energy(irs.effective_channels(problem, theta)[0] @ w)
        return received.diagonal(0, 1, 2) / (1 + received.flip(2).diagonal(0, 1, 2)) - 100

    found = irs.maximise(
        lambda _, theta, w: -energy(w).sum((1, 2)).log(),
        {"theta": irs.Phasors(theta), "w": start},
        problem,
        constraints=spare,
        max_iterations=steps,
    )
    assert found.violation.max() < 0.01
    assert (found.objective >= -energy(start).sum((1, 2)).log()).all()


@pytest.mark.slow
def test_sensing(data):
    problem = irs.load_problem(data / "sensing.npz")
    theta = problem.h_ai.new_ones(8, 36)

    def received(problem, theta, w):
        return energy(torch.cat(irs.effective_channels(problem, theta), 1) @ w)

    def spare(problem, theta, w):
        powers = received(problem, theta, w)
        sinrs = powers[..., :3] / (1 + powers @ (1 - torch.eye(7, 3, dtype=powers.dtype)))
        return torch.cat([sinrs.diagonal(0, 1, 2) - 10, 1 - sinrs[:, 3]], 1)

    beams = torch.linalg.pinv(torch.cat(irs.effective_channels(problem, theta), 1))
    beams = (beams / beams.norm(dim=1, keepdim=True))[..., [0, 1, 2, 3, 3, 3, 3]]
    found = irs.maximise(
        lambda *data, **x: 1e-12 * received(*data, **x)[:, 3].sum(1),
        {
            "theta": irs.Phasors(theta),
            "w": irs.PowerLimited(beams * double(2, 2, 2, 1, 1, 1, 1) / 2, 10.0),
        },
        problem,
        constraints=spare,
    )
    assert (found.status == Status.CONVERGED).all()
    assert (
        found.objective.mean() > 0.99 * np.load(data / "sensing.npz")["peer_gain_one_start"].mean()
    )


@pytest.mark.slow
def test_a_star_surfaces_coupling(data):
    problem = irs.load_problem(data / "star_coupled.npz", eves=0, links=["h_ab=none"])
    found = functions_of("star_surface.py").design(problem, coupled=True)
    assert (found.status == Status.CONVERGED).all()
    assert found.violation.max() < 1e-5
    assert found.objective.mean() > 40.83


@pytest.mark.parametrize("logarithm", [SLOW(False), True])
def test_the_least_power_for_one_user(logarithm):
    problem = irs.Scenario().sample(256, seed=0)

    def beam(w, level):
        return w / w.norm(dim=1, keepdim=True) * (level / 2).exp() if logarithm else w * level.sgn()

    found = irs.maximise(
        lambda _, theta, w, level: -level[:, 0] if logarithm else -energy(beam(w, level)).sum(1),
        {
            "theta": irs.Phasors(torch.ones(1, 32)),
            "w": torch.ones(1, 4) + 0j,
            "level": torch.ones(1, 1),
        },
        problem,
        constraints=lambda problem, theta, **x: (
            irs.secrecy_rate(problem, beam(**x), theta, signed=True) - 4
        ),
    )
    assert (found.status == Status.CONVERGED).all()
    power = energy(beam(found.variables["w"], found.variables["level"])).sum(1)
    links = problem.tensors[:5]
    reached = irs.solve(irs.Problem(*links, power, problem.noise_bob), "quasi-newton").rate
    assert reached.mean().item() == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize("constrained", [False, True])
def test_a_step_makes_few_operations(constrained):
    assert operations_per_step(constrained) <= 180
