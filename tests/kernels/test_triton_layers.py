"""The layers' and the network's Triton kernels: on the GPU, or else compiled and emulated."""

import contextlib
import dataclasses
import logging
from unittest import mock

import pytest
import torch

import irs_torch as irs
from irs_torch.benchmarks.audit import fused_operations
from irs_torch.benchmarks.channel_kinds import ChannelKind
from irs_torch.kernels.gpu import launch

from ..support import (
    SLOW,
    all_gradients,
    assert_same_gradients,
    awkward_problems,
    gaussian,
    joined,
    spoiled,
    stepped,
)

ptxsim = pytest.importorskip("tests.ptxsim")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def on_the_device():
    return ptxsim.emulate() if DEVICE == "cpu" else contextlib.nullcontext()


def agrees(problem, layers=2, learn_steps=True, outputs=None, tolerance=5e-4):
    problem = problem.to(torch.complex64)
    theta = irs.solve(problem, init="spectral", max_iterations=0, backend="torch").theta
    with on_the_device():
        model = stepped(layers, "triton", learn_steps).to(DEVICE)
        found = all_gradients(model, problem.to(DEVICE), theta.to(DEVICE), outputs)
    reference = stepped(layers, "torch", learn_steps)
    expected = all_gradients(reference, problem.to(torch.complex128), theta.cdouble(), outputs)
    assert_same_gradients(found, expected, tolerance)


@pytest.mark.parametrize("sizes", [(4, 11, 1), (4, 1, 1), *map(SLOW, [(4, 9, 4), (1, 3, 2)])])
def test_every_value_and_gradient_is_the_layers(sizes):
    agrees(spoiled(gaussian(*sizes, count=4 + (sizes == (4, 11, 1)))))


def test_without_steps_and_with_a_shared_link():
    problem = gaussian(4, 5, 1, count=3)
    agrees(dataclasses.replace(problem, h_ai=problem.h_ai[0]), 1, False, ["rate"])


@pytest.mark.parametrize("eve_antennas", [1, SLOW(4)])
def test_zero_links(eve_antennas):
    cases = awkward_problems(eve_antennas, count=1)
    names = "no surface", "no direct links", "no Eve", "-30 dBW"
    agrees(joined([cases[name] for name in names]), layers=1, tolerance=2e-3)


@pytest.mark.parametrize("sizes", [(4, 11, 1), SLOW((4, 9, 4))])
def test_the_network_gives_the_modules_phases_for_any_weights(sizes):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = irs.WarmStartNet(3, 11, design="light").requires_grad_(False)
        for parameter in network.parameters():
            parameter += 0.03 * torch.randn_like(parameter)
    problem = spoiled(gaussian(*sizes, count=3, power=0.1)).to(torch.complex64)
    expected = irs.UnrolledSolver(0, network, backend="torch")(problem)
    with (
        on_the_device(),
        mock.patch.object(irs.WarmStartNet, "forward", side_effect=AssertionError),
    ):
        model, moved = (
            irs.UnrolledSolver(0, network, backend="triton").to(DEVICE),
            problem.to(DEVICE),
        )
        solutions = model(moved), irs.solve(moved, init=network, backend="triton", max_iterations=0)
    for found in solutions:
        torch.testing.assert_close(found.theta.cpu(), expected.theta, atol=2e-4, rtol=0)
        assert found.status.tolist() == [1, 2, 1]


@pytest.mark.slow
def test_the_network_keeps_its_null_at_a_high_snr():
    problem = ChannelKind(eve_antennas=4, snr=75).sample(4, seed=0)
    expected = irs.UnrolledSolver(0, "learned", backend="torch")(problem.to(torch.complex128))
    with on_the_device(), torch.no_grad():
        found = irs.UnrolledSolver(0, "learned", backend="triton").to(DEVICE)(problem.to(DEVICE))
    torch.testing.assert_close(found.rate.cpu().double(), expected.rate, atol=0.02, rtol=0)


@pytest.mark.parametrize("job", ["training", "inference"])
def test_the_tensor_operations_are_few_whatever_the_depth(job):
    shallow, deep = (fused_operations(layers, job) for layers in (2, 40))
    assert 0 < shallow == deep <= 100


def test_a_slow_first_launch_says_that_it_is_compiling(monkeypatch, caplog):
    class Slow:
        def __getitem__(self, grid):
            return lambda *_, **__: launch._notice("layers", layout).join(60)

    monkeypatch.setattr(launch, "_SILENT_SECONDS", 0)
    launch._notice.cache_clear()
    problem, layout = irs.Scenario().sample(1, seed=0), launch.layout_for("layers", 4, 32, 1)
    with caplog.at_level(logging.WARNING, "irs_torch"):
        for _ in range(2):
            launch.launch(Slow(), "layers", problem, None, [], [])
    assert [each.getMessage()[:49] for each in caplog.records] == [
        "Compiling the Triton kernel for layers at N=4 and"
    ]
