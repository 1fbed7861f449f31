"""What "auto" does on a GPU. The CPU stands in for one, under the emulator."""

import re
import sys
import warnings
from unittest import mock

import pytest
import torch
from irs_torch.train import module

import irs_torch as irs
from irs_torch.kernels.gpu import requirements
from irs_torch.solvers.methods.table import METHODS, backend_for
from irs_torch.solvers.shared import triton_proof
from irs_torch.solvers.shared.options import Options
from irs_torch.solvers.unrolled.proof import triton_takes_the_layers

from ..pretend_cuda import pretend

ptxsim = pytest.importorskip("tests.ptxsim")
PROBLEM = irs.Scenario(elements=3).sample(2, seed=0)


@pytest.fixture(autouse=True)
def stand_in(monkeypatch):
    monkeypatch.setattr(triton_proof, "DEVICE_TYPE", "cpu")
    for row in (METHODS["alternating"], METHODS["quasi-newton"]):
        monkeypatch.setitem(row.family.backends, "numba", row.family.backends["torch"])
    for memory in (triton_proof._proofs, triton_proof._reasons_given):
        memory.cache_clear()


@pytest.mark.parametrize("method", ["alternating", "quasi-newton"])
def test_a_kernel_is_checked_once_and_then_used(method):
    with ptxsim.emulate() as report, warnings.catch_warnings(action="error", category=UserWarning):
        first = irs.solve(PROBLEM, method, max_iterations=1)
        assert report.launches == 3
        irs.solve(PROBLEM[:1], method, max_iterations=0)
        assert report.launches == 4
        irs.solve(PROBLEM.to(torch.complex128), method, max_iterations=0)
        irs.solve(irs.Scenario(antennas=17).sample(1, seed=0), method, max_iterations=0)
        assert report.launches == 4
    expected = irs.solve(PROBLEM, method, backend="torch", max_iterations=1)
    torch.testing.assert_close(first.rate, expected.rate, atol=1e-4, rtol=0)


def falls_back_with_one_warning(reason):
    with pytest.warns(UserWarning, match=reason) as caught:
        found = [irs.solve(each, max_iterations=2) for each in (PROBLEM, PROBLEM, PROBLEM[:1])]
    assert len([each for each in caught if each.category is UserWarning]) == 1
    assert torch.equal(found[0].rate, irs.solve(PROBLEM, backend="torch", max_iterations=2).rate)


def test_a_miscompiled_kernel_is_not_used():
    with ptxsim.emulate(rewrite=lambda ptx: re.sub(r"\bsqrt\.\w+(\.ftz)?\.f32", "abs.f32", ptx)):
        falls_back_with_one_warning("disagrees with the layers")


def test_a_kernel_that_cannot_compile_is_not_used():
    failure = RuntimeError("ptxas is missing")
    with ptxsim.emulate(), mock.patch("triton.runtime.jit.JITFunction.run", side_effect=failure):
        falls_back_with_one_warning("cannot compile.*ptxas is missing")


def test_without_triton_one_warning_serves_every_shape(monkeypatch):
    monkeypatch.setattr(requirements, "has_triton", lambda: False)
    falls_back_with_one_warning("Triton is not installed")
    with warnings.catch_warnings(action="error"):
        assert backend_for("quasi-newton", irs.Scenario().sample(1), Options()) != "triton"


def make_a_file(path):
    path.touch()
    return str(path / "cache")


@pytest.mark.parametrize(
    ("reason", "spoil"),
    [
        ("ROCm", lambda patch, _: patch.setattr(torch.version, "hip", "6.2")),
        ("no C compiler", lambda patch, _: patch.setenv("CC", "no-such-compiler")),
        ("no Python.h", lambda patch, path: patch.setattr("sysconfig.get_path", lambda _: path)),
        (
            "set TRITON_CACHE_DIR",
            lambda patch, path: patch.setenv("TRITON_CACHE_DIR", make_a_file(path / "file")),
        ),
    ],
)
def test_the_warning_names_why_triton_cannot_run(reason, spoil, monkeypatch, tmp_path):
    (tmp_path / "include").mkdir()
    (tmp_path / "include/Python.h").touch()
    with ptxsim.emulate(), mock.patch("triton.runtime.jit.JITFunction.run", side_effect=KeyError):
        monkeypatch.setenv("CC", sys.executable)
        monkeypatch.setattr("sysconfig.get_path", lambda _: tmp_path / "include")
        spoil(monkeypatch, tmp_path)
        falls_back_with_one_warning(reason)


