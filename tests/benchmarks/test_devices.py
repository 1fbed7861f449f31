"""What can be shown about a GPU without one, and what needs one."""

import contextlib
import dataclasses
from unittest import mock

import pytest
import torch

import irs_torch as irs
from irs_torch.benchmarks import device_check
from irs_torch.benchmarks.audit import HOST_WAITS, DeviceAudit, DeviceFault, operations_per_layer
from irs_torch.benchmarks.bench import Bench
from irs_torch.init.starts import batched_start
from irs_torch.layers import majoriser, phase, spectrum
from irs_torch.model import fields
from irs_torch.model.solution import tensors_of
from irs_torch.solvers.methods.table import METHODS
from irs_torch.solvers.shared.backends import Backend

from ..support import SLOW, with_gradients

MODELS = pytest.mark.parametrize(
    ("sizes", "init"),
    [
        ({}, "ones"),
        ({}, "learned"),
        ({"eve_antennas": 4}, "ones"),
        SLOW({"eve_antennas": 4}, "learned"),
        ({"antennas": 16, "eve_antennas": 2}, "random"),
    ],
)


def step(model, problem):
    model(problem, history=True).rate.sum().backward()


def audit_on_meta(model, sizes):
    problem = with_gradients(irs.Scenario(**sizes).sample(3, 0, device="meta"))
    model = model.to("meta")
    with DeviceAudit():
        step(model, problem)
    return problem.h_ai.grad


def waits_in_profile(model, sizes, monkeypatch):
    """The profiler also sees the reads inside backward formulas."""
    problem = with_gradients(irs.Scenario(**sizes).sample(3, 0))
    for module in (phase, majoriser, spectrum, fields):
        monkeypatch.setattr(module, "can_read", lambda _: False)
    with torch.profiler.profile() as profile:
        step(model, problem)
    return {event.key.removeprefix("aten::") for event in profile.key_averages()} & HOST_WAITS


@MODELS
def test_the_layers_stay_on_the_device(sizes, init, monkeypatch):
    assert audit_on_meta(irs.UnrolledSolver(1, init), sizes).device.type == "meta"
    assert not waits_in_profile(irs.UnrolledSolver(1, init, backend="torch"), sizes, monkeypatch)


@pytest.mark.parametrize(
    "fault",
    [
        lambda theta: theta * theta.abs().sum().item(),
        lambda theta: theta if theta.real.any() else -theta,
        lambda theta: theta[theta.real > -2].view_as(theta),
        lambda theta: theta * torch.ones(32),
        lambda theta: theta * torch.tensor([1.0]).to(theta.device),
        lambda theta: torch.linalg.eigh(theta.mH @ theta)[1][:3],
        lambda theta: torch.linalg.cholesky(theta.mH @ theta)[:3],
    ],
)
def test_the_audit_catches_planted_faults(fault):
    model = irs.UnrolledSolver(1)
    model.phase.register_forward_hook(lambda module, inputs, theta: fault(theta))
    with pytest.raises(DeviceFault):
        audit_on_meta(model, {})


def test_the_profile_catches_a_wait_inside_a_backward_formula(monkeypatch):
    model = irs.UnrolledSolver(1)
    model.phase.register_forward_hook(lambda module, inputs, theta: theta * theta.abs().prod())
    assert waits_in_profile(model, {}, monkeypatch)


@pytest.mark.parametrize(("eve_antennas", "most"), [(1, 360), (4, 660)])
def test_the_operation_count_does_not_creep_up(eve_antennas, most):
    assert 0 < operations_per_layer(eve_antennas, training=False) <= most


@pytest.mark.parametrize("eve_antennas", [1, 4])
def test_the_fixed_root_search_of_other_devices_keeps_the_trajectory(eve_antennas, monkeypatch):
    monkeypatch.setattr(phase, "_TRIALS_ON_CPU", phase._TRIALS_ELSEWHERE)
    problem = irs.Scenario(eve_antennas=eve_antennas).sample(256, seed=0)
    exact = irs.solve(problem.to(torch.complex128), max_iterations=20, tol=0).rate
    assert (irs.UnrolledSolver(20, backend="torch")(problem).rate - exact).abs().quantile(
        0.98
    ) < 1e-3


def test_a_graph_needs_cuda():
    with pytest.raises(ValueError, match="needs a CUDA device"):
        irs.GraphedSolver(irs.UnrolledSolver(), irs.Scenario().sample(1))


