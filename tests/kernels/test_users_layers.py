"""The kernel of the layers for several users, against torch, which defines it."""

import dataclasses
import math
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import irs_torch as irs
from irs_torch.benchmarks.channel_kinds import SEVERAL_USERS, ChannelKind
from irs_torch.kernels import choice
from irs_torch.kernels.cpu.ascent import launch

from ..pretend_cuda import pretend
from ..support import assert_same_gradients, blocked, phasors, several, spoiled, stepped

PROBLEMS = st.builds(
    several,
    st.integers(1, 7),
    st.integers(1, 5),
    st.just(1),
    st.integers(2, 3) | st.just(1),
    count=st.sampled_from([1, 9]),
    seed=st.integers(0, 999),
    power=st.sampled_from([1e-3, 10.0, 1e5]),
    fairness=st.sampled_from(["sum", "min"]),
    leakage=st.sampled_from(["worst", "mean"]),
).map(lambda each: dataclasses.replace(each, weights=(2.0, 3.0, 0.5, 1.0, 1.0)[: each.users]))
OUTPUTS = ("theta", "precoder", "rate", "objective", "history")


def outputs_and_gradients(model, problem, start, outputs=OUTPUTS):
    """Of a random mix of the outputs, in the start and the steps."""
    start = [each.clone().requires_grad_() for each in start]
    solution, rng, loss = model(problem, tuple(start), history=True), np.random.default_rng(0), 0
    found = {name: getattr(solution, name) for name in OUTPUTS}
    found["precoder"] = found["precoder"] / problem.power.sqrt()[..., None, None]
    for name in outputs:
        weights = torch.tensor(rng.normal(size=(*found[name].shape, 2)) @ [1, 1j])
        loss = loss + (found[name] * weights.to(problem.device)).real.nansum()
    gradients = torch.autograd.grad(loss, [*start, *model.parameters()])
    found |= {f"gradient {k}": each for k, each in enumerate(gradients)}
    return {name: each.detach().cpu() for name, each in found.items()}


def agrees(problem, start=None, outputs=OUTPUTS, depth=3, limit=1e-6, **attributes):
    start = start or [1.3 * phasors(*problem.batch_shape, problem.elements)]
    models = [stepped(depth, backend) for backend in ("numba", "torch")]
    for model in models:
        vars(model).update(attributes)
    found, expected = (outputs_and_gradients(x, problem, start, outputs) for x in models)
    assert_same_gradients(found, expected, limit)


@given(PROBLEMS, st.booleans())
def test_every_value_and_gradient_is_the_layers(problem, damped):
    agrees(problem, damped=damped)


@pytest.mark.parametrize("damped", [False, True])
def test_no_digits_are_lost_where_the_beams_cannot_turn(damped):
    """With one antenna, the gradient in a beam's direction is a sum of large terms that is 0."""
    problem = several(1, 2, 1, 1, count=1, seed=3, power=1e5, weights=(2.0, 3.0))
    agrees(problem, limit=1e-8, damped=damped)


@pytest.mark.parametrize("name", SEVERAL_USERS)
def test_they_agree_through_ten_layers_on_every_kind_of_channel(name):
    problem = SEVERAL_USERS[name].sample(9, seed=0, dtype=torch.complex128)
    # Against those Eves, ten layers turn a change of 1e-14 into 1e-2, also in torch alone.
    depth = 3 if "very loud" in name else 10
    agrees(problem, [irs.UnrolledSolver(0, "spectral")(problem).theta], depth=depth)


def test_they_agree_at_ten_times_the_size():
    kind = ChannelKind(users=30, eves=3, antennas=40, elements=320)
    agrees(kind.sample(2, seed=0, dtype=torch.complex128), depth=2)


@pytest.mark.parametrize("output", OUTPUTS)
def test_each_output_alone(output):
    agrees(several(each=1, count=3, power=30.0), outputs=[output])


@pytest.mark.parametrize(
    "attributes", [{"phase_bits": 2}, {"checkpointing": True}, {"layers": 2}], ids=str
)
def test_they_agree_on_a_grid_without_a_tape_and_with_steps_to_spare(attributes):
    agrees(several(each=1, count=3, power=30.0), **attributes)


