"""`PrecoderLayer` and the gradient layers, against NumPy, finite differences and "joint"."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open

import irs_torch as irs
from irs_torch.benchmarks.audit import DeviceAudit, operations_per_layer

from ..support import FORMATS, phasors, plain_total, plain_user_rates, several, spoiled

SMALL = st.integers(1, 3)
PROBLEMS = st.builds(
    several,
    st.integers(1, 5),
    st.integers(2, 4),
    st.just(1),
    SMALL,
    SMALL,
    seed=st.integers(0, 999),
    power=st.sampled_from([0.1, 10.0, 1e5]),
    fairness=st.sampled_from(["sum", "min"]),
    leakage=st.sampled_from(["worst", "mean"]),
)


def near(dbw=25, count=4, dtype=torch.complex64, **sizes):
    scenario = irs.Scenario(bob_x=48, power=10 ** (dbw / 10), **{"users": 3} | sizes)
    return scenario.sample(count, seed=5, dtype=dtype)


def plain_precoder(problem, theta, weights, shares):
    h_ai, h_ib, h_ie, h_ab, h_ae, power, bob, eve = (x.numpy() for x in problem.tensors)
    reflected = np.diag(theta) @ h_ai
    h = np.vstack([(h_ib @ reflected + h_ab) / bob**0.5, (h_ie @ reflected + h_ae) / eve**0.5])
    system = np.eye(len(h.T)) + power * h.conj().T @ np.diag(weights) @ h
    beams = np.linalg.solve(system, h[: len(shares)].conj().T)
    return beams / np.linalg.norm(beams, axis=0) * np.sqrt(power * shares / shares.sum())


@given(PROBLEMS)
def test_the_precoder_is_the_formula(problem):
    rows, rng = problem.users + problem.h_ie.shape[-2], np.random.default_rng(0)
    theta, weights, shares = 0.7 * phasors(2, 4), rng.random(rows), rng.random((2, problem.users))
    found = irs.PrecoderLayer()(problem, theta, weights, shares)
    expected = plain_precoder(problem[1], theta[1].numpy(), weights, shares[1])
    np.testing.assert_allclose(found[1], expected, rtol=1e-5)
    even = np.full(rows, 1 / problem.users), np.ones(problem.users)
    expected = plain_precoder(problem[0], theta[0].numpy(), *even)
    np.testing.assert_allclose(irs.PrecoderLayer()(problem, theta)[0], expected, rtol=1e-5)


def test_the_precoders_gradient_reaches_everything():
    problem = several(3, 2, 1, 1, 1, count=1)

    def precoder(theta, weights, shares, *tensors):
        return irs.PrecoderLayer()(irs.Problem(*tensors, users=2), theta, weights, shares)

    given = phasors(1, 4), torch.rand(3).double() + 0.1, torch.rand(2).double() + 0.1
    inputs = [each.clone().requires_grad_() for each in (*given, *problem.tensors)]
    assert torch.autograd.gradcheck(precoder, inputs, fast_mode=True)


def test_no_share_no_path_and_no_eve():
    problem = near(eves=0)
    problem.h_ib[0, 1] = problem.h_ab[0, 1] = 0
    shares = torch.tensor([1.0, 2.0, 0.0], requires_grad=True)
    found = irs.PrecoderLayer()(problem, torch.ones(32), torch.ones(3), shares)
    powers = found.abs().square().sum(1) / problem.power
    torch.testing.assert_close(powers[:2], torch.tensor([[1, 0, 0], [1 / 3, 2 / 3, 0]]))
    assert torch.autograd.grad(found.real.sum(), shares)[0].isfinite().all()


@given(PROBLEMS, st.integers(0, 4))
def test_the_rates_and_the_history_are_the_formula(problem, layers):
    problem = dataclasses.replace(problem, weights=(1.0, 3.0, 0.5, 2.0)[: problem.users])
    found = irs.UnrolledSolver(layers + 1, "spectral")(problem, history=True)
    fewer = irs.UnrolledSolver(layers, "spectral")(problem)
    torch.testing.assert_close(found.history[:, -2], fewer.objective)
    assert found.iterations.tolist() == [layers + 1] * 2
    for k in (found.rate > 0).nonzero()[:, 0]:
        rates = plain_user_rates(problem[k], found.precoder[k], found.theta[k])
        assert found.rate[k].item() == pytest.approx(plain_total(problem, rates.clip(0)), abs=1e-7)
        assert found.precoder[k].norm().square().item() == pytest.approx(problem.power.item())


@pytest.mark.parametrize("fairness", ["sum", "min"])
def test_a_layer_steps_along_autograds_gradient_of_the_precoders_rate(fairness):
    problem = several(4, 3, 1, 1, 2, count=1, fairness=fairness, power=30.0)
    start = phasors(1, 4)
    variables = [torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (4, 5, 3)]
    theta = start * (1j * variables[0]).exp()
    precoder = irs.PrecoderLayer()(problem, theta, variables[1].exp() / 3, variables[2].exp())
    torch.testing.assert_close(
        irs.UnrolledSolver(0)(problem, start).objective,
        irs.precoded_rate(problem, precoder, theta, signed=True),
    )
    nats = irs.user_rates(problem, precoder, theta, signed=True) * np.log(2)
    smoothed = nats.sum() if fairness == "sum" else -(-nats / 1.75).logsumexp(1).sum()
    grad_angles, _, grad_shares = torch.autograd.grad(smoothed, variables)
    moved = irs.UnrolledSolver(1)(problem, start)
    assert torch.equal((moved.theta / start).angle().sign()[0], grad_angles.sign())
    assert torch.equal(moved.precoder[0].norm(dim=0).argsort(), grad_shares.argsort())


@pytest.mark.parametrize("dbw", [-10, 25, 55])
@pytest.mark.parametrize(
    "sizes",
    [
        {"antennas": 6},
        {"users": 5, "antennas": 2},
        {"eves": 2, "eve_antennas": 2, "fairness": "min"},
    ],
)
def test_gradients_match_finite_differences(dbw, sizes):
    problem = near(dbw, 1, torch.complex128, elements=5, **sizes)
    model = irs.UnrolledSolver(2, learn_steps=True).double()
    names = [name for name, _ in model.named_parameters()]

    def objective(theta, stride, momentum, *tensors):
        scaled = [x * size for x, size in zip(tensors, sizes_of_tensors, strict=True)]
        moved = irs.Problem(
            *scaled, **{k: getattr(problem, k) for k in ("users", "eves", "fairness")}
        )
        steps = dict(zip(names, (stride, momentum), strict=True))
        return torch.func.functional_call(model, steps, (moved, theta)).objective

    sizes_of_tensors = [each.abs().max() for each in problem.tensors]
    tensors = [x / size for x, size in zip(problem.tensors, sizes_of_tensors, strict=True)]
    inputs = [
        x.detach().clone().requires_grad_() for x in (phasors(1, 5), *model.parameters(), *tensors)
    ]
    assert torch.autograd.gradcheck(objective, inputs, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize(
    ("dbw", "sizes"),
    [
        (25, {}),
        (25, {"fairness": "min"}),
        (15, {"eves": 2}),
        (35, {"users": 4}),
        (25, {"users": 4, "eves": 0}),
        (25, {"users": 6, "antennas": 16, "elements": 64}),
        (15, {"users": 1, "eves": 4}),
        (-5, {}),
    ],
)
def test_ten_layers_come_near_the_joint_method_and_more_come_nearer(dbw, sizes):
    problem = near(dbw, 48, **sizes)
    history = irs.UnrolledSolver(40, "spectral")(problem, history=True).history.mean(0)
    best = irs.solve(problem, init="spectral" if dbw > 0 else "ones").rate.mean()
    assert history[10] > (0.95 if dbw > 0 else 0.85) * best
    assert history[40] > history[10]


def test_a_layer_with_no_stride_and_no_momentum_stands_still():
    problem, model = near(), irs.UnrolledSolver(2, learn_steps=True)
    with torch.no_grad():
        model.log_stride[1], model.momentum[1] = -50, -0.5
    torch.testing.assert_close(model(problem).theta, irs.UnrolledSolver(1)(problem).theta)


def test_a_bad_sample_and_a_user_with_no_path_spoil_nothing():
    problem = near()
    problem.h_ib[2, 0] = problem.h_ab[2, 0] = 0
    problem.h_ai[3] = 0
    model, power = irs.UnrolledSolver(4, "spectral", learn_steps=True), problem.power.clone()
    links = spoiled(problem).h_ib.clone().requires_grad_()
    bad = dataclasses.replace(spoiled(problem), h_ib=links, power=power.requires_grad_())
    found = model(bad)
    assert found.status.tolist() == [1, 2, 1, 1]
    torch.testing.assert_close(found.rate[[0, 2, 3]], model(problem).rate[[0, 2, 3]])
    gradients = torch.autograd.grad(found.objective.nansum(), [power, links, *model.parameters()])
    assert all(each.isfinite().all() for each in gradients)


def test_every_mode_and_batch_shape_gives_the_same():
    problem, model = near(eves=2), irs.UnrolledSolver(3, "spectral", learn_steps=True)
    expected = model(problem).rate
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu")):
        with mode:
            assert torch.equal(model(problem).rate, expected)
    assert torch.equal(torch.export.export(model, (problem,)).module()(problem).rate, expected)
    torch.testing.assert_close(model(problem[1]).rate, expected[1])
    torch.testing.assert_close(model(problem[torch.arange(4).view(2, 2)]).rate.flatten(), expected)
    assert model(problem[:0], history=True).history.shape == (0, 4)
    (plain,) = torch.autograd.grad(expected.sum(), model.log_stride)
    model.checkpointing = True
    torch.testing.assert_close(
        torch.autograd.grad(model(problem).rate.sum(), model.log_stride)[0], plain
    )


def test_it_never_waits_for_the_host_and_makes_few_operations():
    problem = near(eves=2, eve_antennas=2, fairness="min", weights=(1, 2, 3)).to("meta")
    model = irs.UnrolledSolver(2, "spectral", learn_steps=True).to("meta")
    with DeviceAudit():
        model(problem, history=True).history.sum().backward()
        irs.PrecoderLayer()(problem, problem.h_ai.new_ones(32))
    assert operations_per_layer(1, training=False, users=3) <= 150


def test_steps_for_several_users_are_saved_as_version_4(tmp_path):
    model, path = irs.UnrolledSolver(2, "spectral", learn_steps=True), tmp_path / "w.safetensors"
    torch.nn.init.constant_(model.log_stride, 0.3)
    for problem, version in ((near(users=1), "2"), (near(), "4")):
        expected = model(problem).rate
        expected.sum().backward()
        model.save(path)
        with safe_open(path, "pt") as file:
            assert file.metadata()["format_version"] == version
        assert torch.equal(irs.UnrolledSolver.load(path)(problem).rate, expected)
    kept = irs.UnrolledSolver.load(FORMATS / "weights_v4.safetensors")
    assert kept.several_users
    torch.testing.assert_close(kept(near()).rate, expected)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: irs.UnrolledSolver(1)(near(bob_antennas=2)), "bob_antennas=2.*'joint'"),
        (lambda: irs.PrecoderLayer()(near(bob_antennas=2), phasors(32)), "bob_antennas=2.*'joint'"),
        (lambda: irs.UnrolledSolver(1, backend="numba")(near()), "use 'auto' or 'torch'"),
        (lambda: irs.PrecoderLayer()(near(), phasors(32), torch.ones(3)), r"row_weights.*4\) fits"),
        (lambda: irs.PrecoderLayer()(near(), phasors(32), None, -torch.ones(3)), "shares must be"),
    ],
)
def test_bad_input_is_named(work, message):
    with pytest.raises(ValueError, match=message):
        work()
