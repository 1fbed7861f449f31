import numpy as np
import pytest
import torch

import irs_torch as irs

from ..support import arrays_of, run, spoiled, table_of, ticking

pytestmark = pytest.mark.usefixtures("folder")


def test_every_column(monkeypatch):
    ticking(monkeypatch, 6.0)
    output = run("compare --count 12 -L 6 --subset 3 --dtype complex128")
    rows, problem = table_of(output, 2), irs.Scenario(elements=6).sample(12, 0, torch.complex128)
    bound, classical = irs.upper_bound(problem), irs.solve(problem[:3], "classical").rate
    for name in ("alternating numba", "alternating torch", "quasi-newton numba", "no-irs torch"):
        found = irs.solve(problem, name.split()[0])
        mean, error, subset, difference, iterations, *time, gap, proven = rows[name]
        assert (mean, subset) == (f"{found.rate.mean():.4f}", f"{found.rate[:3].mean():.4f}")
        assert error == f"{found.rate.std() / 12**0.5:.4f}"
        largest = (found.rate[:3] - classical).abs().max().item()
        assert float(difference) == pytest.approx(largest, rel=0.06, abs=1e-6)
        counted = "-" if name == "no-irs torch" else f"{found.iterations.double().mean():.1f}"
        assert (iterations, time) == (counted, ["500.0", "ms"])
        assert gap == f"{(bound - found.rate).mean():.4f}"
        assert proven == f"{(bound - found.rate <= 1e-3).double().mean():.0%}"
    assert rows["classical numpy"][:3] == ["-", "-", f"{classical.mean():.4f}"]
    assert rows["classical numpy"][5:7] == ["6.0", "s"]
    assert "first 3 of 12" in output
    assert f"whose mean is {bound.mean():.4f}" in output


@pytest.mark.parametrize("methods", ["alternating,no-irs", "classical"])
def test_every_row_leaves_out_the_same_samples(methods):
    problem = irs.Scenario(elements=4).sample(5, seed=0)
    np.savez("in.npz", **arrays_of(spoiled(problem, 4, name="h_ai")))
    output = run(
        f"compare in.npz --power 15dBW --noise -45dBm --subset 1 --no-certify --methods {methods}"
    )
    assert "1 invalid" in output
    if "no-irs" in methods:
        expected = irs.solve(problem[:4], "no-irs").rate.mean()
        assert table_of(output)["no-irs"][1] == f"{expected:.4f}"


def test_runs_that_are_out_of_iterations_are_counted_among_the_valid():
    problem = spoiled(irs.Scenario(elements=6).sample(12, seed=0), 3)
    np.savez("in.npz", **arrays_of(problem), power=10**1.5, noise_bob=10**-7.5)
    output = run("compare in.npz --max-iterations 9 --methods alternating,no-irs --no-certify")
    count = int((irs.solve(problem, max_iterations=9).status == irs.Status.MAX_ITERATIONS).sum())
    assert 0 < count < 11
    assert 2 * count != 11
    assert f"alternating ran out of iterations on {count} channels" in output
    assert "no-irs ran out" not in output