@pytest.mark.slow
def test_the_device_check_judges_every_sample_and_outlives_a_failure(monkeypatch):
    def agreements():
        bench = Bench(2, torch.device("cpu"), "torch", seconds=0)
        return {each.name: each for each in bench.run("check") if each.error}, bench

    monkeypatch.setattr(phase, "_TRIALS_ON_CPU", phase._TRIALS_ELSEWHERE)
    monkeypatch.setattr(device_check, "upper_bound", lambda problem: problem.power)
    assert agreements()[0] == {}
    run = METHODS["quasi-newton"].family.backends["torch"].run

    def one_wrong(*arguments):
        found = run(*arguments)
        found.objective[-1] += 0.01
        return found

    monkeypatch.setitem(METHODS["quasi-newton"].family.backends, "torch", Backend(one_wrong))
    monkeypatch.setitem(
        METHODS["alternating"].family.backends,
        "torch",
        Backend(mock.Mock(side_effect=KeyError("x"))),
    )
    failures, bench = agreements()
    using_them = {"discrete phases", "training step"}
    assert bench.failed == {"alternating, torch", "quasi-newton, torch", *using_them}
    assert failures["alternating, torch, M=4: difference from the CPU"].error == "KeyError: 'x'"
    timed = {each.name: each.value for each in bench.run("speed")}
    assert timed["element-wise, torch"] > 0
    assert not any("triton" in name or name in bench.failed for name in timed)


@pytest.fixture
def eager_graphs(monkeypatch):
    """A replay that, like a graph's, reads and writes the memory of its capture."""

    def capture(model, example):
        output = model(example)

        def replay():
            for name, tensor in tensors_of(model(example)).items():
                getattr(output, name).copy_(tensor)

        return replay, output

    monkeypatch.setattr("irs_torch.solvers.unrolled.graphed._capture", capture)


@pytest.mark.usefixtures("eager_graphs")
def test_a_graph_takes_any_problem_of_its_sizes_and_pads_a_smaller_batch():
    scenario, model = irs.Scenario(elements=4), irs.UnrolledSolver(1)
    graph, larger = irs.GraphedSolver(model, scenario.sample(6, seed=0)), scenario.sample(9, seed=1)
    swept = dataclasses.replace(larger[:3], h_ai=larger.h_ai[0], power=torch.tensor([[1.0], [9.0]]))
    problems = larger[:6], larger[6:], swept, larger[8], larger[:0]
    for found, problem in zip([graph(each) for each in problems], problems, strict=True):
        torch.testing.assert_close(vars(found), vars(model(problem)))
    for unfit in (larger, larger[:2].to(torch.complex128), irs.Scenario().sample(6)):
        with pytest.raises(ValueError, match="captured for"):
            graph(unfit)


@pytest.mark.usefixtures("eager_graphs")
def test_a_graph_built_in_inference_mode_works_outside_it():
    model, scenario = irs.UnrolledSolver(1), irs.Scenario(elements=4)
    with torch.inference_mode():
        graph = irs.GraphedSolver(model, scenario.sample(2, seed=0))
    problem = scenario.sample(2, seed=1)
    torch.testing.assert_close(graph(problem).rate, model(problem).rate)


def test_angles_as_a_start_are_flagged_off_the_cpu():
    problem = irs.Scenario().sample(2, 0, device="meta")
    with pytest.warns(UserWarning, match=r"init is real.*torch\.exp"):
        batched_start(problem, torch.ones(2, 32, device="meta"), 0, 0, lambda _: None)


@contextlib.contextmanager
def waits_forbidden():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.cuda
@MODELS
def test_a_gpu_never_waits(sizes, init):
    problem = with_gradients(irs.Scenario(**sizes).sample(64, 0, device="cuda"))
    model = irs.UnrolledSolver(3, init).cuda()
    step(model, problem)
    with waits_forbidden():
        step(model, problem)
    assert problem.h_ai.grad.isfinite().all()


@pytest.mark.cuda
def test_a_gpu_gives_the_cpus_answers():
    for agreement in device_check.device_agreements(torch.device("cuda")):
        assert agreement.difference <= device_check.TOLERANCE, agreement


@pytest.mark.cuda
def test_a_graph_replays_new_problems():
    first, second = (irs.Scenario().sample(64, seed, device="cuda") for seed in (0, 1))
    second = dataclasses.replace(second, power=3.0)
    model = irs.UnrolledSolver(3, "learned").cuda()
    graph = irs.GraphedSolver(model, first)
    with waits_forbidden():
        found = graph(first), graph(second)
    torch.testing.assert_close(
        [each.rate for each in found], [model(first).rate, model(second).rate]
    )
    torch.testing.assert_close(graph(first[:3]).rate, model(first[:3]).rate)
