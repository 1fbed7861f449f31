"""A Numba that is missing, or whose private names have changed. Each case needs a new process."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import irs_torch as irs

from ..support import COMMAND, SLOW

JOBS = """
import json, sys, warnings
import pytest, torch
{damage}
import irs_torch as irs
from irs_torch.solvers.methods.table import backend_for
from irs_torch.solvers.shared.options import Options

problem = irs.Scenario(elements=4).sample(2, seed=0)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
{work}
told = [str(each.message) for each in caught if "torch code runs" in str(each.message)]
print(json.dumps([found.tolist(), told, backend_for("alternating", problem, Options())]))
"""
SOLVE = "    found = irs.solve(problem, 'quasi-newton').rate"
EVERYTHING = """
    network = irs.WarmStartNet(1, 4, design="light")
    jobs = [
        lambda: irs.solve(problem, init="learned", phase_bits=2),
        lambda: irs.UnrolledSolver(1, "learned")(problem).rate.sum().backward(),
        lambda: network(problem, stabilised=True).real.sum().backward(),
        lambda: irs.solve(irs.Scenario(elements=2, users=2).sample(1, 0), max_iterations=2),
        lambda: irs.upper_bound(problem),
    ]
    for job in jobs[FIRST:] + jobs[:FIRST]:
        job()
    found = irs.solve(problem, "quasi-newton").rate
    with pytest.raises(ValueError, match="backend 'numba' cannot run.*install.*use 'torch'"):
        irs.solve(problem, backend="numba")
"""


def outcome(damage, work, cache):
    code = JOBS.format(damage=damage, work=work)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    rates, told, backend = json.loads(done.stdout)
    expected = irs.solve(irs.Scenario(elements=4).sample(2, seed=0), "quasi-newton").rate
    torch.testing.assert_close(torch.tensor(rates), expected, atol=1e-3, rtol=0)
    return told, backend


CANNOT_BUILD = """
import numba.core.dispatcher
def fail(*_): raise TypeError("changed")
numba.core.dispatcher.Dispatcher.compile = fail
"""


@pytest.mark.parametrize(
    ("damage", "cause", "first"),
    [
        ("sys.modules['numba'] = None", "cannot be loaded (ModuleNotFoundError", 0),
        SLOW("import numpy; numpy.__version__ = '9.0.0'", "needs NumPy", 1),
        SLOW("import numba.core.imputils as x, numba; del x.iternext_impl", "iternext_impl", 2),
        (CANNOT_BUILD, "cannot build our kernels (TypeError: changed)", 1),
        SLOW(CANNOT_BUILD, "cannot build our kernels", 0),
        SLOW(CANNOT_BUILD, "cannot build our kernels", 2),
    ],
)
def test_auto_warns_once_and_takes_torch(damage, cause, first, tmp_path):
    (told,), backend = outcome(damage, EVERYTHING.replace("FIRST", str(first)), tmp_path)
    assert backend == "torch"
    assert cause in told
    assert "install versions of Numba and NumPy" in told


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        # Numba needs this name too, so it is gone only while we import it.
        "import numba.core.types.misc as x; kept = vars(x).pop('unliteral'); "
        "import irs_torch.kernels.cpu.pipelines; x.unliteral = kept",
        # Numba goes on using its own class, and ours is left with a base that lacks the method.
        "import numba.core.codegen as x; x.JITCodeLibrary = type('Bare', (), {})",
        "from llvmlite import binding as x; x.create_pipeline_tuning_options = (lambda f: lambda "
        "*a, **k: 1 / 0 if 'irs_torch' in sys._getframe(1).f_code.co_filename else f(*a, **k))"
        "(getattr(x, 'create_pipeline_tuning_options', None))",
        "import numba.core.caching as x; del x.CompileResultCacheImpl, x.CacheImpl",
    ],
)
def test_without_our_shortcuts_the_kernels_are_built_the_public_way(damage, tmp_path):
    assert outcome(damage, SOLVE, tmp_path) == ([], "numba")


@pytest.mark.slow
def test_training_and_compile_say_what_is_wrong(folder):
    (folder / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    line = (
        "train --recipe quick --trainer.max_steps=1 --data.validation_batches=1 --data.batch_size=2"
    )
    done = subprocess.run([*COMMAND, *line.split()], capture_output=True, text=True)
    assert "Wrote" in done.stdout
    assert done.stderr.count("needs an older NumPy") == 1
    done = subprocess.run([*COMMAND, "compile"], capture_output=True, text=True)
    assert done.stderr.startswith("Error: nothing can be compiled")


TRAINING_STEP = """
import torch, irs_torch as irs
torch.set_num_threads(2)
irs.WarmStartNet.pretrained()(irs.Scenario().sample(1), stabilised=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(
    ("command", "mark"),
    [
        ([sys.executable, "-c", TRAINING_STEP], b"compile_one"),
        SLOW([*COMMAND, "compile", "--dtype", "complex64"], b"spawn_main"),
    ],
)
def test_a_builder_ends_with_the_process_that_began_it(command, mark, tmp_path):
    def builders():
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            try:
                texts = [(process / name).read_bytes() for name in ("cmdline", "environ")]
            except OSError:
                continue
            if mark in texts[0] and str(tmp_path).encode() in texts[1]:
                found.append(int(process.name))
        return found

    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as parent:
        while not builders():
            assert parent.poll() is None
            time.sleep(0.1)
        parent.send_signal(signal.SIGTERM)
    while builders():
        time.sleep(0.1)
    assert not list(tmp_path.rglob("*block_back*.nbi" if mark == b"compile_one" else "*.nbi"))
