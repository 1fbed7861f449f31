import json
import os
import subprocess
import sys

import pytest
import torch

import irs_torch as irs

pytest.importorskip("triton")

COMPILED = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}


def test_it_compiles_without_spills_at_the_papers_sizes():
    command = [sys.executable, "-m", "irs_torch.kernels.gpu.resources"]
    lines = subprocess.check_output(command, env=COMPILED, text=True).splitlines()
    spills = {(row["sm"], row["L"], row["M"]): row["spill_bytes"] for row in map(json.loads, lines)}
    assert [spills[sm, 32, m] for sm in (80, 90) for m in (1, 4)] == [0] * 4


@pytest.mark.parametrize(
    ("sizes", "dtype"),
    [
        ({"antennas": 17}, torch.complex64),
        ({"eve_antennas": 9}, torch.complex64),
        ({"elements": 1025}, torch.complex64),
        ({}, torch.complex128),
    ],
)
def test_what_it_does_not_cover_names_the_torch_backend(sizes, dtype):
    with pytest.raises(ValueError, match="use backend 'torch'"):
        irs.solve(irs.Scenario(**sizes).sample(1, 0, dtype), backend="triton")


def test_the_cpu_needs_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="needs a CUDA device"):
        irs.solve(irs.Scenario().sample(1), backend="triton")
