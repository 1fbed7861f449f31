import pytest

import irs_torch as irs

from ..support import FORMATS, run, table_of


@pytest.mark.parametrize("weights", [None, FORMATS / "run_v1/warm_start.safetensors"])
def test_each_row_is_its_start_at_its_depth(weights, folder):
    option = f"--weights {weights}" if weights else ""
    rows = table_of(run(f"evaluate --count 20 -L 8 --layers 0,2 -o plot.png {option}"), 2)
    problem = irs.Scenario(elements=8).sample(20, seed=0)
    exact = irs.solve(problem).rate.mean().item()
    network = irs.WarmStartNet.load(weights) if weights else "learned"
    for name, init in (("ones", "ones"), ("spectral", "spectral"), ("learned", network)):
        for depth in (0, 2):
            rate = irs.solve(problem, init=init, max_iterations=depth, tol=0).rate.mean().item()
            mean, share = rows[f"{name} {depth}"][:2]
            assert float(mean) == pytest.approx(rate, abs=2e-4)
            assert float(share[:-1]) == pytest.approx(100 * rate / exact, abs=0.02)
    assert rows["exact (numba)"][1] == f"{exact:.4f}"
    assert rows["quasi-newton -"][0] == f"{irs.solve(problem, 'quasi-newton').rate.mean():.4f}"
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")
