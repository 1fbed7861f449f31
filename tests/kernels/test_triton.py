"""The compiled kernels, under `ptxsim`. `solvers/test_backends.py` has the shared suite."""

import dataclasses
import os
import subprocess
import sys
from unittest import mock

import pytest
import torch

import irs_torch as irs
from irs_torch.benchmarks import instructions
from irs_torch.benchmarks.audit import LaunchCount

from ..support import (
    SLOW,
    awkward_problems,
    gaussian,
    joined,
    on_triton,
    phasors,
    plain_objective,
    spoiled,
)

pytest.importorskip("triton")
METHODS = ["alternating", "quasi-newton"]


def follows_the_layers(problem, steps=3, tolerance=2e-4, **options):
    options |= {"max_iterations": steps, "tol": 0, "history": True}
    found = on_triton(problem, "quasi-newton", **options)
    expected = irs.solve(problem.to(torch.complex128), "quasi-newton", backend="torch", **options)
    torch.testing.assert_close(
        found.history.double(), expected.history, atol=tolerance, rtol=0, equal_nan=True
    )
    achieved = plain_objective(problem, found.w, found.theta).clamp_min(0)
    torch.testing.assert_close(found.rate.double(), achieved, atol=1e-5, rtol=0, equal_nan=True)
    return found


@pytest.mark.parametrize("eve_antennas", [1, 4])
def test_two_iterations_are_the_classical_loops_on_every_sample(eve_antennas):
    problem = irs.Scenario(eve_antennas=eve_antennas).sample(11, seed=0)
    expected = irs.solve(problem.to(torch.complex128), "classical", max_iterations=2, tol=0)
    found = on_triton(problem, max_iterations=2, tol=0)
    torch.testing.assert_close(found.objective.double(), expected.objective, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "sizes", [(4, 1, 1), *map(SLOW, [(4, 9, 4), (3, 37, 2), (1, 6, 1), (16, 20, 8)])]
)
def test_quasi_newton_takes_the_layers_steps(sizes):
    problem = gaussian(*sizes, count=2 if sizes[0] == 16 else 3, power=0.1).to(torch.complex64)
    assert follows_the_layers(spoiled(problem), steps=2).status[1] == irs.Status.INVALID_INPUT


@pytest.mark.parametrize("eve_antennas", [1, SLOW(4)])
def test_quasi_newton_on_awkward_problems(eve_antennas):
    cases = awkward_problems(eve_antennas, count=1)
    problem = joined([each for name, each in cases.items() if name not in ("L=1", "N=1")])
    found = on_triton(problem, "quasi-newton", max_iterations=2, history=True)
    start = irs.solve(problem, "quasi-newton", backend="torch", max_iterations=0).objective
    torch.testing.assert_close(found.history[:, 0], start, atol=1e-3, rtol=0)
    assert found.history.diff().min() > -1e-4
    achieved = plain_objective(problem, found.w, found.theta).clamp_min(0)
    torch.testing.assert_close(found.rate.double(), achieved, atol=1e-5, rtol=0)


def test_quasi_newton_from_further_starts_and_given_phases():
    problem = gaussian(antennas=4, count=4, power=0.1).to(torch.complex64)
    for starts in (2, 4):
        follows_the_layers(
            problem, steps=1, starts=starts, init=phasors(4, 5) if starts == 2 else None
        )


@pytest.mark.parametrize("eve_antennas", [1, SLOW(4)])
def test_quasi_newton_ends_where_the_layers_do(eve_antennas):
    problem = irs.Scenario(elements=16, eve_antennas=eve_antennas).sample(4, seed=0)
    found, expected = (
        on_triton(problem, "quasi-newton"),
        irs.solve(problem, "quasi-newton", backend="torch"),
    )
    torch.testing.assert_close(found.rate, expected.rate, atol=2e-4, rtol=0)
    assert (found.iterations - expected.iterations).abs().max() <= 1
    assert found.iterations.max() > 7  # the ring of steps has wrapped round
    assert not found.status.any()


@pytest.mark.parametrize("method", METHODS)
def test_shared_and_strided_inputs_give_the_bits_of_a_plain_batch(method):
    base = gaussian(antennas=4, count=10).to(torch.complex64)[::2]
    shared = dataclasses.replace(
        base, h_ai=base.h_ai[0], h_ib=base.h_ib.conj(), power=torch.arange(1.0, 6)
    )
    plain = irs.Problem(*(each.resolve_conj().contiguous() for each in shared[3:].tensors))
    found, expected = (on_triton(each, method, max_iterations=1) for each in (shared, plain))
    assert torch.equal(found.theta[3:], expected.theta)
    assert torch.equal(found.rate[3:], expected.rate)


