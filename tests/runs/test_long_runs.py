import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import irs_torch as irs
from irs_torch.io.spool import Spool

from ..support import COMMAND, LOOPBACK, arrays_of, free_port, refused, run, save_v73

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
