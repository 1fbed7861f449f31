import pytest
import torch
from torch.utils.data import DataLoader

import irs_torch as irs

from ..support import gaussian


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
