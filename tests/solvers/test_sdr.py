"""The semidefinite baseline, and what it does when its solvers fail."""

import os
import signal
import subprocess
import sys
import time

import pytest
import torch

import irs_torch as irs
from irs_torch.solvers.methods import sdr

from ..support import blocked, spoiled

pytest.importorskip("cvxpy")
PROBLEM = irs.Scenario(elements=6, eve_antennas=2).sample(3, seed=0)


def test_it_rises_to_near_quasi_newton():
    found = irs.solve(PROBLEM, "sdr", tol=1e-3, max_iterations=20, history=True)
    assert found.history.diff().min() > -1e-5
    below = irs.solve(PROBLEM, "quasi-newton").rate - found.rate
    assert below.median() < 0.005
    assert below.max() < 0.05
    assert (found.rate - found.history[:, 0]).min() > 0.02


@pytest.mark.parametrize("dbw", [55, 75])
def test_it_gains_at_high_snr_on_scs_alone(dbw, monkeypatch):
    monkeypatch.delitem(sdr._SOLVERS, "CLARABEL")
    problem = irs.Scenario(elements=12, power=10 ** (dbw / 10)).sample(3, 0, torch.complex128)
    found = irs.solve(problem, "sdr", tol=1e-2, max_iterations=6, history=True)
    assert (found.rate - found.history[:, 0]).min() > 0.3
    assert (irs.solve(problem, "quasi-newton").rate - found.rate).max() < 0.3


def test_clarabel_steps_in_and_a_sample_that_none_solves_has_not_converged(monkeypatch):
    expected = irs.solve(PROBLEM, "sdr", max_iterations=2).rate
    monkeypatch.setitem(sdr._SOLVERS, "SCS", {"max_iters": 2})
    found = irs.solve(PROBLEM, "sdr", max_iterations=2).rate
    torch.testing.assert_close(found, expected, atol=5e-3, rtol=0)
    monkeypatch.setitem(sdr._SOLVERS, "CLARABEL", {"max_iter": 1})
    with pytest.warns(UserWarning, match="could not solve the relaxation"):
        stuck = irs.solve(spoiled(PROBLEM), "sdr", max_iterations=5)
    assert stuck.status.tolist() == [1, 2, 1]
    assert (irs.solve(blocked(PROBLEM, "h_ai"), "sdr").status == irs.Status.CONVERGED).all()


INSIDE_SCS = """
import irs_torch as irs, scs
from irs_torch.solvers.methods import sdr
sdr._SOLVERS["SCS"] = {"eps": 1e-300, "max_iters": 10**9}
solve = scs.solve
scs.solve = lambda *a, **k: print("inside", flush=True) or solve(*a, **k)
irs.solve(irs.Scenario(elements=12).sample(1, 0), "sdr", max_iterations=1)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.slow
def test_ctrl_c_inside_scs_stops_the_program():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", INSIDE_SCS], **pipes) as child:
        assert child.stdout.readline() == b"inside\n"
        time.sleep(0.5)
        child.send_signal(signal.SIGINT)
        _, errors = child.communicate(timeout=60)
    assert (child.returncode != 0, b"KeyboardInterrupt" in errors) == (True, True)
