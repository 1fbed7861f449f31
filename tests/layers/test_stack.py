"""A stack of layers, against the classical loop, NumPy, finite differences and a loop by hand."""

import copy
import dataclasses
import math
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import irs_torch as irs
from irs_torch.benchmarks.audit import DeviceAudit
from irs_torch.solvers.unrolled.solver import resized

from ..own_layers import Ascend, Gives, Jam
from ..support import (
    all_gradients,
    assert_same_gradients,
    gaussian,
    phasors,
    plain_total,
    plain_user_rates,
    problems,
    several,
    spoiled,
    stepped,
)

BACKENDS = pytest.mark.parametrize("backend", ["auto", "torch"])
PROBLEMS = {"paper": gaussian(eve_antennas=2, count=3), "users": several(3, 3, 1, 1, count=3)}
EITHER = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def ours(problem, count, learn_steps=False):
    kind = irs.AlternatingLayer if problem.users == 1 else irs.GradientLayer
    layers = [kind(learn_steps).double() for _ in range(count)]
    for layer, stride, momentum in zip(layers, *stepped(count, "torch").parameters(), strict=True):
        if learn_steps:
            layer.log_stride.data, layer.momentum.data = stride.detach(), momentum.detach()
    return layers


def mixed(problem, **options):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        layers = [Ascend(0.3), *ours(problem, 2, True), Ascend(0.2), *ours(problem, 2), Jam()]
    return irs.UnrolledSolver(layers, **options).double()


def signed_rate(problem, precoder, theta, jamming=None):
    """Of a flat batch, in NumPy."""
    jamming = 0 * precoder if jamming is None else jamming
    samples = zip(problem, precoder.detach(), theta.detach(), jamming.detach(), strict=True)
    return torch.tensor([plain_total(problem, plain_user_rates(*each)) for each in samples])


@BACKENDS
@given(problem=problems(max_elements=8, max_antennas=4), depth=st.integers(1, 4))
def test_a_list_of_alternating_layers_follows_the_classical_loop(problem, depth, backend):
    start = irs.solve(problem, init="spectral", max_iterations=0).theta
    model = irs.UnrolledSolver(ours(problem, depth), backend=backend)
    expected = irs.solve(
        problem, "classical", init=start, max_iterations=depth, tol=0, history=True
    )
    found = model(problem, start, history=True)
    torch.testing.assert_close(found.history, expected.history, atol=1e-6, rtol=0)
    assert (model.layers, found.iterations.tolist(), found.beams) == (depth, [depth] * 2, None)


@EITHER
@BACKENDS
def test_a_list_with_steps_is_the_number_with_steps(problem, backend):
    listed = irs.UnrolledSolver(ours(problem, 3, True), backend=backend)
    found, expected = (each(problem, history=True) for each in (listed, stepped(3, "torch")))
    torch.testing.assert_close(vars(found), vars(expected))
    listed.stack[1] = ours(problem, 1)[0]
    numbered = stepped(3, "torch")
    numbered.log_stride.data[1] = numbered.momentum.data[1] = 0
    torch.testing.assert_close(listed(problem).theta, numbered(problem).theta)


def test_a_mixed_stack_is_the_loop_that_one_would_write():
    problem, ascend, jam = PROBLEMS["paper"][:], Ascend(0.3).double(), Jam().double()
    theta, precoder, history = torch.ones(3, 5).cdouble(), None, []
    for layer in (None, ascend, "paper", "paper", ascend):
        if layer == "paper":
            theta = irs.solve(problem, "classical", init=theta, max_iterations=1).theta
        elif layer is not None:
            theta = layer(problem, irs.Iterate(theta, precoder)).detach().sgn()
        precoder = irs.BeamformerLayer()(problem, theta).direction[..., None] * 2**0.5
        history.append(signed_rate(problem, precoder, theta))
    noise = jam(problem, irs.Iterate(theta, precoder))[2]
    precoder, noise = precoder / math.hypot(1, 0.3), noise / math.hypot(1, 0.3)
    history.append(signed_rate(problem, precoder, theta, noise))
    found = irs.UnrolledSolver([ascend, *ours(problem, 2), ascend, jam])(problem, history=True)
    torch.testing.assert_close(found.history, torch.stack(history, 1), atol=1e-6, rtol=0)
    torch.testing.assert_close(found.rate, found.rate_on(problem))
    assert (found.jamming.shape, found.iterations.tolist()) == ((3, 3, 3), [5] * 3)