def test_they_agree_from_a_start_that_has_beams_or_that_the_batch_shares():
    problem = several(3, 3, 1, count=3, power=30.0)
    agrees(problem, [phasors(3, 4), phasors(3, 3, 3) * torch.tensor([1, 0.2, 0.6])])
    agrees(problem, [phasors(4) * torch.tensor([1, 0, 2, 1])])
    agrees(dataclasses.replace(problem, h_ai=problem.h_ai[0], power=torch.tensor([[1.0], [9.0]])))


@pytest.mark.parametrize("links", [["h_ai"], ["h_ib", "h_ab"], ["h_ie", "h_ae"], ["h_ab", "h_ae"]])
def test_they_agree_on_blocked_links(links):
    agrees(blocked(several(each=1, count=3, power=30.0), *links))


def test_they_agree_on_a_user_with_no_path_and_on_twin_eves():
    problem = several(4, 3, 1, count=3, power=30.0)
    problem.h_ib[1, 2] = problem.h_ab[1, 2] = 0
    problem.h_ie[2, 1], problem.h_ae[2, 1] = problem.h_ie[2, 0], problem.h_ae[2, 0]
    agrees(problem)
    least = dataclasses.replace(problem, fairness="min")
    found = outputs_and_gradients(stepped(3, "numba"), least, [phasors(3, 4)])
    assert all(each.isfinite().all() for each in found.values())
    assert found["rate"][1] == 0


def test_a_bad_sample_or_start_spoils_no_other():
    problem, theta = spoiled(several(each=1, count=10, power=30.0)), phasors(10, 4)
    theta[8, 1] = math.inf
    agrees(problem, [theta])
    assert (stepped(2, "numba")(problem, theta).status == 2).nonzero()[:, 0].tolist() == [1, 8]


@pytest.mark.parametrize("fairness", ["sum", "min"])
def test_finite_differences(fairness):
    problem = several(3, 3, 1, count=2, power=30.0, fairness=fairness, weights=(1, 2, 3))
    model = stepped(3, "numba")

    def outputs(theta, log_stride, momentum):
        steps = {"log_stride": log_stride, "momentum": momentum}
        found = torch.func.functional_call(model, steps, (problem, theta, True))
        return found.history, found.theta, found.precoder

    inputs = (1.7 * phasors(2, 4)).requires_grad_(), *model.parameters()
    assert torch.autograd.gradcheck(outputs, inputs, atol=1e-6, rtol=1e-4)


def street(dbw, **fields):
    scenario = irs.Scenario(users=3, bob_x=48, power=irs.dbw_to_watts(dbw), **fields)
    return scenario.sample(32, seed=0)


@pytest.mark.parametrize(
    "problem",
    [
        *(street(dbw) for dbw in (-10, 25, 55)),
        street(55, eves=3, fairness="min"),
        SEVERAL_USERS["3 users, line of sight"].sample(32, seed=0),
        SEVERAL_USERS["3 users, line of sight, 50 dB"].sample(32, seed=0),
    ],
)
def test_single_precision_is_no_further_from_double_than_torchs_is(problem):
    start = irs.UnrolledSolver(0, "spectral")(problem).theta

    def gradient(backend, dtype):
        model, given = stepped(10, backend), [start.to(dtype)]
        return outputs_and_gradients(model, problem.to(dtype), given, ["objective"])["gradient 0"]

    exact = gradient("torch", torch.complex128)
    ours, theirs = (
        (gradient(backend, torch.complex64) - exact).norm(dim=1) / exact.norm(dim=1)
        for backend in ("numba", "torch")
    )
    assert ours.median() < 2 * theirs.median()
    assert ours.max() < 2 * theirs.max()


def test_the_rate_is_that_of_the_rounded_answer():
    problem = street(75)
    found = irs.UnrolledSolver(10, "spectral", backend="numba")(problem)
    torch.testing.assert_close(found.rate, found.rate_on(problem), atol=0, rtol=2e-7)


def test_the_bits_depend_on_neither_the_batch_nor_the_threads():
    problem, theta = spoiled(street(25)[torch.arange(96) % 32]), phasors(96, 32).cfloat()

    def run(part):
        start = theta[part].clone().requires_grad_()
        found = stepped(3, "numba")(problem[part], start)
        return found.theta, *torch.autograd.grad(found.objective.nansum(), start)

    few = run(slice(70, 73))
    torch.set_num_threads(3)
    try:
        assert all(map(torch.equal, (each[70:73] for each in run(slice(None))), few))
    finally:
        torch.set_num_threads(1)


