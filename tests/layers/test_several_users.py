"""`PrecoderLayer` and the gradient layers, against NumPy, finite differences and "joint"."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open

import irs_torch as irs
from irs_torch.benchmarks.audit import DeviceAudit, operations_per_layer
from irs_torch.benchmarks.channel_kinds import SEVERAL_USERS, ChannelKind
from irs_torch.solvers.unrolled.solver import resized

from ..own_layers import Gives
from ..support import FORMATS, phasors, plain_total, plain_user_rates, several, spoiled, stepped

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


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("fairness", ["sum", "min"])
def test_a_layer_takes_the_step_that_autograd_and_scipy_give(fairness, backend):
    problem = several(4, 3, 1, 2, count=1, fairness=fairness, power=30.0)
    start, least = phasors(1, 4), fairness == "min"
    variables = [torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (4, 4, 5, 3)]

    def beams(angles, log_moduli, log_weights, log_shares):
        theta = start * (log_moduli + 1j * angles).exp()
        return irs.PrecoderLayer()(problem, theta, log_weights.exp() / 3, log_shares.exp()), theta

    precoder, theta = beams(*variables)
    torch.testing.assert_close(
        irs.UnrolledSolver(0, backend=backend)(problem, start).objective,
        irs.precoded_rate(problem, precoder, theta, signed=True),
    )
    effective = torch.cat(irs.effective_channels(problem, theta), 1)[0]
    powers = (effective @ precoder[0]).abs().square()
    nats = powers.sum(1, keepdim=True).log1p() - (powers.sum(1, keepdim=True) - powers).log1p()
    sizes = (nats.diagonal() / (1 + nats.diagonal())).detach()
    scale = 1 / (1 / sizes).mean() if least else sizes.mean()
    warmth = (1.5 if least else 1.2) * scale
    secrecy = nats.diagonal() - warmth * (nats[3:] / warmth).logsumexp(0)
    smoothed = -warmth * (-secrecy / warmth).logsumexp(0) if least else secrecy.sum()
    *gradients, slopes = torch.autograd.grad(smoothed, [*variables, powers])

    h, sent = effective.detach() * 30**0.5, precoder[0].detach() / 30**0.5
    unnulled = (torch.eye(5) + h @ h.mH / 3).inverse()
    outgoing = torch.cat([problem.h_ib[0] / 0.7**0.5, problem.h_ie[0] / 1.3**0.5]) * 30**0.5
    paths = (unnulled @ outgoing)[:, None] * (1j * start.mT * (problem.h_ai[0] @ sent)).mT
    jacobian = paths.flatten(0, 1)
    curvature = jacobian.mH @ ((-2 * slopes).clamp_min(0).view(-1, 1) * jacobian)
    strength = gradients[0].hypot(gradients[1])
    diagonal = strength + 0.6 * strength.mean()
    system, pull = (diagonal.diag() + curvature.real).numpy(), 1.3 * gradients[0].numpy()
    turns, _ = scipy.sparse.linalg.cg(system, pull, maxiter=2, M=np.diag(1 / diagonal.numpy()))
    log_weights = 0.8 * (gradients[2] / scale).tanh() - (not least) * torch.tensor([0, 0, 0, 1, 1])
    log_shares = (0.9 if least else 1.4) * (gradients[3] / scale).tanh()
    expected = beams(torch.from_numpy(turns), 0, log_weights, log_shares)
    watcher = Gives(lambda _, current: current)
    irs.UnrolledSolver([irs.GradientLayer(), watcher], backend=backend)(problem, start)
    torch.testing.assert_close(watcher.calls[0][1][1::-1], expected)


@pytest.mark.parametrize("name", [name for name in SEVERAL_USERS if "very loud" not in name])
def test_ten_layers_hold_on_every_kind_of_channel_and_thirty_are_no_worse(name):
    problem = SEVERAL_USERS[name].sample(64, seed=3)
    ten, thirty = (irs.UnrolledSolver(k, "spectral")(problem).rate.mean() for k in (10, 30))
    best = irs.solve(problem).rate.mean()
    assert ten > (0.95 if name in ("3 users", "3 users, line of sight") else 0.85) * best
    assert thirty > ten


def test_they_hold_at_ten_times_the_size():
    problem = ChannelKind(users=12, antennas=40, elements=320, sight_in=0.9).sample(4, seed=0)
    assert (
        irs.UnrolledSolver(10, "spectral")(problem).rate.sum() > 0.9 * irs.solve(problem).rate.sum()
    )


@pytest.mark.parametrize(("fairness", "lead"), [("sum", 2), ("min", 1)])
def test_the_spectral_start_aligns_the_strongest_user_or_for_fairness_the_weakest(fairness, lead):
    problem = near(fairness=fairness, dtype=torch.complex128)
    gains = torch.tensor([[1], [0.1], [10]])
    problem = dataclasses.replace(problem, h_ib=gains * problem.h_ib, h_ab=gains * problem.h_ab)
    links = {name: getattr(problem, name)[:, lead, None] for name in ("h_ib", "h_ab")}
    alone = dataclasses.replace(problem, users=1, **links)
    found = irs.UnrolledSolver(0, "spectral")(problem)
    torch.testing.assert_close(
        found.theta, irs.solve(alone, init="spectral", max_iterations=0).theta
    )
    torch.testing.assert_close(
        found.objective,
        irs.precoded_rate(
            problem, irs.PrecoderLayer()(problem, found.theta), found.theta, signed=True
        ),
    )


def test_with_too_many_users_it_favours_strong_ones_who_can_be_told_apart():
    problem = near(users=5, antennas=2, dtype=torch.complex128)
    for link in (problem.h_ib, problem.h_ab):
        link[:, 3] *= 30
        link[:, 0] = 0.9 * link[:, 3]
        link[:, 1] *= 10
    powers = irs.UnrolledSolver(0, "spectral")(problem).precoder.norm(dim=1).square()
    shares = powers / problem.power
    assert (shares[:, [1, 3]] > 0.49).all()


def test_under_a_line_of_sight_it_serves_one_user_even_at_a_high_snr():
    kind = dataclasses.replace(SEVERAL_USERS["3 users, line of sight"], snr=40)
    problem = kind.sample(32, seed=0)
    shares = irs.UnrolledSolver(0, "spectral")(problem.to(torch.complex128)).precoder.norm(dim=1)
    assert (shares.amax(1)[shares.any(1)] > 0.99).all()
    found = irs.UnrolledSolver(10, "spectral")(problem)
    assert found.rate.mean() > 0.9 * irs.solve(problem).rate.mean()


@pytest.mark.parametrize(("users", "share"), [(1, 0.88), (2, 0.85)])
def test_they_hold_against_eves_of_several_antennas(users, share):
    kind = ChannelKind(users=users, eves=2, eve_antennas=4 // users, snr=25)
    problem = kind.sample(48, seed=0)
    found = irs.UnrolledSolver(10, "spectral")(problem)
    assert found.rate.mean() > share * irs.solve(problem).rate.mean()


@pytest.mark.parametrize("init", ["ones", "spectral"])
def test_real_links_do_not_hold_the_phases_real(init):
    problem = SEVERAL_USERS["3 users, real"].sample(32, seed=0)
    assert irs.UnrolledSolver(10, init)(problem).rate.mean() > 0.95 * irs.solve(problem).rate.mean()
    assert (irs.UnrolledSolver(0)(near()).theta == 1).all()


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
    exported, model.backend = torch.export.export(model, (problem,)).module(), "torch"
    assert torch.equal(exported(problem).rate, model(problem).rate)
    model.backend = "auto"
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
    crowded = near(antennas=2, weights=(1, 2, 3)).to("meta")
    model = irs.UnrolledSolver(2, "spectral", learn_steps=True).to("meta")
    with DeviceAudit():
        model(problem, history=True).history.sum().backward()
        model(crowded).rate.sum().backward()
        irs.PrecoderLayer()(problem, problem.h_ai.new_ones(32))
    assert operations_per_layer(1, training=False, users=3) <= 250


def test_a_file_gets_the_lowest_version_that_holds_its_steps(tmp_path):
    def saved(model, problem):
        model.save(path)
        loaded = irs.UnrolledSolver.load(path)
        assert torch.equal(loaded(problem).rate, model(problem).rate)
        assert (loaded.several_users, loaded.damped) == (model.several_users, model.damped)
        with safe_open(path, "pt") as file:
            return file.metadata()["format_version"]

    model, path = irs.UnrolledSolver(2, "spectral", learn_steps=True), tmp_path / "w.safetensors"
    torch.nn.init.constant_(model.log_stride, 0.3)
    assert saved(model, near()) == "5"
    for problem, version in ((near(users=1), "2"), (near(), "5")):
        model(problem).rate.sum().backward()
        assert saved(model, near()) == version
    kept = irs.UnrolledSolver.load(FORMATS / "weights_v4.safetensors")
    assert (kept.several_users, kept.damped, saved(kept, near())) == (True, False, "4")


def test_a_state_dict_a_pickle_and_another_depth_keep_the_kind_of_layer():
    new, old = stepped(2, "auto"), stepped(2, "auto")
    old.load_state_dict(dict(new.named_parameters()))  # as release 4 wrote it
    assert not torch.allclose(new(near()).rate, old(near()).rate)
    for model in (new, old, new):
        other = stepped(2, "auto")
        other.damped = not model.damped
        other.load_state_dict(model.state_dict())
        for twin in (other, pickle.loads(pickle.dumps(model)), resized(model, 2, "ones")):
            assert torch.equal(twin(near()).rate, model(near()).rate)
    new.load_state_dict({}, strict=False)
    assert (new.damped, "damped=False" in repr(old)) == (True, True)


@pytest.mark.parametrize(("count", "dbw"), [(3, 25), (400, 75)])
def test_the_rate_as_a_loss_keeps_its_accuracy_in_single_precision(count, dbw):
    problem = near(dbw, count, antennas=8, elements=100)
    found = irs.UnrolledSolver(10, "spectral")(problem)
    shared = dataclasses.replace(problem, h_ie=problem.h_ie[0], h_ab=problem.h_ab[:1])

    def rates_and_gradients(problem, dtype):
        given = [x.to(dtype).requires_grad_() for x in (found.precoder, found.theta, problem.h_ai)]
        problem = dataclasses.replace(problem.to(dtype), h_ai=given[2])
        rates = irs.precoded_rate(problem, *given[:2], signed=True)
        return rates, torch.autograd.grad(rates.sum(), given)

    for each in (problem, shared):
        rates, gradients = rates_and_gradients(each, torch.complex64)
        expected, exact = rates_and_gradients(each, torch.complex128)
        torch.testing.assert_close(rates.double(), expected, atol=0, rtol=2e-7)
        for gradient, right in zip(gradients, exact, strict=True):
            assert (
                (gradient - right).flatten(1).norm(dim=1) < 1e-5 * right.flatten(1).norm(dim=1)
            ).all()


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: irs.UnrolledSolver(1)(near(bob_antennas=2)), "bob_antennas=2.*'joint'"),
        (lambda: irs.PrecoderLayer()(near(bob_antennas=2), phasors(32)), "bob_antennas=2.*'joint'"),
        (lambda: irs.UnrolledSolver(1, backend="triton")(near()), "use 'auto' or 'torch'"),
        (lambda: irs.PrecoderLayer()(near(), phasors(32), torch.ones(3)), r"row_weights.*4\) fits"),
        (lambda: irs.PrecoderLayer()(near(), phasors(32), None, -torch.ones(3)), "shares must be"),
    ],
)
def test_bad_input_is_named(work, message):
    with pytest.raises(ValueError, match=message):
        work()


@pytest.mark.parametrize("elements", [32, 320])  # at 320, each user is in the other's exact null
@pytest.mark.parametrize("weights", [None, (1.0, 1.0)])
def test_the_start_passes_over_a_user_in_the_direction_of_an_eve(elements, weights):
    def steering(count, sine):
        return np.exp(1j * np.pi * sine * np.arange(count))

    h_ai = np.outer(steering(elements, 0.3), steering(4, 0.2))
    h_ib = np.stack([1.1 * steering(elements, 0.5), steering(elements, -0.4)])
    for eve, served in ((1.3, 1.0), (1e-5, 1.1)):  # one who hears nothing is no reason to
        h_ie = eve * steering(elements, 0.5 + 0.06 / elements)[None]
        problem = irs.Problem(h_ai, h_ib, h_ie, None, None, 1.0, 1.0, users=2, weights=weights)
        alone = np.log2(1 + 4 * (served * elements) ** 2)
        assert irs.UnrolledSolver(10, "spectral")(problem).rate.item() == pytest.approx(
            alone, rel=0.01
        )
