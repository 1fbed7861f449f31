"""Sizes that cannot fit are refused before any work, and many antennas cost little."""

import dataclasses
from unittest import mock

import pytest
import torch

import irs_torch as irs
from irs_torch.kernels.cpu import launch

from .support import blocked, spoiled

ONE = irs.Scenario(elements=2).sample(1, seed=0)
HUGE = dataclasses.replace(
    ONE[0], power=torch.ones(1).expand(10**6, 1), noise_bob=torch.ones(1, 10**6)
)
CROWD = irs.Scenario(elements=2, users=90_000)


@pytest.mark.parametrize(
    "work",
    [
        lambda: irs.solve(HUGE, lambda _: pytest.fail("it was called")),
        lambda: dataclasses.replace(CROWD, elements=10_000).sample(10_000),
        lambda: irs.UnrolledSolver(1)(CROWD.sample(4)),
        lambda: irs.PrecoderLayer()(CROWD.sample(4), torch.ones(2)),
        lambda: irs.precoded_rate(CROWD.sample(4), torch.ones(4, 90_000), torch.ones(2)),
        lambda: irs.solve(CROWD.sample(4)),
        lambda: irs.maximise(
            lambda _, x: -x.square(), {"x": torch.ones(9)}, max_iterations=10**12, history=True
        ),
    ],
)
def test_what_cannot_fit_is_refused_with_a_remedy(work):
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB of memory, and .* is free; \w+"):
        work()


@pytest.mark.parametrize("starts", [1, 3])
@pytest.mark.parametrize("direct", [True, False])
def test_with_many_antennas_the_spectral_start_is_found_from_few(direct, starts):
    problem = spoiled(irs.Scenario(antennas=50, elements=6).sample(4, 0, torch.complex128))
    problem = problem if direct else blocked(problem, "h_ab", "h_ae")
    options = {"max_iterations": 0, "starts": starts}
    irs.solve(problem, "quasi-newton", **options)  # loading a kernel calls `_solve` too
    with mock.patch.object(launch, "_solve", wraps=launch._solve) as solved:
        found = irs.solve(problem, "quasi-newton", **options)
    spectral = [
        x.args[1].sizes.antennas for x in solved.call_args_list if not torch.is_tensor(x.args[2])
    ]
    assert spectral == [7] * starts
    expected = irs.solve(problem, "quasi-newton", backend="torch", **options)
    torch.testing.assert_close(found.rate, expected.rate, equal_nan=True)
    for backend in ("numba", "torch"):
        joint = irs.solve(problem, "joint", backend=backend, max_iterations=0)
        turns = (joint.theta * irs.UnrolledSolver(0, "spectral")(problem).theta.conj())[[0, 2, 3]]
        torch.testing.assert_close(turns, turns[:, :1].expand_as(turns), atol=1e-6, rtol=0)
