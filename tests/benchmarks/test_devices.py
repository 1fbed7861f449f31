"""What can be shown about a GPU without one, and what needs one."""

import contextlib
import dataclasses
from unittest import mock

import pytest
import torch

import irs_torch as irs
from irs_torch.benchmarks import device_check
from irs_torch.benchmarks.audit import HOST_WAITS, DeviceAudit, DeviceFault, operations_per_layer
from irs_torch.layers import majoriser, phase, spectrum
from irs_torch.solvers.chunking import samples_that_fit

from ..support import with_gradients

MODELS = pytest.mark.parametrize(
    ("sizes", "init"),
    [
        *(({"eve_antennas": m}, init) for m in (1, 4) for init in ("ones", "learned")),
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
    for module in (phase, majoriser, spectrum, irs.outcome):
        monkeypatch.setattr(module, "can_read", lambda _: False)
    with torch.profiler.profile() as profile:
        step(model, problem)
    return {event.key.removeprefix("aten::") for event in profile.key_averages()} & HOST_WAITS


@MODELS
def test_the_layers_stay_on_the_device(sizes, init, monkeypatch):
    assert audit_on_meta(irs.UnrolledSolver(1, init), sizes).device.type == "meta"
    assert not waits_in_profile(irs.UnrolledSolver(1, init), sizes, monkeypatch)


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
    assert (irs.UnrolledSolver(20)(problem).rate - exact).abs().quantile(0.98) < 1e-3


def test_chunks_follow_the_free_memory():
    def fit(free):
        with mock.patch("torch.cuda.mem_get_info", return_value=(free, 2**36)):
            return samples_that_fit(4, 32, 1, torch.complex64, torch.device("cuda"))

    assert (fit(0), round(fit(2**33) / fit(2**30))) == (1, 8)


def test_a_graph_needs_cuda():
    with pytest.raises(ValueError, match="needs a CUDA device"):
        irs.GraphedSolver(irs.UnrolledSolver(), irs.Scenario().sample(1))


@pytest.mark.skipif(torch.cuda.is_available(), reason="runs the kernel under the interpreter")
def test_the_device_check_passes_and_can_fail(monkeypatch):
    def failures():
        found = device_check.device_differences(torch.device("cpu"), count=2, depth=1)
        return [name for name, difference in found if not difference <= device_check.TOLERANCE]

    assert failures() == []
    turned = phase.PhaseLayer.forward
    monkeypatch.setattr(phase.PhaseLayer, "forward", lambda *inputs: turned(*inputs).conj().clone())
    assert {"alternating, M=1", "alternating, M=4"} <= set(failures())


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
    for name, difference in device_check.device_differences(torch.device("cuda")):
        assert difference <= device_check.TOLERANCE, name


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
    with pytest.raises(ValueError, match="captured for"):
        graph(first[:3])
