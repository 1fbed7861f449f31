import contextlib
import importlib.util
import io
import json
import logging
import re
import shlex
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
import typer

import irs_torch as irs
from irs_torch.cli.main import app

from ..support import COMMAND, arrays_of, refused, run, spoiled, ticking

pytestmark = pytest.mark.usefixtures("folder")
PAPER = "--power 15dBW --noise -45dBm"


def save_draws(**factors):
    arrays = arrays_of(irs.Scenario().sample(5, seed=0))
    np.savez("in.npz", **{name: each * factors.get(name, 1) for name, each in arrays.items()})


def test_every_option_is_explained():
    for name, command in typer.main.get_command(app).commands.items():
        assert all(parameter.help for parameter in command.params), name
        text = " ".join(run(f"{name} --help").split())
        example = shlex.split(text.split(f"Example: irs-torch {name} ")[1])
        command.make_context(name, example)  # raises if the command would refuse it
        assert ("quasi-newton the fastest" in text) == (name in ("solve", "compare", "sweep"))
    assert "VARIABLE[INDEX]:AXES[:conj]" in run("solve --help")


def test_the_summary_leaves_out_bad_samples_and_names_the_better_method():
    problem = spoiled(irs.Scenario().sample(5, seed=0))
    np.savez("[bold]in.npz", **arrays_of(problem))
    output = run(f"solve [bold]in.npz {PAPER} --max-iterations 9 --certify -o [red]out.npz")
    rate = irs.solve(problem, max_iterations=9).rate
    assert f"{rate.double().nanmean():.5f} bit/s/Hz" in output
    assert f"{(irs.upper_bound(problem) - rate).nanmean():.3f}"[:-1] in output
    for text in (
        "5 channels (N=4, L=32, M=1",
        "0 of 5",
        "1 invalid",
        "quasi-newton",
        "[red]out.npz",
    ):
        assert text in output


@pytest.mark.parametrize(
    ("levels", "factors", "warning"),
    [
        (PAPER, {}, None),
        ("--power 15dBW --noise 1W", {}, "implausibly low"),
        ("--power 15dBW --noise -180dBW", {}, "implausibly high"),
        (PAPER, {"h_ai": 1e-3}, "dB weaker than the direct"),
    ],
)
def test_unit_mistakes_are_flagged(levels, factors, warning):
    save_draws(**factors)
    output = run(f"solve in.npz {levels} --max-iterations 0")
    assert warning in output if warning else "Warning" not in output


def test_the_reported_snrs():
    links = {"h_ai": np.ones((10, 1)), "h_ib": np.ones((1, 10)), "h_ie": np.zeros((1, 10))}
    np.savez("in.npz", **links, h_ab=[[1.0]], h_ae=[[0.0]])
    assert "direct path 10.0 dB, reflected path 30.0 dB" in run(
        "solve in.npz --power 1W --noise 100mW"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve", "--count"),
        ("solve in.npz --power 15 --noise 1W", "--power needs one of the units dBW, dBm"),
        (f"solve in.npz {PAPER} -L 8", "elements describes drawn channels"),
        (f"solve in.npz {PAPER} --count 6", "from 1 to 5"),
        ("solve --count 2 --method best", "method must be one of"),
        ("solve --count 2 --init best", "init must be one of"),
        ("solve --count 2 --history", "--output"),
        ("solve --count 2 --set height=3", "the field of --set"),
        ("solve --count 2 -L 70000", "past the limit"),
        ("solve --count 100000000000000 --chunk-size 1", "lower --count"),
        ("compare --methods grid", "too large"),
        ("compare --methods no-irs --starts 2", "starts has no effect"),
        ("sweep --vary elements=8,1.5", "whole number"),
        ("sweep --vary nmse=-10", "-10dB"),
        ("sweep --vary bob_x=1,2 --bob-x 3", "both varied and fixed"),
        (f"sweep in.npz {PAPER} --vary bob_x=1,2", "a file fixes bob_x"),
        ("evaluate --weights in.npz", "in.npz is damaged"),
        ("bench --sections fun", "--sections must be"),
    ],
)
def test_bad_options(line, message):
    save_draws()
    assert message in refused(line)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
@pytest.mark.parametrize(
    "line", ["solve", "compare", "sweep --vary bob_x=1", "figures", "evaluate", "bench", "train"]
)
def test_asking_for_an_absent_gpu(line):
    assert refused(f"{line} --device cuda") == (
        "Error: device is 'cuda', but CUDA is not available here; use 'cpu'\n"
    )


@pytest.mark.parametrize("line", ["solve --count 1", "bench", "train"])
@pytest.mark.parametrize(
    ("device", "message"), [("mps", "no float64"), ("xpu", "not available"), ("meta", "no numbers")]
)
def test_other_devices_are_refused_in_one_line(line, device, message):
    (complaint,) = refused(f"{line} --device {device}").splitlines()
    assert message in complaint


