"""The fused layers against the torch layers, which define them, and against finite differences."""

import copy
import dataclasses
from unittest import mock

import pytest
import torch
from hypothesis import given
from torch.autograd import gradcheck
from torch.utils._python_dispatch import TorchDispatchMode

import irs_torch as irs
from irs_torch.kernels import operations

from ..support import (
    all_gradients,
    assert_same_gradients,
    awkward_problems,
    blocked,
    gaussian,
    phasors,
    problems,
    spoiled,
    stepped,
    with_gradients,
)

SIZES = [
    (4, 37, 1), (2, 5, 1), (4, 9, 2), (4, 20, 4), (2, 6, 5), (1, 5, 1), (1, 5, 3), (3, 1, 1),
    (3, 1, 2), (1, 1, 1), (12, 7, 3), (40, 70, 9),
]  # fmt: skip


def agrees(problem, layers=3, learn_steps=True, tolerance=1e-7, outputs=None):
    theta = phasors(*problem.batch_shape, problem.elements).to(problem.dtype)
    found, expected = (
        all_gradients(stepped(layers, backend, learn_steps), problem, theta, outputs)
        for backend in ("numba", "torch")
    )
    assert_same_gradients(found, expected, tolerance)


@pytest.mark.parametrize("learn_steps", [False, True])
@pytest.mark.parametrize("sizes", SIZES)
def test_every_value_and_gradient_is_the_layers(sizes, learn_steps):
    agrees(gaussian(*sizes, count=9), learn_steps=learn_steps)


@given(problems())
def test_they_agree_at_any_size_and_power(problem):
    agrees(problem, layers=2, tolerance=1e-6)


@pytest.mark.parametrize("output", ["theta", "w", "rate", "objective", "history"])
def test_each_output_alone(output):
    agrees(gaussian(eve_antennas=2, count=4), outputs=[output])


@pytest.mark.parametrize("eve_antennas", [1, 2, 4])
@pytest.mark.parametrize(
    "case", ["no surface", "no direct links", "no Bob", "no Eve", "1e-9", "-30 dBW", "75 dBW"]
)
def test_they_agree_on_zero_links_and_at_extreme_snrs(case, eve_antennas):
    agrees(awkward_problems(eve_antennas, dtype=torch.complex128)[case], tolerance=1e-6)


@pytest.mark.parametrize("eve_antennas", [1, 4])
def test_single_precision_follows_double(eve_antennas):
    problem = irs.Scenario(eve_antennas=eve_antennas).sample(9, seed=0)
    theta = irs.solve(problem, init="spectral", max_iterations=0).theta
    found = all_gradients(stepped(4, "numba"), problem, theta)
    expected = all_gradients(stepped(4, "torch"), problem.to(torch.complex128), theta.cdouble())
    assert_same_gradients(found, expected, 1e-3)