@pytest.mark.parametrize(
    ("count", "usable", "device"), [(8, True, "cpu"), (600, True, "cuda"), (600, False, "cpu")]
)
def test_training_takes_its_reference_from_a_fused_kernel(count, usable, device, monkeypatch):
    monkeypatch.setattr(triton_proof, "DEVICE_TYPE", "cuda")
    with pretend(triton=usable), mock.patch("irs_torch.solve") as solve:
        training = module.WarmStartTraining(init="ones", learn_steps=True)
        training._target(irs.Scenario(elements=2).sample(count, seed=0, device="cuda"))
        assert solve.call_args.args[0].device.type == device


@pytest.mark.filterwarnings("error")
def test_a_right_kernel_passes_where_single_precision_is_coarse(monkeypatch):
    from irs_torch.kernels.cpu.unrolled import launch as on_cpu
    from irs_torch.kernels.gpu.unrolled import launch as on_gpu

    monkeypatch.setattr(on_gpu, "run_layers", on_cpu.run_layers)
    monkeypatch.setattr(on_gpu, "run_layers_back", on_cpu.run_layers_back)
    hard = irs.Scenario(antennas=1, elements=1024, eve_antennas=8).sample(1, seed=0)
    assert triton_takes_the_layers(hard)


@pytest.mark.slow
def test_the_layers_and_the_network_are_proven_once_even_while_traced():
    model = irs.UnrolledSolver(1, "learned").requires_grad_(False)
    with ptxsim.emulate() as report, warnings.catch_warnings(action="error", category=UserWarning):
        exported = torch.export.export(model, (PROBLEM,))
        assert report.launches == 4  # two forward passes, a backward one, and the network
        with torch.inference_mode():
            compiled = torch.compile(model, fullgraph=True, backend="eager")
            found = compiled(irs.Scenario(elements=5).sample(1, seed=0))
        assert report.launches == 6
    assert str(exported.graph).count("triton") == 2
    assert found.rate > 0


def test_layers_with_right_values_and_wrong_gradients_are_not_used(monkeypatch):
    from irs_torch.kernels.cpu.unrolled import launch as on_cpu
    from irs_torch.kernels.gpu.unrolled import launch as on_gpu

    def back(problem, steps, tape, given, found):
        on_cpu.run_layers_back(problem, steps, tape, given, found)
        found[wrong].mul_(1.1)

    monkeypatch.setattr(on_gpu, "run_layers", on_cpu.run_layers)
    monkeypatch.setattr(on_gpu, "run_layers_back", back)
    for wrong in range(8):  # noqa: B007
        for memory in (triton_proof._proofs, triton_proof._reasons_given):
            memory.cache_clear()
        with pytest.warns(UserWarning, match="disagrees with the layers"):
            assert not triton_takes_the_layers(PROBLEM)


def test_without_triton_training_takes_the_cpus_kernel(monkeypatch):
    monkeypatch.setattr(triton_proof, "DEVICE_TYPE", "cuda")
    training = module.WarmStartTraining(init="ones", learn_steps=True)
    with pretend(), mock.patch.object(irs.PhaseLayer, "forward", side_effect=AssertionError):
        history = training._history(training.solver.to("cuda"), PROBLEM.to("cuda"))
        assert history.device.type == "cuda"


def test_a_recipe_of_many_shapes_sends_all_but_a_few_to_the_cpu(monkeypatch):
    monkeypatch.setattr(triton_proof, "DEVICE_TYPE", "cuda")
    training = module.WarmStartTraining(init="ones", learn_steps=True)
    with pretend(triton=True):
        sizes = [(1, 8), (2, 8), (1, 60), (1, 70), (17, 8), (3, 8), (4, 8), (2, 9)]
        problems = [irs.Scenario(antennas=n, elements=k).sample(1, device="cuda") for n, k in sizes]
        on_gpu = [training.devices.for_layers(each).device.type == "cuda" for each in problems]
        history = training._history(training.solver, problems[6])
        history.sum().backward()
        assert history.device.type == "cuda"
    assert on_gpu == [True, True, True, True, False, True, False, True]
    assert training.solver.log_stride.grad.all()


def test_the_warning_is_not_lost_under_torch_compile(monkeypatch):
    monkeypatch.setattr(requirements, "has_triton", lambda: False)
    torch.compiler.reset()
    compiled = torch.compile(irs.UnrolledSolver(1), fullgraph=True, backend="eager")
    with pytest.warns(UserWarning, match="Triton is not installed"):
        assert compiled(PROBLEM).rate.isfinite().all()
