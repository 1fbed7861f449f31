"""Building kernels: on a second core, and to the same bits in every process."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from numba.core import event

import irs_torch as irs
from irs_torch.kernels.cpu import ahead, launch
from irs_torch.kernels.cpu.compiling import Recipe

TRAINING_STEP = """
import hashlib, torch, irs_torch as irs
torch.set_num_threads(2)
network = irs.WarmStartNet.pretrained()
problem = irs.Scenario(elements=70, eve_antennas=4).sample(16, seed=0)
theta = network(problem, stabilised=True)
found = [theta.detach(), *torch.autograd.grad(theta.real.sum(), list(network.parameters()))]
found.append(irs.solve(problem, "quasi-newton").theta)
print(hashlib.sha256(b"".join(each.numpy().tobytes() for each in found)).hexdigest())
"""


@pytest.mark.slow
def test_a_second_process_builds_the_backward_pass_and_every_process_gets_the_same_bits(tmp_path):
    def run(**variables):
        command, environment = [sys.executable, "-c", TRAINING_STEP], os.environ | variables
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout, re.findall(r"Compiling the CPU kernel for (\S+)", done.stderr)

    bits, built = run(NUMBA_CACHE_DIR=str(tmp_path))
    assert built == ["network", "quasi-newton"]
    assert run(NUMBA_CACHE_DIR=str(tmp_path)) == (bits, [])
    assert run()[0] == bits  # built elsewhere, and in another order


@pytest.mark.parametrize(
    ("compiles", "folder", "threads", "executable", "builds"),
    [
        (True, "cache", 2, "/bin/python3", 1),
        (False, "cache", 2, "/bin/python3", 0),
        (True, None, 2, "/bin/python3", 0),
        (True, "cache", 1, "/bin/python3", 0),
        (True, "cache", 2, "/bin/application", 0),
        (True, "cache", 2, None, 0),
    ],
)
def test_a_second_process_starts_only_where_it_can_help_and_may_fail(
    compiles, folder, threads, executable, builds, monkeypatch
):
    def compiled(recipe, dtype):
        dispatcher = SimpleNamespace(stats=SimpleNamespace(cache_path=folder))
        for _ in range(2 if compiles else 0):
            event.start_event("numba:compile", {"dispatcher": dispatcher})
        return recipe.name

    monkeypatch.setattr(ahead, "compiled", compiled)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(sys, "executable", executable)
    first, later = (Recipe(name, object(), None) for name in ("first", "later"))
    with mock.patch.object(subprocess, "run", side_effect=OSError) as run:
        assert ahead.compiled_beside(first, later, np.dtype("complex64")) == "first"
        assert ahead.compiled_after_wait(later, np.dtype("complex64")) == "later"
    assert [call.args[0][-2:] for call in run.call_args_list] == [["later", "complex64"]] * builds


@pytest.mark.parametrize(
    ("dtype", "elements", "eve_antennas", "small"),
    [
        (torch.complex64, 32, 1, True),
        (torch.complex64, 33, 1, False),
        (torch.complex64, 5, 2, False),
        (torch.complex128, 16, 1, True),
        (torch.complex128, 17, 1, False),
    ],
)
@pytest.mark.parametrize("antennas", [1, 4])
def test_quasi_newton_follows_torch_on_both_sides_of_the_small_kernels_limits(
    dtype, elements, eve_antennas, small, antennas
):
    scenario = irs.Scenario(antennas=antennas, elements=elements, eve_antennas=eve_antennas)
    problem, rule = scenario.sample(9, 0, dtype), {"max_iterations": 3, "tol": 0}
    with mock.patch.object(launch, "compiled", wraps=launch.compiled) as compiled:
        fused = irs.solve(problem, "quasi-newton", **rule)
    assert compiled.call_args.args[0].name.startswith("small") == small
    plain = irs.solve(problem, "quasi-newton", backend="torch", **rule)
    torch.testing.assert_close(fused.objective, plain.objective, atol=1e-4, rtol=0)