@pytest.mark.skipif(torch.cuda.is_available(), reason="counts under the emulator")
@pytest.mark.parametrize("method", METHODS)
def test_a_solve_is_one_launch_and_a_few_tensor_operations(method):
    from ..ptxsim import emulate

    def mark_solved(ptx, grid, warps, shared, arguments, *_):
        """On the CPU, what follows depends on whether every sample is valid."""
        for name in ("objectives", "status"):
            dict(arguments)[name].numpy().fill(1)

    problem, counts = gaussian(antennas=4).to(torch.complex64), []
    for iterations in (0, 4):
        # The emulator's own tensor operations must not count.
        stub = mock.patch("tests.ptxsim.driver.launch", side_effect=mark_solved)
        with emulate(), LaunchCount() as count, stub as launch:
            irs.solve(problem, method, backend="triton", max_iterations=iterations)
        counts.append((launch.call_count, count.launches.total()))
    assert counts[0] == counts[1]
    assert counts[0][0] == 1
    assert counts[0][1] < 30


@pytest.mark.parametrize(("eve_antennas", "most", "most_double"), [(1, 1100, 70), (4, 3500, 300)])
def test_the_instruction_count_does_not_creep_up(eve_antennas, most, most_double):
    problem = irs.Scenario(eve_antennas=eve_antennas).sample(4, seed=0)
    counts = instructions.per_early_iteration(problem, "alternating")
    assert 0 < sum(counts.values()) <= most
    assert 0 < counts["fp64"] <= most_double


@pytest.mark.slow
@pytest.mark.parametrize("eve_antennas", [1, 4])
def test_no_kernel_that_is_launched_spills_at_the_papers_sizes(eve_antennas):
    from triton.runtime.jit import JITFunction

    from irs_torch.kernels.gpu.resources import resources

    from ..ptxsim import emulate

    def recorded(*arguments, **options):
        kernels.append(run(*arguments, **options))

    kernels, run = [], JITFunction.run
    problem = irs.Scenario(eve_antennas=eve_antennas).sample(1, seed=0)
    with (
        emulate(),
        mock.patch.object(JITFunction, "run", recorded),
        mock.patch("tests.ptxsim.driver.launch"),
        # Nothing writes the outputs. A status that read as CONVERGED could cause another launch.
        mock.patch.object(torch.Tensor, "new_empty", torch.Tensor.new_ones),
    ):
        for method, init in zip(METHODS, ("learned", None), strict=True):
            irs.solve(problem, method, init=init, backend="triton")
        irs.UnrolledSolver(1, learn_steps=True, backend="triton")(problem).rate.sum().backward()
    assert [resources(kernel)["spill_bytes"] for kernel in kernels] == [0] * 5


@pytest.mark.parametrize(
    ("capability", "name", "eve_antennas", "most_bytes"),
    [
        SLOW(75, "layers", 1, 0),
        SLOW(89, "alternating", 4, 0),
        SLOW(89, "layers-backward", 4, 0),
        SLOW(90, "layers-backward", 4, 8),  # the one that docs/kernels.md names
    ],
)
def test_spills_on_other_gpus_do_not_creep_up(capability, name, eve_antennas, most_bytes):
    from irs_torch.kernels.gpu.resources import compiled, resources

    kernel = compiled(capability, name, irs.Scenario(eve_antennas=eve_antennas))
    assert resources(kernel)["spill_bytes"] <= most_bytes


@pytest.mark.parametrize(
    ("sizes", "dtype"),
    [
        ({"antennas": 17}, torch.complex64),
        ({"eve_antennas": 9}, torch.complex64),
        ({"elements": 1025}, torch.complex64),
        ({}, torch.complex128),
    ],
)
def test_what_it_does_not_cover_names_the_torch_backend(sizes, dtype):
    with pytest.raises(ValueError, match="use backend 'torch'"):
        irs.solve(irs.Scenario(**sizes).sample(1, 0, dtype), backend="triton")


def test_the_cpu_needs_an_emulator_or_the_interpreter():
    with pytest.raises(ValueError, match="needs a CUDA device"):
        irs.solve(irs.Scenario().sample(1), backend="triton")


@pytest.mark.slow
def test_tritons_interpreter_runs_the_kernels():
    code = """if True:
        import torch, irs_torch as irs
        problem = irs.Scenario(antennas=2, elements=3, eve_antennas=2).sample(2, seed=0)
        for method in ("alternating", "quasi-newton"):
            found = irs.solve(problem, method, backend="triton", max_iterations=1).objective
            expected = irs.solve(problem, method, backend="torch", max_iterations=1).objective
            torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    """
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"TRITON_INTERPRET": "1"}, check=True
    )
