import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

import irs_torch as irs
from irs_torch.init.weights import weights_digest
from irs_torch.io import spool
from irs_torch.io.spool import Spool

from ..support import (
    COMMAND,
    LOOPBACK,
    arrays_of,
    free_port,
    refused,
    run,
    save_v73,
    table_of,
)

SOLVE = "solve --count 41 -L 8 --init random --starts 2"
SWEEP = "sweep --vary nmse=0,-10dB --count 41 -L 8 --methods alternating,random"


def assert_same_arrays(first, second):
    np.testing.assert_equal(dict(np.load(first)), dict(np.load(second)))


def interrupt_after(chunks, patch):
    append = Spool.append

    def counted(spool, arrays):
        if spool.done >= chunks * len(arrays["rate"]):
            raise OSError("interrupted")
        append(spool, arrays)

    patch.setattr(Spool, "append", counted)


def test_the_chunk_size_changes_nothing(folder):
    save_v73(
        "in.mat",
        {k: np.moveaxis(v, 0, -1) for k, v in arrays_of(irs.Scenario().sample(41, 0)).items()},
    )
    for line in (SOLVE, "solve in.mat --power 15dBW --noise -75dBW"):
        run(f"{line} -o whole.npz")
        run(f"{line} -o parts.npz --chunk-size 6")
        assert_same_arrays("whole.npz", "parts.npz")


def test_a_killed_run_resumes_to_the_same_result(folder):
    line = "solve --count 20000 --chunk-size 20"
    run("solve --count 20000 -o whole.npz")
    with subprocess.Popen(
        [*COMMAND, *line.split(), "-o", "out.npz"], stdout=subprocess.DEVNULL
    ) as job:
        while not (folder / "out.npz.partial/state.json").exists():
            assert job.poll() is None
            time.sleep(0.01)
        job.send_signal(signal.SIGKILL)
    assert not (folder / "out.npz").exists()
    with (folder / "out.npz.partial/theta.bin").open("ab") as file:
        file.write(b"half a chunk")
    assert "add --resume" in refused(f"{line} -o out.npz")
    assert "seed was 0 and is now 1" in refused(f"{line} -o out.npz --resume --seed 1")
    run("solve --count 20000 -o out.npz --resume")
    assert_same_arrays("whole.npz", "out.npz")
    assert not (folder / "out.npz.partial").exists()


def test_a_sweep_resumes_and_notices_a_changed_input(folder, monkeypatch):
    run("generate -o in.h5 --count 30 -L 6")
    line = "sweep in.h5 --vary power=0dBW,10dBW --chunk-size 8"
    run(f"{line} -o whole.csv")
    with monkeypatch.context() as patch:
        interrupt_after(2, patch)
        refused(f"{line} -o out.csv")
        refused(f"{line} -o stale.csv")
    run(f"{line} -o out.csv --resume")
    assert (folder / "out.csv").read_text() == (folder / "whole.csv").read_text()
    run("generate -o in.h5 --count 30 -L 6 --seed 1")
    assert "time of in.h5" in refused(f"{line} -o stale.csv --resume")


@pytest.mark.parametrize(("line", "suffix"), [(SOLVE, "npz"), (SWEEP, "csv")])
@pytest.mark.slow
def test_two_ranks_give_the_result_of_one(line, suffix, folder):
    run(f"{line} -o one.{suffix}")
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={free_port()}", "-m", "irs_torch"]
    arguments = f"{line} -o two.{suffix} --chunk-size 9".split()
    output = subprocess.check_output([*launch, *arguments], env=LOOPBACK, text=True, timeout=200)
    assert output.count("Wrote") == 1
    if suffix == "npz":
        assert_same_arrays("one.npz", "two.npz")
    else:
        one, two = (
            np.loadtxt(f"{n}.csv", delimiter=",", skiprows=1, usecols=(2, 3))
            for n in ("one", "two")
        )
        np.testing.assert_allclose(one, two, atol=1e-6)


@pytest.mark.parametrize("suffix", ["npz", "h5", "csv", "mat"])
def test_each_sample_of_a_chunked_run_is_its_own(suffix, folder, monkeypatch):
    monkeypatch.setattr(spool, "_BLOCK_BYTES", 100)
    arrays, ramp = arrays_of(irs.Scenario(elements=4).sample(11, 0)), np.arange(1.0, 12)
    powers = {"power": 9 * ramp, "noise_bob": 1e-8 * ramp[::-1], "noise_eve": 1e-9 * ramp}
    np.savez("in.npz", **arrays, **powers)
    output = run(f"solve in.npz --count 10 --chunk-size 3 --init random --seed 4 -o out.{suffix}")
    problem = irs.Problem(**arrays, **powers)[:10]
    expected, found = irs.solve(problem, init="random", seed=4), irs.load_result(f"out.{suffix}")[0]
    torch.testing.assert_close(vars(found), vars(expected))
    if suffix == "csv":
        assert np.loadtxt("out.csv", delimiter=",", skiprows=1, usecols=0).tolist() == [*range(10)]
    rate = expected.rate.double()
    assert f"{rate.mean():.5f} bit/s/Hz (standard error {rate.std() / 10**0.5:.2g})" in output
    assert f"Iterations  {round(expected.iterations.double().mean().item(), 1):g} " in output