@given(PROBLEMS, st.sampled_from([1, 4, 77]), st.integers(0, 3))
def test_it_keeps_within_its_scratch_memory_and_its_tape(problem, elements, depth):
    def guarded(kernel, sizes, work, room):
        def run(queue, permit, slots, scratch):
            memory = np.zeros(2 * room + 4096, np.uint8)
            fingerprint = kernel(queue, permit, slots, memory)
            assert (memory[:room].any(), memory[room:].any()) == (True, False)
            return fingerprint

        return run_threads(run, sizes, work, room)

    places = torch.arange(elements) % 4
    links = {"h_ai": problem.h_ai[:, places], "h_ib": problem.h_ib[..., places]}
    problem = dataclasses.replace(problem, h_ie=problem.h_ie[..., places], **links)
    model, start = irs.UnrolledSolver(depth, backend="numba"), [phasors(len(problem), elements)]
    expected = outputs_and_gradients(model, problem, start)
    run_threads, tape_bytes = launch.run_threads, launch.tape_bytes
    # If one tape ran into the next, more room between them would change the gradients.
    with (
        mock.patch.object(launch, "run_threads", guarded),
        mock.patch.object(launch, "tape_bytes", lambda *given: 3 * tape_bytes(*given)),
    ):
        assert_same_gradients(outputs_and_gradients(model, problem, start), expected, 0)


def test_a_second_derivative_raises_and_so_does_a_changed_link():
    problem, model = several(each=1), stepped(2, "numba")
    loss = model(problem).objective.sum() + model.momentum.square().sum()
    (gradient,) = torch.autograd.grad(loss, model.momentum, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives in reverse mode only"):
        torch.autograd.grad(gradient.sum(), model.momentum)
    objective = model(problem, phasors(2, 4)).objective
    problem.h_ib.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        objective.sum().backward()


def test_auto_takes_the_kernel_wherever_it_can_and_a_named_one_says_why_not():
    problem, hooked = several(each=1), irs.GradientLayer()
    hooked.register_forward_hook(lambda *_: None)
    cases = {
        "of one antenna each, got 2": (2, several(each=1, eve_antennas=2)),
        "no gradient in the links": (
            2,
            dataclasses.replace(problem, h_ib=problem.h_ib.clone().requires_grad_()),
        ),
        "hooked layer": ([hooked], problem),
    }
    for reason, (layers, each) in cases.items():
        assert irs.UnrolledSolver(layers)(each).objective.isfinite().all()
        with pytest.raises(ValueError, match=f"{reason}.*use 'auto' or 'torch'"):
            irs.UnrolledSolver(layers, backend="numba")(each)
    with mock.patch("irs_torch.layers.gradient_layer.beam_gradient", side_effect=AssertionError):
        irs.UnrolledSolver(2)(problem)
        irs.UnrolledSolver([irs.AlternatingLayer(), irs.GradientLayer()])(several(3, 1, 1, 1))


def test_a_small_training_batch_on_cuda_goes_to_the_cpu_and_comes_back():
    problem, start = several(each=1), [phasors(2, 4)]
    expected = outputs_and_gradients(stepped(2, "numba"), problem, start)
    with pretend(free=2**30):
        model, problem = stepped(2, "auto").to("cuda"), problem.to("cuda")
        assert model(problem).rate.device.type == "cuda"
        found = outputs_and_gradients(model, problem, [start[0].to("cuda")])
        large = irs.Scenario(users=2, elements=256).sample(65, seed=0).to("cuda")
        cases = (problem, True), (problem, False), (large, True)
        chosen = [choice.for_gradient_layers("auto", x, True, lambda y=y: y) for x, y in cases]
    assert_same_gradients(found, expected, 0)
    assert chosen == ["numba", "torch", "torch"]


def test_the_check_of_memory_counts_at_least_the_results(monkeypatch):
    asked = []
    check = "irs_torch.kernels.gradient_layers.check_batch_fits"
    monkeypatch.setattr(check, lambda _, sample_bytes, __: asked.append(sample_bytes))
    problem = irs.Scenario(users=3).sample(1, 0, torch.complex128)
    found = irs.UnrolledSolver(2, backend="numba")(problem)
    assert asked[0] >= found.theta.nbytes + found.precoder.nbytes
