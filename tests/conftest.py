import importlib.util
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

# The tests run side by side, and their tensors are small.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

collect_ignore = [] if importlib.util.find_spec("triton") else ["ptxsim"]


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """Each of two workers compiles one precision's CPU kernels, which share their helpers."""
    dtype = {"gw0": "complex64", "gw1": "complex128"}.get(os.environ.get("PYTEST_XDIST_WORKER"))
    if dtype:
        from irs_torch.kernels.cpu.launch import compile_all

        compile_all(dtype)


def named_folder(variable):
    folder = os.environ.get(variable)
    if not folder or not Path(folder).is_dir():
        pytest.skip(f"{variable} names no folder")
    return Path(folder).resolve()


@pytest.fixture
def data():
    return named_folder("IRS_TORCH_TEST_DATA")


@pytest.fixture
def cases():
    return named_folder("IRS_TORCH_TEST_CASES")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
