"""The joint method's kernel, against the torch path."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import irs_torch as irs
from irs_torch.kernels.cpu.joint import launch
from irs_torch.solvers.methods.table import backend_for
from irs_torch.solvers.shared.options import Options

from ..pretend_cuda import pretend
from ..support import phasors, several, spoiled

SMALL = st.integers(1, 3)


@given(
    st.integers(1, 5), SMALL, SMALL, SMALL, SMALL, st.sampled_from(["worst", "mean"]),
    st.sampled_from(["sum", "min"]), st.booleans(), st.integers(0, 999),
)  # fmt: skip
def test_it_takes_the_steps_of_the_torch_path(
    antennas, users, each, eves, eve_antennas, leakage, fairness, noise, seed
):
    problem = several(
        antennas, users, each, eves, eve_antennas, seed=seed, leakage=leakage, fairness=fairness,
        weights=(1.0, 2.0, 0.7)[:users],
    )  # fmt: skip
    options = {"init": phasors(2, 4, seed=seed), "max_iterations": 9, "artificial_noise": noise}
    fused, plain = (
        irs.solve(problem, "joint", backend=backend, history=True, **options)
        for backend in ("numba", "torch")
    )
    for name in ("history", "rate", "covariance", "theta"):
        torch.testing.assert_close(getattr(fused, name), getattr(plain, name), atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_same_bits_for_any_batch_and_any_threads(dtype):
    scenario = irs.Scenario(elements=6, users=2, eves=2, fairness="min")
    problem = spoiled(scenario.sample(70, seed=0, dtype=dtype))
    whole = irs.solve(problem, "joint", artificial_noise=True)
    assert (whole.status == irs.Status.CONVERGED).sum() == 69
    torch.set_num_threads(3)
    try:
        shared = irs.solve(problem, "joint", artificial_noise=True)
    finally:
        torch.set_num_threads(1)
    chosen = [69, 33, 2]
    few = irs.solve(problem[chosen], "joint", artificial_noise=True)
    for name in ("theta", "precoder", "jamming", "user_rates", "iterations"):
        torch.testing.assert_close(
            getattr(shared, name), getattr(whole, name), atol=0, rtol=0, equal_nan=True
        )
        assert torch.equal(getattr(few, name), getattr(whole, name)[chosen])


@given(st.integers(1, 9), st.integers(1, 5), SMALL, st.integers(1, 9), SMALL, st.booleans())
def test_it_keeps_within_its_scratch_memory(antennas, users, each, eves, eve_antennas, noise):
    def guarded(kernel, sizes, work, room):
        def run(queue, permit, slots, scratch):
            memory = np.full(2 * room + 4096, 0x55, np.uint8)
            fingerprint = kernel(queue, permit, slots, memory)
            assert (memory[room:] == 0x55).all()
            assert (memory[:room] != 0x55).any()
            return fingerprint

        return run_threads(run, sizes, work, room)

    problem = several(antennas, users, each, eves, eve_antennas, fairness="min")
    irs.solve(problem, "joint", max_iterations=0)
    run_threads = launch.run_threads
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "run_threads", guarded)
        irs.solve(problem, "joint", artificial_noise=noise, max_iterations=9)


def test_sizes_too_large_for_it_go_to_torch():
    problem = several(users=1, each=17, count=1)
    assert backend_for("joint", problem, Options()) == "torch"
    assert irs.solve(problem, "joint", max_iterations=2).rate > 0
    with pytest.raises(ValueError, match=r"up to 16 antennas.*use backend 'torch'"):
        irs.solve(problem, "joint", backend="numba")
    fitting = dataclasses.replace(problem, users=17, bob_antennas=1)
    assert backend_for("joint", fitting, Options()) == "numba"
    large = irs.Scenario(users=32, antennas=64, elements=256).sample(0)
    assert backend_for("joint", large, Options()) == "numba"
    for sizes in ({"users": 300}, {"users": 4, "elements": 200_000}):
        assert backend_for("joint", irs.Scenario(**sizes).sample(0), Options()) == "torch"


def test_both_cool_down_alike_and_stop_together():
    problem = several(users=1, each=1, eves=4, count=4)
    fused, plain = (irs.solve(problem, "joint", backend=each) for each in ("numba", "torch"))
    assert (fused.iterations - plain.iterations).abs().median() == 0
    torch.testing.assert_close(fused.rate, plain.rate, atol=1e-4, rtol=0)


def test_a_small_batch_on_cuda_goes_to_it_and_comes_back():
    problem = several(count=3)
    first = irs.solve(problem, max_iterations=2)
    expected = irs.solve(problem, init=first).rate
    with pretend():
        moved = problem.to("cuda")
        found = irs.solve(moved, init=irs.solve(moved, max_iterations=2))
        assert found.rate.device.type == found.precoder.device.type == "cuda"
        torch.testing.assert_close(found.rate.cpu(), expected)
        for count, sizes, backend in (
            (2600, {}, "numba"),
            (2800, {}, "torch"),
            (200, {"antennas": 32, "elements": 100, "users": 8}, "torch"),
        ):
            one = irs.Scenario(**{"users": 2} | sizes).sample(1, seed=0)
            many = dataclasses.replace(one, power=torch.ones(count)).to("cuda")
            assert backend_for("joint", many, Options()) == backend