@EITHER
@pytest.mark.parametrize("checkpointing", [False, True])
def test_fusing_and_checkpointing_change_no_value_and_no_gradient(problem, checkpointing):
    theta = phasors(3, problem.elements)
    found = all_gradients(mixed(problem, checkpointing=checkpointing), problem, theta)
    assert_same_gradients(
        found, all_gradients(mixed(problem, backend="torch"), problem, theta), 1e-7
    )


def test_a_run_of_ours_is_fused_inside_a_mixed_stack():
    with mock.patch.object(irs.PhaseLayer, "forward", side_effect=AssertionError):
        assert mixed(PROBLEMS["paper"])(PROBLEMS["paper"]).objective.isfinite().all()
        with pytest.raises(AssertionError):
            mixed(PROBLEMS["paper"], backend="torch")(PROBLEMS["paper"])


@EITHER
def test_finite_differences_through_a_mixed_stack(problem):
    model = mixed(problem)
    names = [name for name, _ in model.named_parameters()]

    def history(theta, *weights):
        state = dict(zip(names, weights, strict=True))
        return torch.func.functional_call(model, state, (problem, theta, True)).history

    given = phasors(3, problem.elements), *model.parameters()
    inputs = [each.detach().clone().requires_grad_() for each in given]
    assert torch.autograd.gradcheck(history, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


@BACKENDS
@pytest.mark.parametrize("learn_steps", [False, True])
@pytest.mark.parametrize("from_the_start", [False, True])
def test_the_phase_step_takes_a_beam_that_it_is_given(backend, learn_steps, from_the_start):
    problem, theta, w = PROBLEMS["paper"], phasors(3, 5), 0.5 * phasors(3, 3, seed=1)
    layers = ours(problem, 2, learn_steps)
    for step in nn.ModuleList(layers).parameters():
        step.data.zero_()
    if from_the_start:
        found = irs.UnrolledSolver(layers, backend=backend)(problem, (theta, w), history=True)
    else:
        model = irs.UnrolledSolver([Gives(lambda *_: (theta, w)), *layers], backend=backend)
        found = model(problem, history=True)
    bob, eve = irs.effective_channels(problem, theta)
    # With one antenna whose links are those of the fixed beam, the W step changes nothing.
    links = problem.h_ai @ w[..., None], *problem.tensors[1:3]
    fixed = irs.Problem(*links, *(x @ w[..., None] for x in problem.tensors[3:5]), 1.0, 0.7, 1.3)
    first = irs.solve(fixed, "classical", init=theta, max_iterations=1).theta
    expected = irs.solve(problem, "classical", init=first, max_iterations=1, tol=0, history=True)
    torch.testing.assert_close(found.history[:, -2:], expected.history, atol=1e-6, rtol=0)
    gains = [(each @ w[..., None]).abs().square().sum((1, 2)) for each in (bob, eve)]
    torch.testing.assert_close(found.history[:, -3], ((1 + gains[0]) / (1 + gains[1])).log2())


def test_after_noise_the_papers_layer_begins_with_a_beam_step():
    problem = PROBLEMS["paper"]
    found = irs.UnrolledSolver([Jam(), irs.AlternatingLayer()])(problem)
    torch.testing.assert_close(found.theta, irs.solve(problem, "classical", max_iterations=1).theta)
    assert found.jamming is None


def test_the_gradient_layer_keeps_the_shares_that_it_is_given():
    problem, shares = PROBLEMS["users"], torch.tensor([0.7, 0.29, 0.01]).double()
    still = irs.GradientLayer(learn_steps=True).double()
    still.log_stride.data.fill_(-50)
    still.momentum.data.fill_(-0.5)
    uneven = Gives(lambda _, current: (current.theta, current.precoder * shares.sqrt()))
    watcher = Gives()
    irs.UnrolledSolver([uneven, still, watcher])(problem)
    weights = torch.cat([shares, torch.tensor([1 / 3])])
    expected = irs.PrecoderLayer()(problem, torch.ones(4) + 0j, weights, shares)
    torch.testing.assert_close(watcher.calls[0][1].precoder, expected)


@EITHER
def test_our_layers_can_be_called_by_hand_wrapped_and_subclassed(problem):
    layers, watcher = ours(problem, 3, True), Gives()
    expected = irs.UnrolledSolver(layers)(problem).theta
    irs.UnrolledSolver([watcher])(problem)
    current = watcher.calls[0][1]
    for layer in layers:
        current = layer(problem[:], current)
    torch.testing.assert_close(current.theta, expected)
    torch.testing.assert_close(irs.UnrolledSolver([*map(Gives, layers)])(problem).theta, expected)

    class Mirrored(type(layers[0])):
        def forward(self, problem, current):
            return super().forward(problem, current._replace(theta=-current.theta))

    found = irs.UnrolledSolver([Mirrored(), Mirrored()])(problem)
    assert not torch.allclose(found.theta, irs.UnrolledSolver(2)(problem).theta)
    torch.testing.assert_close(found.rate, found.rate_on(problem))


@EITHER
def test_a_subclass_that_changes_our_layers_answer_is_held_to_the_limits(problem):
    class Greedy(type(ours(problem, 1)[0])):
        def forward(self, problem, current):
            found = super().forward(problem, current)
            return found._replace(theta=2 * found.theta, precoder=10 * found.precoder)

    found, expected = (irs.UnrolledSolver(x)(problem) for x in ([Greedy()], ours(problem, 1)))
    torch.testing.assert_close(found.theta, expected.theta)
    torch.testing.assert_close(found.rate, expected.rate)


def test_memory_passes_only_within_a_class_and_shared_layers_share_weights():
    class Other(Gives):
        pass

    def count(_, current):
        return irs.Iterate(current.theta, None, memory=(current.memory or 0) + 1)

    counter, other, shared = Gives(count), Other(count), Ascend()
    layers = [counter, counter, counter, other, counter, irs.AlternatingLayer(), counter]
    model = irs.UnrolledSolver([*layers, shared, shared])
    model(PROBLEMS["paper"])
    assert [current.memory for _, current in counter.calls] == [None, 1, 2, None, None]
    assert (other.calls[0][1].memory, len(list(model.parameters()))) == (None, 1)


@EITHER
def test_a_start_and_a_layer_get_a_flat_batch_with_every_field_expanded(problem):
    shared = dataclasses.replace(problem, h_ai=problem.h_ai[0], power=torch.tensor([[1.0], [3.0]]))
    seen = []

    def start(problem):
        seen.append(problem)
        return problem.h_ib[:, 0].conj().sgn(), problem.h_ab.mH

    for given_problem, count in ((shared, 6), (problem[0], 1), (problem[:0], 0)):
        layer = Gives(lambda _, current: current)
        found = irs.UnrolledSolver([layer], start)(given_problem, history=True)
        for each in (seen[-1], layer.calls[0][0]):
            assert {tensor.shape[:1] for tensor in each.tensors} == {(count,)}
        assert found.history.shape == (*given_problem.batch_shape, 2)
        torch.testing.assert_close(found.theta, given_problem[...].h_ib[..., 0, :].conj().sgn())
        torch.testing.assert_close(found.rate, found.rate_on(given_problem))
    irs.solve(shared, init=lambda problem: start(problem)[0], max_iterations=0)
    assert seen[-1].h_ai.shape[:-2] == (6,)
    found = irs.solve(shared, init=irs.UnrolledSolver(1), max_iterations=0)
    torch.testing.assert_close(found.theta, irs.UnrolledSolver(1)(shared).theta)


@given(st.floats(0.01, 100), st.floats(0.1, 10))
def test_phases_get_unit_modulus_and_beams_are_only_scaled_down(size, modulus):
    problem, watcher = PROBLEMS["users"], Gives(lambda _, current: current)
    parts = modulus * phasors(3, 4), size * phasors(3, 3, 3), size * phasors(3, 3, 2)
    irs.UnrolledSolver([Gives(lambda *_: parts), watcher])(problem)
    theta, precoder, jamming, _ = watcher.calls[0][1]
    factor = min(1, (2 / 15) ** 0.5 / size)
    expected = phasors(3, 4), factor * parts[1], factor * parts[2]
    torch.testing.assert_close((theta, precoder, jamming), expected)


def test_a_beam_is_not_silenced_between_layers():
    problem, watcher = dataclasses.replace(gaussian(1, 5, 3), noise_eve=1e-3), Gives()
    found = irs.UnrolledSolver([irs.AlternatingLayer(), watcher])(problem)
    assert (found.objective < 0).all()
    assert not found.w.any()
    np.testing.assert_allclose(watcher.calls[0][1].precoder.abs().square(), 2.0)


def test_layers_with_their_own_beams_serve_users_of_several_antennas():
    problem, watcher = several(4, 2, 2, 2, count=3), Gives(lambda _, current: current)
    found = irs.UnrolledSolver([watcher, Jam()], "spectral")(problem, history=True)
    theta, precoder, *_ = watcher.calls[0][1]
    torch.testing.assert_close(precoder.norm(dim=(1, 2)).square(), torch.full((3,), 2.0).double())
    torch.testing.assert_close(found.history[:, 1], signed_rate(problem, precoder, theta))
    assert (precoder.shape, (found.history[:, 0] > 0).all()) == ((3, 4, 4), True)
    with pytest.raises(ValueError, match=r"layer 0 \(Gives\), which gives phases alone"):
        irs.UnrolledSolver([Gives()])(problem)


@EITHER
@BACKENDS
@pytest.mark.parametrize("where", ["link", "start", "layer"])
def test_a_bad_sample_spoils_no_other_nor_a_gradient(problem, backend, where):
    def outputs(problem, theta, layer):
        model = mixed(problem, backend=backend)
        model.stack.insert(1, layer)
        found = model(problem, theta, history=True)
        return found, torch.autograd.grad(found.history.nansum(), list(model.parameters()))

    theta, hole = phasors(3, problem.elements), torch.tensor([0, math.nan, 0])[:, None]
    layer = Gives(lambda _, current: current.theta + (hole if where == "layer" else 0))
    bad = spoiled(problem) if where == "link" else problem
    found, gradients = outputs(bad, theta + (hole if where == "start" else 0), layer)
    expected, without = outputs(problem[[0, 2]], theta[[0, 2]], Gives())
    assert (found.status.tolist(), found.history[1].isnan().all()) == ([1, 2, 1], True)
    assert not found.precoder[1].any()
    torch.testing.assert_close(found.history[[0, 2]], expected.history)
    torch.testing.assert_close(gradients, without)


def test_checkpointing_repeats_a_layers_random_numbers():
    def gradient(checkpointing):
        torch.manual_seed(0)
        ascend = Ascend(0.3)
        noisy = Gives(lambda *given: ascend(*given) * torch.exp(1j * torch.randn(5)))
        model = irs.UnrolledSolver([noisy, noisy], checkpointing=checkpointing)
        found = torch.autograd.grad(model(gaussian()).objective.sum(), ascend.stride)
        return found, len(noisy.calls)

    with torch.random.fork_rng([]):
        (plain, calls), (again, more_calls) = gradient(False), gradient(True)
    torch.testing.assert_close(again, plain)
    assert (calls, more_calls) == (2, 4)


@EITHER
def test_forward_changes_nothing_on_the_module(problem):
    for model in (mixed(problem), stepped(2, "auto")):
        attributes, buffers = repr(vars(model)), copy.deepcopy(list(model.buffers()))
        found = model(problem)
        assert (repr(vars(model)), model.several_users) == (attributes, None)
        torch.testing.assert_close(list(model.buffers()), buffers)
    found.objective.sum().backward()
    assert model.several_users == (problem.users > 1)


@EITHER
def test_a_mixed_stack_never_waits_for_the_host(problem):
    problem, model = problem.to("meta"), mixed(problem, init="spectral", phase_bits=2).to("meta")
    with DeviceAudit():
        model(problem, history=True, truth=problem).history.sum().backward()


@pytest.mark.skipif(torch.__version__ < "2.9", reason="it cannot trace several users")
@EITHER
@pytest.mark.parametrize("checkpointing", [False, True])
def test_a_mixed_stack_is_exported_and_compiled(problem, checkpointing):
    model = mixed(problem, phase_bits=3, checkpointing=checkpointing)
    other = dataclasses.replace(problem, h_ib=problem.h_ib.flip(0))
    options = {"history": True, "truth": problem}
    expected = model(other, **options)
    torch.compiler.reset()
    exported = torch.export.export(model, (copy.deepcopy(problem),), options).module()
    for traced in (exported, torch.compile(model, fullgraph=True, backend="eager")):
        torch.testing.assert_close(vars(traced(other, **options)), vars(expected))


class Lazy(irs.PhaseLayer):
    def forward(self, problem, theta, beam):
        return theta


def test_a_replaced_step_is_used_or_warned_of(tmp_path):
    model = irs.UnrolledSolver(2)
    model.phase = Lazy()
    assert (resized(model, 3, "ones")(gaussian()).theta == 1).all()
    with pytest.warns(UserWarning, match=r"model\.phase is replaced.*several users"):
        model(PROBLEMS["users"])
    with pytest.warns(UserWarning, match=r"model\.phase is replaced.*leaves out"):
        model.save(tmp_path / "model.safetensors")
    listed = irs.UnrolledSolver([irs.AlternatingLayer()])
    listed.stack[0].phase = Lazy()
    with warnings.catch_warnings(action="error"):
        assert (listed(gaussian()).theta == 1).all()
    listed.phase = Lazy()
    with pytest.warns(UserWarning, match=r"model\.phase is replaced.*list of layers"):
        listed(gaussian())


def test_a_hook_on_the_models_beamformer_sees_phases_that_come_alone():
    model, seen = irs.UnrolledSolver([Gives(lambda *_: phasors(2, 5))]), []
    model.beamformer.register_forward_hook(lambda module, inputs, beam: seen.append(inputs[1]))
    model(gaussian())
    torch.testing.assert_close(seen, [torch.ones(2, 5).cdouble(), phasors(2, 5)])


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, r"layer 1 \(Gives\) gave a NoneType"),
        ([phasors(2, 5)], "gave a list"),
        (phasors(2, 4), r"theta of shape \(2, 4\).*\(2, 5\) fits"),
        ((phasors(2, 5), phasors(2, 4, 1)), r"precoder of shape \(2, 4, 1\).*\(2, 3, columns\)"),
        ((phasors(2, 5), None, phasors(2, 3, 1)), "jamming without a precoder"),
        ((phasors(2, 5), phasors(2, 3), phasors(3, 3, 1)), "jamming of shape"),
        (phasors(2, 5).to("meta"), "on meta, but the problem is on cpu"),
    ],
)
def test_what_a_layer_gets_wrong_is_named(returned, message):
    with pytest.raises((TypeError, ValueError), match=message):
        irs.UnrolledSolver([irs.AlternatingLayer(), Gives(lambda *_: returned)])(gaussian())


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: irs.UnrolledSolver([Jam]), r"as Jam\(\) is"),
        (lambda: irs.UnrolledSolver(Jam()), "put this one in a list"),
        (lambda: irs.UnrolledSolver([irs.PhaseLayer()]), "list AlternatingLayer"),
        (lambda: irs.UnrolledSolver([Jam()], learn_steps=True), "give it to each of ours"),
        (lambda: irs.UnrolledSolver(phase_bits=0), "phase_bits must be"),
        (lambda: irs.AlternatingLayer(3), "learn_steps must be"),
        (lambda: irs.UnrolledSolver([irs.AlternatingLayer()])(PROBLEMS["users"]), "use Gradient"),
        (lambda: irs.UnrolledSolver([irs.GradientLayer()])(several()), "bob_antennas=2"),
        (lambda: resized(irs.UnrolledSolver([Jam()]), 2, "ones"), "cannot run 2"),
        (lambda: irs.solve(gaussian(), init=lambda _: (phasors(2, 5),)), "gives phases alone"),
        (
            lambda: irs.UnrolledSolver(0)(PROBLEMS["users"], (phasors(3, 4), phasors(3, 3, 2))),
            "the start gave a precoder of 2 columns",
        ),
    ],
)
def test_bad_input_is_named(work, message):
    with pytest.raises((TypeError, ValueError), match=message):
        work()


def test_angles_from_a_layer_are_warned_of():
    with pytest.warns(UserWarning, match=r"layer 0 \(Gives\) is real.*torch\.exp"):
        irs.UnrolledSolver([Gives(lambda _, current: current.theta.angle() + 2)])(gaussian())
