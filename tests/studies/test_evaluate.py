import types

import pytest
import torch

import irs_torch as irs
from irs_torch.studies.evaluate import evaluate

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
    cut = irs.solve(problem, "quasi-newton", max_iterations=2, tol=0).rate.mean()
    best = irs.solve(problem, "quasi-newton", starts=16).rate.mean()
    mean, _, shortfall = rows["quasi-newton 2"][:3]
    assert (float(mean), float(shortfall)) == pytest.approx(
        (cut.item(), (best - cut).item()), abs=2e-4
    )
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_trained_steps_get_a_curve_up_to_their_depth(folder):
    model = irs.UnrolledSolver(3, learn_steps=True)
    torch.nn.init.constant_(model.log_stride, 1)
    model.save("steps.safetensors")
    rows = table_of(run("evaluate --count 9 -L 8 --layers 1,5 --weights steps.safetensors"), 2)
    history = (
        model(irs.Scenario(elements=8).sample(9, seed=0), history=True).history.clamp_min(0).mean(0)
    )
    assert [rows[f"steps {k}"][0] for k in (1, 3)] == [f"{history[k]:.4f}" for k in (1, 3)]
    assert not {"steps 5", "learned 1"} & set(rows)


def test_each_time_is_its_own_runs_unless_a_deeper_one_was_quicker(monkeypatch):
    """The clock counts iterations, and the run of five always meets a busy spell."""
    now = [0.0]

    def solve(problem, method, max_iterations=50, init=None, **options):
        now[0] += (max_iterations + 100 * (max_iterations == 5)) * (2 if init == "spectral" else 1)
        return irs.solve(problem, method, max_iterations=max_iterations, init=init, **options)

    monkeypatch.setattr("irs_torch.studies.evaluate.solve", solve)
    monkeypatch.setattr(
        "irs_torch.runs.timing.time", types.SimpleNamespace(perf_counter=lambda: now[0])
    )
    found = evaluate(irs.Scenario(elements=2).sample(2, 0), irs.UnrolledSolver(0), [1, 5, 10, 20])
    times = {k: [p.seconds_per_channel for p in v.values()] for k, v in found.curves.items()}
    assert (times["ones"], times["spectral"]) == ([0.5, 5, 5, 10], [1, 10, 10, 20])
    assert found.converged["alternating"].seconds_per_channel == 25