@pytest.mark.parametrize("method", ["alternating", "no-irs"])
def test_certify_is_against_the_bound_of_the_whole_problem(method, folder):
    output = run(f"solve --count 20 -L 6 --method {method} --certify -o out.npz")
    problem = irs.Scenario(elements=6).sample(20, seed=0)
    bound = irs.upper_bound(problem)
    gap = bound - irs.solve(problem, method).rate
    proven = (gap <= 1e-3).double().mean()
    assert proven != 0.5
    assert f"Proven      {proven:.1%} " in output
    assert float(table_of(output, 2)["Mean gap"][0]) == pytest.approx(gap.mean().item(), abs=2e-5)
    torch.testing.assert_close(irs.load_result("out.npz").upper_bound, bound)


@pytest.mark.parametrize(
    "line", ["solve -o out.npz", "sweep --vary bob_x=50 --methods alternating,no-irs -o out.csv"]
)
def test_a_run_keeps_to_one_network(line, folder, monkeypatch):
    line += " --count 8 -L 4 --chunk-size 2 --max-iterations 0 --init net.safetensors"
    first, second = irs.WarmStartNet.pretrained(), irs.WarmStartNet(1, 4)
    first.save("net.safetensors")
    with monkeypatch.context() as patch:
        interrupt_after(2, patch)
        refused(line)
    second.save("net.safetensors")
    assert "--init weights" in refused(f"{line} --resume")

    first.save("net.safetensors")
    append = Spool.append
    monkeypatch.setattr(Spool, "append", lambda *a: (append(*a), second.save("net.safetensors")))
    expected = irs.solve(irs.Scenario(elements=4).sample(8, 0), init=first, max_iterations=0)
    found = re.search(r"(?:Mean rate +|\n *50 +)([\d.]+)", run(f"{line} --resume"))[1]
    assert float(found) == pytest.approx(expected.rate.mean().item(), abs=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        "--method quasi-newton", "--tol 0.1", "--max-iterations 7", "--starts 2", "--phase-bits 1",
        "--init spectral", "--certify", "--history", "--dtype complex128", "--count 9", "-M 2",
        "--backend torch", "--noise-eve 1W",
    ],
)  # fmt: skip
def test_a_resume_refuses_whatever_would_change_the_result(change, folder, monkeypatch):
    line = "solve --count 8 -L 2 --chunk-size 2 -o out.npz"
    interrupt_after(1, monkeypatch)
    refused(line)
    assert "cannot resume" in refused(f"{line} --resume {change}")


@pytest.mark.slow
def test_a_second_process_cannot_enter_a_run(folder, monkeypatch):
    line, append, rivals = (
        "solve --count 4 -L 2 --chunk-size 2 -o out.npz --resume",
        Spool.append,
        [],
    )

    def append_beside_a_rival(spool, arrays):
        append(spool, arrays)
        if not rivals:
            rivals.append(subprocess.run([*COMMAND, *line.split()], capture_output=True, text=True))

    monkeypatch.setattr(Spool, "append", append_beside_a_rival)
    run(line)
    assert "another process is working in out.npz.partial" in rivals[0].stderr
    expected = irs.solve(irs.Scenario(elements=2).sample(4, seed=0)).rate
    assert torch.equal(irs.load_result("out.npz").solution.rate, expected)
    assert [each.name for each in folder.iterdir()] == ["out.npz"]


def test_a_spool_that_loses_its_data_is_not_filled_with_zeros(folder, monkeypatch):
    append = Spool.append

    def append_and_lose(spool, arrays):
        append(spool, arrays)
        (spool.folder / "rate.bin").unlink()

    monkeypatch.setattr(Spool, "append", append_and_lose)
    assert "rate.bin was cut short" in refused("solve --count 4 -L 2 --chunk-size 2 -o out.npz")


def test_a_result_records_which_shipped_weights_it_used(folder):
    run("solve --count 1 --init learned -o out.npz")
    digest = weights_digest(irs.WarmStartNet.pretrained().state_dict())
    assert irs.load_result("out.npz").settings["weights_sha256"] == digest
