import os
import re
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import irs_torch as irs
from irs_torch.benchmarks.channel_kinds import ChannelKind
from irs_torch.kernels.cpu import launch, threads

from ..support import COMMAND, all_gradients, awkward_problems, gaussian, spoiled, stepped


@pytest.mark.parametrize("method", ["alternating", "quasi-newton"])
@pytest.mark.parametrize("sizes", [(64, 40, 2), (3, 3000, 3), (2, 33, 70), (30, 65, 30)])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_large_sizes_agree_with_the_layers(method, sizes, dtype):
    problem = gaussian(*sizes, count=9, power=0.01).to(dtype)
    kernel, layers = (
        irs.solve(problem, method, backend=backend, max_iterations=3, tol=0).objective
        for backend in ("numba", "torch")
    )
    torch.testing.assert_close(
        kernel, layers, rtol=0, atol=2e-3 if dtype == torch.complex64 else 1e-6
    )


def rates(seed):
    return irs.solve(irs.Scenario().sample(20, seed)).rate


def test_it_runs_in_forked_workers():
    expected = rates(1)
    loader = DataLoader([1], batch_size=None, num_workers=1, collate_fn=rates, timeout=60)
    assert torch.equal(next(iter(loader)), expected)


@pytest.mark.slow
def test_ctrl_c_stops_a_solve_that_would_take_hours():
    """Untimed: a kernel that cannot be stopped ends in the subprocess's timeout."""
    code = """if True:
        import signal, threading, torch, irs_torch as irs
        torch.set_num_threads(2)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        problem = irs.Scenario(power=1e12, elements=512).sample(512, 0, torch.complex128)
        irs.solve(problem, max_iterations=0)
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        try:
            irs.solve(problem, tol=0, max_iterations=10**9)
        except KeyboardInterrupt:
            print("stopped")
    """
    assert subprocess.check_output([sys.executable, "-c", code], timeout=90).strip() == b"stopped"


TINY_KERNELS = """
import logging, numpy as np
from irs_torch.kernels.cpu.compiling import Recipe, compiled

def source(answer):
    def make(fingerprint):
        def kernel(result):
            result[0] = answer
            return fingerprint
        return kernel
    return make

def answers():
    for name, answer in (("first", 1), ("second", 2)):
        recipe = Recipe(name, source(answer), lambda kernel, dtype: kernel(np.zeros(1, dtype)))
        compiled(recipe, np.dtype(int))(result := np.zeros(1, int))
        yield int(result[0])
"""


