"""A run saves and reports every few seconds. The clock is a pretend one, which the work moves."""

import json
import types
from datetime import timedelta

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from irs_torch.io.spool import Spool
from irs_torch.runs.chunked import Execution, spooled
from irs_torch.runs.pacing import Pace
from irs_torch.runs.solver import Solver

from ..support import refused, run

pytestmark = pytest.mark.usefixtures("folder")


def chunk_times(per_call, per_sample, count, most=10**5):
    pace, times = Pace(most), []
    while count > 0:
        assert 1 <= pace.size <= most
        times.append(per_call + per_sample * min(pace.size, count))
        count -= pace.size
        pace.record(times[-1])
    return times


@given(st.floats(0, 3), st.floats(-6, 0.4).map(lambda exponent: 10**exponent))
def test_no_chunk_takes_half_a_minute(per_call, per_sample):
    times = chunk_times(per_call, per_sample, count=int(600 / per_sample))
    assert max(times) < 30
    assert sum(times) < 2 * 600 or len(times) >= 600 / per_sample / 10**5


@given(st.floats(5, 100), st.floats(-5, -1).map(lambda exponent: 10**exponent))
def test_a_call_that_is_slow_at_any_size_is_not_made_for_a_few_samples(per_call, per_sample):
    work = 100 * per_call
    assert sum(chunk_times(per_call, per_sample, int(work / per_sample), 10**9)) < 3.5 * work


def test_a_slow_sample_gets_a_chunk_of_its_own():
    assert chunk_times(0, 8, 20)[3:] == [8] * 7


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    for module in ("runs.chunked", "io.spool"):
        monkeypatch.setattr(f"irs_torch.{module}.time", clock)
    return clock


def test_the_progress_bar_moves_with_each_chunk_of_each_pass(clock):
    def work(start, stop):
        clock.now += 0.1 * (stop - start)
        return {"x": np.arange(start, stop)[:, None]}

    reports = []
    execution = Execution(progress=lambda *report: reports.append((clock.now, *report)))
    with spooled([work] * 2, 1000, 10**5, None, {}, execution) as spool:
        ((_, (table,)),) = spool.blocks("x")
    times, done, totals = np.array(reports).T
    assert np.diff(times).max() < 25
    np.testing.assert_allclose(done, 10 * times)
    assert set(totals) == {done[-1]} == {2000}
    assert table.tolist() == [[k, k] for k in range(1000)]


def test_an_interrupted_sweep_of_1000_draws_has_lost_under_half_a_minute(
    clock, folder, monkeypatch
):
    line = "sweep --vary bob_x=46,48,50 -L 4 --methods quasi-newton,no-irs --resume"
    run(f"{line} -o whole.csv")
    solve = Solver.solve

    def slowly(solver, problem, first=0):
        clock.now += 0.05 * len(problem)
        if clock.now > 170:
            raise OSError("interrupted")
        return solve(solver, problem, first)

    with monkeypatch.context() as patch:
        patch.setattr(Solver, "solve", slowly)
        refused(f"{line} -o out.csv")
    state = json.loads((folder / "out.csv.partial/state.json").read_text())
    assert 170 - 0.1 * state["done"] < 30
    append, rows = Spool.append, []
    monkeypatch.setattr(Spool, "append", lambda s, x: rows.append(len(x["rate"])) or append(s, x))
    run(f"{line} -o out.csv")
    assert sum(rows) == 3000 - state["done"]
    whole, resumed = (
        np.loadtxt(name, delimiter=",", skiprows=1, usecols=(0, 2, 3, 4))
        for name in ("whole.csv", "out.csv")
    )
    np.testing.assert_allclose(resumed, whole, atol=1e-6)


def test_training_saves_by_the_clock_too(monkeypatch):
    from irs_torch.train.module import WarmStartTraining

    step = WarmStartTraining.training_step

    def until_the_fifth(module, *arguments):
        if module.global_step == 4:
            raise OSError("interrupted")
        return step(module, *arguments)

    monkeypatch.setattr(WarmStartTraining, "training_step", until_the_fifth)
    monkeypatch.setattr("irs_torch.train.run._MOST_LOST", timedelta(microseconds=1))
    refused("train --recipe steps --model.layers=1 --data.validation_batches=1 -o run")
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 4