@pytest.mark.parametrize("sizes", [(3, 4, 1), (7, 4, 2), (2, 3, 4), (1, 3, 2), (3, 1, 2)])
def test_finite_differences(sizes):
    model, problem = stepped(2, "numba").double(), with_gradients(gaussian(*sizes))

    def outputs(theta, log_stride, momentum, *tensors):
        steps = {"log_stride": log_stride, "momentum": momentum}
        found = torch.func.functional_call(model, steps, (irs.Problem(*tensors), theta, True))
        return found.objective, found.theta, found.w, found.history

    theta = (1.7 * phasors(2, problem.elements)).requires_grad_()
    inputs = theta, *model.parameters(), *problem.tensors
    assert gradcheck(outputs, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("links", [["h_ai"], ["h_ib", "h_ab"], ["h_ie"], ["h_ab", "h_ae"]])
def test_finite_differences_of_the_start_beside_zero_links(links, backend):
    model, problem = stepped(2, backend).double(), blocked(gaussian(5, 4, 2), *links)

    def outputs(theta):
        found = model(problem, theta)
        return found.theta, found.objective

    assert gradcheck(outputs, phasors(2, 4).requires_grad_(), fast_mode=True, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("held_at_once", [2**26, 1])
def test_gradients_sum_over_whatever_the_batch_shares(held_at_once, monkeypatch):
    monkeypatch.setattr(operations, "_SUMMED_BYTES", held_at_once)
    base = gaussian(eve_antennas=2, count=3)
    flat = dataclasses.replace(base, h_ai=base.h_ai[0], h_ae=base.h_ae[:1])
    crossed = dataclasses.replace(flat, power=torch.tensor([[1.0], [3.0]]), h_ib=base.h_ib[None])
    cases = [(flat, phasors(5)), (crossed, phasors(2, 1, 5)), (base[0], phasors(4, 5))]
    for problem, theta in [*cases, (base[0], phasors(5))]:
        found, expected = (all_gradients(stepped(2, b), problem, theta) for b in ("numba", "torch"))
        assert_same_gradients(found, expected, 1e-7)


@pytest.mark.parametrize("wanted", range(8))
def test_a_gradient_does_not_depend_on_which_others_are_wanted(wanted):
    problem, model = gaussian(eve_antennas=2), irs.UnrolledSolver(2)
    everything = with_gradients(problem)
    expected = torch.autograd.grad(model(everything).objective.sum(), everything.tensors)[wanted]
    tensors = [each.clone().requires_grad_(k == wanted) for k, each in enumerate(problem.tensors)]
    (found,) = torch.autograd.grad(model(irs.Problem(*tensors)).objective.sum(), tensors[wanted])
    assert torch.equal(found, expected)


def test_a_bad_start_spoils_no_other_sample_nor_the_steps():
    problem, theta = gaussian(count=3), phasors(3, 5)
    theta[1, 2] = float("inf")
    found = all_gradients(stepped(2, "numba"), problem, theta, ["rate"])
    expected = all_gradients(stepped(2, "torch"), problem, theta, ["rate"])
    assert_same_gradients(found, expected, 1e-7)
    assert not found["of theta"][1].any()
    assert stepped(2, "numba")(problem, theta).status.tolist() == [1, 2, 1]


def test_the_bits_depend_on_neither_the_batch_nor_the_threads():
    problem = spoiled(irs.Scenario(eve_antennas=2).sample(300, seed=0))
    theta = phasors(300, 32).cfloat()

    def run(count):
        part, start = with_gradients(problem[:count]), theta[:count].requires_grad_()
        found = stepped(3, "numba")(part, start)
        gradients = torch.autograd.grad(found.objective.nansum(), [start, part.h_ai, part.h_ie])
        return [each[:3] for each in (found.theta, *gradients)]

    few = run(3)
    torch.set_num_threads(3)
    try:
        assert all(map(torch.equal, run(300), few))
    finally:
        torch.set_num_threads(1)


def stored_numbers(model, problem):
    stored = []
    hooks = (lambda tensor: stored.append(tensor.numel()) or tensor), (lambda tensor: tensor)
    with torch.autograd.graph.saved_tensors_hooks(*hooks):
        rate = model(problem).rate.sum()
    first = torch.autograd.grad(rate, problem.tensors, retain_graph=True)
    assert all(map(torch.equal, first, torch.autograd.grad(rate, problem.tensors)))
    return sum(stored), first


def test_memory_is_the_tape_and_checkpointing_drops_that_too():
    problem = with_gradients(gaussian(elements=9, eve_antennas=2, count=3))
    (shallow, _), (deep, expected), (least, found) = (
        stored_numbers(irs.UnrolledSolver(layers, checkpointing=checkpointing), problem)
        for layers, checkpointing in ((2, False), (12, False), (12, True))
    )
    assert (deep - shallow, deep - least) == (10 * 3 * 10, 13 * 3 * 10)
    assert all(map(torch.equal, found, expected))


def arguments(taped=True):
    problem = gaussian(eve_antennas=2)
    powers = torch.stack([each.expand(2) for each in problem.tensors[5:]], 1)
    steps = torch.full((2, 2), 0.2, dtype=torch.float64)
    tensors = problem.h_ai[0], *problem.tensors[1:5], powers, phasors(2, 5), steps
    return [each.clone().requires_grad_() for each in tensors], (2, taped, "numba")


@pytest.mark.parametrize("taped", [True, False])
def test_opcheck(taped):
    tensors, options = arguments(taped)
    torch.library.opcheck(torch.ops.irs_torch.layers, (*tensors, *options))


def test_opcheck_of_the_backward_pass_and_the_network():
    tensors, options = arguments()
    tensors = [each.detach() for each in tensors]
    theta, _, history, tape = torch.ops.irs_torch.layers(*tensors, *options)
    given = tape, theta, None, history, 2, 0b10100101, "numba"
    torch.library.opcheck(torch.ops.irs_torch.layers_backward, (*tensors, *given))
    problem = [each.to(torch.complex64 if each.is_complex() else torch.float32) for each in tensors]
    network = *problem[:6], torch.full((2, 45 * 3 + 23), 0.01), 3, "numba"
    torch.library.opcheck(torch.ops.irs_torch.light_network, network)


def test_compiled_and_exported_models_train_on_the_fused_operation():
    model, problem = stepped(3, "auto"), irs.Scenario().sample(3, seed=0)
    expected = torch.autograd.grad(model(problem).rate.sum(), list(model.parameters()))
    exported = torch.export.export(model, (problem,))
    assert "irs_torch.layers" in str(exported.graph)
    for traced in (torch.compile(model, fullgraph=True, backend="aot_eager"), exported.module()):
        found = torch.autograd.grad(traced(problem).rate.sum(), list(traced.parameters()))
        torch.testing.assert_close(found, expected)


def test_a_jacobian_by_torch_func_is_the_layers():
    problem, angles = gaussian(), phasors(2, 5).angle()

    def jacobian(backend):
        model = irs.UnrolledSolver(2, backend=backend)
        return torch.func.jacrev(lambda x: model(problem, torch.exp(1j * x), True).history)(angles)

    torch.testing.assert_close(jacobian("numba"), jacobian("torch"))


class Lazy(irs.PhaseLayer):
    def forward(self, problem, theta, beam):
        return theta


def keep_the_phases(module, inputs, output):
    return inputs[1] if isinstance(module, irs.PhaseLayer) else None


CHANGES = {
    "replaced": lambda model: setattr(model, "phase", Lazy()),
    "patched": lambda model: setattr(model.phase, "forward", Lazy().forward),
    "hooked": lambda model: model.phase.register_forward_hook(keep_the_phases),
    "hooked everywhere": lambda _: torch.nn.modules.module.register_module_forward_hook(
        keep_the_phases
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_layer_is_never_passed_over(change):
    model, problem = irs.UnrolledSolver(2), gaussian()
    assert not (model(problem).theta == 1).all()
    handle = CHANGES[change](model)
    try:
        assert (copy.deepcopy(model)(problem).theta == 1).all()
        model.backend = "numba"
        with pytest.raises(ValueError, match="subclassed, replaced or hooked"):
            model(problem)
    finally:
        if handle:
            handle.remove()


def test_the_backend_is_checked_and_shown():
    with pytest.raises(ValueError, match="backend must be one of"):
        irs.UnrolledSolver(backend="jax")
    with pytest.raises(ValueError, match="runs on the CPU"):
        irs.UnrolledSolver(backend="numba")(irs.Scenario().sample(1, device="meta"))
    with pytest.raises(ValueError, match="takes complex64"):
        irs.UnrolledSolver(backend="triton")(gaussian())
    assert "backend='torch'" in repr(irs.UnrolledSolver(backend="torch"))


def test_without_gradients_the_learned_start_is_fused_too_and_torch_is_not():
    problem = spoiled(irs.Scenario().sample(5, seed=0))
    expected = irs.UnrolledSolver(2, "learned", backend="torch")(problem)
    with (
        torch.no_grad(),
        mock.patch.object(irs.WarmStartNet, "forward", side_effect=AssertionError),
        mock.patch.object(irs.PhaseLayer, "forward", side_effect=AssertionError),
    ):
        found = irs.UnrolledSolver(2, "learned")(problem)
        with pytest.raises(AssertionError):
            irs.UnrolledSolver(0, "learned", backend="torch")(problem)
    torch.testing.assert_close(found.rate, expected.rate, atol=1e-4, rtol=0, equal_nan=True)
    assert torch.equal(found.status, expected.status)


def test_a_batch_that_cannot_fit_is_refused():
    problem = gaussian(count=1)[0]
    huge = dataclasses.replace(
        problem, power=torch.ones(10**6, 1), noise_bob=torch.ones(1, 2 * 10**6)
    )
    with pytest.raises(ValueError, match="GB of memory"):
        irs.UnrolledSolver(1)(huge)


@pytest.mark.parametrize("checkpointing", [False, True])
def test_channels_from_inference_mode_can_be_trained_on(checkpointing):
    with torch.inference_mode():
        problem = irs.Scenario(elements=4).sample(3, seed=0, dtype=torch.complex128)
        start = phasors(3, 4)
    gradients = []
    for backend in ("numba", "torch"):
        model = stepped(2, backend)
        model.checkpointing = checkpointing
        model(problem, start).objective.sum().backward()
        gradients.append(model.log_stride.grad)
    torch.testing.assert_close(*gradients)


def test_the_way_past_the_dispatcher_gives_the_same_and_is_not_taken_under_a_mode():
    class Watcher(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            seen.append(str(function))
            return function(*arguments, **keywords or {})

    def step():
        theta = torch.ones(5, 6, dtype=torch.complex128, requires_grad=True)
        rate = irs.UnrolledSolver(2)(gaussian(3, 6, 2, count=5), theta).objective
        return rate, *torch.autograd.grad(rate.sum(), theta)

    seen = []
    with Watcher():
        watched = step()
    assert {"irs_torch.layers.default", "irs_torch.layers_backward.default"} <= set(seen)
    with mock.patch.object(torch.ops, "irs_torch", None):
        assert all(map(torch.equal, step(), watched))