def test_after_compile_a_new_process_compiles_nothing_and_gives_the_same_bits():
    assert "Ready: the CPU's kernels for complex64" in run("compile --dtype complex64")
    line = "solve --count=8 -L 70 --init=learned --phase-bits 3 -o"
    run(f"{line} here.npz")
    done = subprocess.run([*COMMAND, *line.split(), "there.npz"], capture_output=True, check=True)
    assert done.stderr == b""
    assert np.array_equal(np.load("here.npz")["rate"], np.load("there.npz")["rate"])
    assert "--dtype must be one of" in refused("compile --dtype half")


def test_the_librarys_notices_are_shown(monkeypatch):
    def describe(_):
        logging.getLogger("irs_torch").warning("Compiling [x]")
        return []

    monkeypatch.setattr("irs_torch.cli.channels.describe", describe)
    assert [run("inspect in.npz").count("Compiling [x]") for _ in range(2)] == [1, 1]


def test_inspect():
    np.savez("in.npz", gain=np.full((2, 3), 0.1j), objects=np.array([{}]))
    output = run("inspect in.npz")
    assert re.search(r"gain +\(2, 3\) +complex128 +-20\.0", output)
    assert "pickled objects" in output


def test_bench_prints_a_table():
    table = " ".join(run("bench --count 2 --sections bound,maximise,sites --seconds 0").split())
    assert abs(float(table.split("mean rate minus SciPy's ")[1].split()[0])) < 0.05
    assert float(table.split("planar: learned, 5 layers, over alternating ")[1].split()[0]) > 99


@pytest.mark.slow
def test_bench_reports_every_section():
    if not all(map(importlib.util.find_spec, ("pymanopt", "jax", "optax"))):
        pytest.skip("needs the extra bench")
    # In a process of its own, since JAX's threads do not survive the forks of other tests.
    line = "bench --json --count 2 --sections all --backend numba --seconds 0"
    output = subprocess.run([*COMMAND, *line.split()], capture_output=True, text=True).stdout
    report = json.loads(output[output.index("{") :])
    figures = {each["name"]: each["value"] for each in report["figures"]}
    assert abs(figures["quasi-newton, numba: mean rate minus pymanopt's"]) < 0.02
    assert abs(figures["quasi-newton, numba: mean rate minus that of JAX"]) < 0.02
    assert len({each["section"] for each in report["figures"]}) == 14
    assert abs(figures["2 channels, M=1: mean objective minus JAX's"]) < 1e-4
    assert abs(figures["K=2, M=2: mean rate minus JAX's"]) < 0.1
    assert not any(each.get("error") for each in report["figures"])


@pytest.mark.parametrize(("flag", "text"), [("--help", "generate"), ("--version", irs.__version__)])
def test_help_and_version_do_not_import_torch(flag, text):
    command = [sys.executable, "-X", "importtime", "-m", "irs_torch", flag]
    found = subprocess.run(command, capture_output=True, text=True, check=True)
    assert text in found.stdout
    assert not re.search(r"\| +(torch|numpy)$", found.stderr, re.MULTILINE)


@pytest.mark.parametrize("code_page", ["cp932", "cp936", "cp949", "cp1252"])
def test_output_is_written_in_any_code_page(code_page, monkeypatch):
    ticking(monkeypatch, 1e-5)
    lines = {
        "compare --count 2 -L 2 --methods no-irs --no-certify": "s",
        "sweep --vary bob_x=50 --count 2 -L 2 -o ก.csv": "\\u0e01.csv",
        **{f"{name} --help": "Usage" for name in typer.main.get_command(app).commands},
    }
    for line, text in lines.items():
        stream = io.TextIOWrapper(io.BytesIO(), code_page, write_through=True)
        with contextlib.redirect_stdout(stream):
            app(line.split(), standalone_mode=False)
        written = stream.buffer.getvalue().decode(code_page)
        assert text in written
        assert "compare" not in line or "--help" in line or re.search(r"5\.0 [uµ]s", written)


def test_other_libraries_deprecations_are_not_shown_and_a_warning_only_once(monkeypatch):
    class Deprecated(UserWarning, DeprecationWarning):
        """As pyparsing's is."""

    def describe(_):
        warnings.simplefilter("always")
        for category in (Deprecated, FutureWarning, UserWarning, UserWarning):
            warnings.warn(f"a {category.__name__}", category, stacklevel=1)
        return []

    monkeypatch.setattr("irs_torch.cli.channels.describe", describe)
    assert re.findall("Warning: .*", run("inspect in.npz")) == ["Warning: a UserWarning"]


def test_the_allocators_failure_is_one_line(monkeypatch):
    monkeypatch.setattr("irs_torch.cli.channels.describe", lambda _: torch.empty(2**50))
    assert "out of memory; lower" in refused("inspect in.npz")