@pytest.mark.slow
def test_a_compile_is_announced_once_and_a_swapped_cache_entry_is_compiled_again(tmp_path):
    def run():
        command = [sys.executable, "-c", "import tiny; print(list(tiny.answers()))"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.stdout.strip(), re.findall(r"Compiling the CPU kernel for (\w+)", done.stderr)

    (tmp_path / "tiny.py").write_text(TINY_KERNELS)
    assert run() == ("[1, 2]", ["first", "second"])
    first, second = (next(tmp_path.rglob(f"*{name}_int64*.nbc")) for name in ("first", "second"))
    shutil.copy(first, second)
    assert run() == ("[1, 2]", ["second"])


def fused_and_module(problem, network):
    return (
        irs.solve(problem, init=network, backend=backend, max_iterations=0)
        for backend in ("numba", "torch")
    )


@pytest.mark.parametrize(
    "sizes", [(4, 32, 1), (4, 37, 4), (3, 5, 2), (1, 70, 1), (4, 1, 1), (12, 40, 9)]
)
def test_the_fused_network_gives_the_modules_phases_for_any_weights(sizes):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = irs.WarmStartNet(3, 7, design="light")
        for parameter in network.parameters():
            parameter.detach().add_(0.03 * torch.randn_like(parameter))
    problem = spoiled(gaussian(*sizes, count=11, power=0.1)).to(torch.complex64)
    with mock.patch.object(irs.WarmStartNet, "forward", side_effect=AssertionError):
        irs.solve(problem, "quasi-newton", init=network)
    fused, module = fused_and_module(problem, network)
    torch.testing.assert_close(fused.theta, module.theta, atol=2e-4, rtol=0)
    assert fused.status[1] == irs.Status.INVALID_INPUT
    assert torch.equal(next(fused_and_module(problem[9:], network)).theta, fused.theta[9:])


@pytest.mark.parametrize("eve_antennas", [1, 4])
def test_the_fused_network_on_awkward_problems(eve_antennas):
    for case, problem in awkward_problems(eve_antennas).items():
        fused = next(fused_and_module(problem, "learned"))
        # Real links start on a saddle, from which torch's own rounding drifts in single precision.
        _, module = fused_and_module(problem.to(torch.complex128), "learned")
        assert fused.rate.isfinite().all(), case
        torch.testing.assert_close(
            fused.objective.double(), module.objective, atol=1e-3, rtol=0, msg=case
        )


@pytest.mark.parametrize("snr", [60, 80])
@pytest.mark.parametrize("elements", [32, 320])
def test_single_precision_keeps_the_networks_null_at_a_high_snr(snr, elements):
    problem = ChannelKind(eve_antennas=4, snr=snr, elements=elements).sample(32, seed=0)
    fused = next(fused_and_module(problem, "learned"))
    _, module = fused_and_module(problem.to(torch.complex128), "learned")
    assert (fused.rate - module.rate).abs().median() < 0.01
    assert fused.rate.mean() > module.rate.mean() - 0.05


def test_a_hooked_or_changed_network_is_not_passed_over():
    network, problem = irs.WarmStartNet.pretrained(), irs.Scenario().sample(3, seed=0)
    before = next(fused_and_module(problem, network)).theta
    network.blocks[-1].output.bias.detach()[0] += 1
    assert not torch.allclose(next(fused_and_module(problem, network)).theta, before)
    network.register_forward_hook(lambda module, inputs, theta: torch.ones_like(theta))
    assert (next(fused_and_module(problem, network)).theta == 1).all()


def test_the_shipped_weights_are_read_once(monkeypatch):
    problem = irs.Scenario().sample(3, seed=0)
    expected = irs.solve(problem, init="learned").rate
    monkeypatch.setattr("irs_torch.init.network.read_weights", pytest.fail)
    assert torch.equal(irs.solve(problem, init="learned").rate, expected)


@pytest.mark.parametrize("bits", [1, 2, 3, 5])
@pytest.mark.parametrize("sizes", [(4, 32, 1), (1, 5, 2), (3, 19, 4)])
def test_fused_discrete_phases_are_those_of_the_layers(sizes, bits):
    scenario = irs.Scenario(antennas=sizes[0], elements=sizes[1], eve_antennas=sizes[2])
    problem = spoiled(scenario.sample(11, 0, torch.complex128))
    options = {"init": irs.solve(problem, "quasi-newton").theta, "max_iterations": 0}
    fused, layers = (
        irs.solve(problem, phase_bits=bits, backend=backend, **options)
        for backend in ("numba", "torch")
    )
    torch.testing.assert_close(vars(fused), vars(layers), equal_nan=True)


def test_draws_and_answers_do_not_depend_on_the_threads_or_the_batch():
    def answers(count):
        problem = irs.Scenario(rician_factor=1.0).sample(count, seed=0)
        free, discrete = (irs.solve(problem, "quasi-newton", phase_bits=b) for b in (None, 2))
        return problem.h_ai, problem.h_ie, free.theta, free.rate, discrete.theta, discrete.rate

    alone, few = answers(700), answers(3)
    torch.set_num_threads(3)
    try:
        shared = answers(700)
    finally:
        torch.set_num_threads(1)
    assert all(map(torch.equal, alone, shared))
    assert all(torch.equal(whole[:3], part) for whole, part in zip(alone, few, strict=True))


@pytest.mark.parametrize("max_iterations", [10**4, 10**7])
@pytest.mark.parametrize("cores", [1, 2])
def test_every_sample_is_solved_whatever_the_callers_quota(cores, max_iterations):
    problem = irs.Scenario().sample(1000, seed=0)
    expected = irs.solve(problem, "quasi-newton")
    torch.set_num_threads(cores)
    try:
        found = irs.solve(problem, "quasi-newton", max_iterations=max_iterations)
    finally:
        torch.set_num_threads(1)
    assert torch.equal(found.theta, expected.theta)


@pytest.mark.parametrize(
    "sizes", [(1, 1, 1), (4, 32, 1), (2, 70, 9), (17, 5, 1), (90, 3, 40), (9, 129, 9)]
)
def test_no_kernel_writes_beyond_its_scratch_memory(sizes, monkeypatch):
    def guarded(kernel, *rest):
        def call(queue, permit, slots, memory):
            padded = np.concatenate([memory, np.full(2**16, 0xA5, np.uint8)])
            fingerprint = kernel(queue, permit, slots, padded)
            assert (padded[len(memory) :] == 0xA5).all()
            return fingerprint

        return threads.run_threads(call, *rest)

    monkeypatch.setattr(launch, "run_threads", guarded)
    monkeypatch.setattr("irs_torch.kernels.cpu.unrolled.launch.run_threads", guarded)
    problem = gaussian(*sizes, count=9).to(torch.complex64)
    for method in ("alternating", "quasi-newton"):
        irs.solve(problem, method, init="learned", starts=4, phase_bits=1, max_iterations=5)
    all_gradients(stepped(2, "numba"), problem, torch.ones(sizes[1]).cfloat())


READ_ONLY = """
import errno, tempfile, tiny
def refuse(*_, **__):  # which is how Numba tests a folder; permissions would not bind root
    raise OSError(errno.EROFS, "Read-only file system")
tempfile.TemporaryFile = refuse
print(list(tiny.answers()))
"""


@pytest.mark.slow
@pytest.mark.parametrize("cache", ["cache", ""])
def test_kernels_are_loaded_from_a_read_only_folder(cache, tmp_path):
    def run(code):
        environment = os.environ | {"NUMBA_CACHE_DIR": cache and str(tmp_path / cache)}
        command = [sys.executable, "-c", code]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.stdout.strip(), re.findall(r"Compiling the CPU kernel for (\w+)", done.stderr)

    (tmp_path / "tiny.py").write_text(TINY_KERNELS)
    assert run("import tiny; next(tiny.answers())") == ("", ["first"])
    assert run(READ_ONLY) == ("[1, 2]", ["second"])


WITHOUT_JIT = """
import pytest, irs_torch as irs
problem = irs.Scenario(elements=3).sample(2, seed=0)
for job in (irs.solve, irs.UnrolledSolver(1, "learned"), lambda x: irs.solve(x, "joint")):
    with pytest.warns(UserWarning, match="NUMBA_DISABLE_JIT is set"):
        assert job(problem).rate.min() > 0
with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT is set; unset it"):
    irs.solve(problem, backend="numba")
"""


@pytest.mark.slow
def test_without_the_jit_torch_takes_over():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", WITHOUT_JIT], env=environment, check=True)
    done = subprocess.run([*COMMAND, "compile"], env=environment, capture_output=True, text=True)
    assert done.stderr.startswith("Error: nothing can be compiled")
