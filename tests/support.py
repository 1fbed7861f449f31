"""Problems, files and commands that several test files use."""

import dataclasses
import itertools
import os
import runpy
import shlex
import socket
import sys
import types
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import strategies as st
from typer.testing import CliRunner

import irs_torch as irs
from irs_torch.cli.main import app
from irs_torch.model.fields import FIELDS, LINKS
from irs_torch.model.problem import with_tensors

ROOT = Path(__file__).parent.parent
FORMATS = ROOT / "tests" / "formats"
SLOW = partial(pytest.param, marks=pytest.mark.slow)
COMMAND = [sys.executable, "-m", "irs_torch"]
LOOPBACK = {**os.environ, "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}


def gaussian(antennas=3, elements=5, eve_antennas=1, count=2, seed=0, power=2.0):
    """Links of about unit size, in complex128, with unequal noises."""
    rng = np.random.default_rng(seed)
    rows = (elements, 1, eve_antennas, 1, eve_antennas)
    columns = (antennas, elements, elements, antennas, antennas)
    links = [
        rng.normal(size=(count, *shape, 2)).view(complex)[..., 0] * 10 ** rng.uniform(-0.7, 0)
        for shape in zip(rows, columns, strict=True)
    ]
    return irs.Problem(*links, power, 0.7, 1.3)


def several(
    antennas=3, users=2, each=2, eves=2, eve_antennas=1, count=2, seed=0, power=2.0, **model
):
    """Users of `each` antennas, and Eves who are weaker."""
    ours, hers = (
        gaussian(antennas, 4, rows, count, seed + k)
        for k, rows in enumerate((users * each, eves * eve_antennas))
    )
    links = ours.h_ai, ours.h_ie, hers.h_ie / 2, ours.h_ae, hers.h_ae / 2
    return irs.Problem(*links, power, 0.7, 1.3, bob_antennas=each, eves=eves, users=users, **model)


def problems(max_elements=20, max_antennas=12):
    return st.builds(
        gaussian,
        antennas=st.integers(1, max_antennas),
        elements=st.integers(1, max_elements),
        eve_antennas=st.integers(1, 5),
        seed=st.integers(0, 10**6),
        power=st.floats(-2, 3).map(lambda exponent: 10**exponent),
    )


def phasors(*shape, seed=0):
    return torch.from_numpy(np.exp(2j * np.pi * np.random.default_rng(seed).random(shape)))


def blocked(problem, *names):
    return dataclasses.replace(problem, **{name: 0 * getattr(problem, name) for name in names})


def spoiled(problem, sample=1, value=float("nan"), name="h_ie"):
    link = getattr(problem, name).clone()
    link[sample, 0, 0] = value
    return dataclasses.replace(problem, **{name: link})


def with_gradients(problem):
    return with_tensors(problem, [each.clone().requires_grad_() for each in problem.tensors])


def awkward_problems(eve_antennas, antennas=4, dtype=torch.complex64, count=3):
    """Ordinary cases that break naive code."""

    def draw(**changes):
        sizes = {"antennas": antennas, "elements": 6, "eve_antennas": eve_antennas}
        return irs.Scenario(**sizes | changes).sample(count, seed=1, dtype=dtype)

    base = draw()
    links, levels = base.tensors[:5], base.tensors[5:]
    on_top = {
        "h_ie": base.h_ib.repeat(1, eve_antennas, 1),
        "h_ae": base.h_ab.repeat(1, eve_antennas, 1),
    }
    return {
        "no surface": blocked(base, "h_ai"),
        "no direct links": blocked(base, "h_ab", "h_ae"),
        "no Bob": blocked(base, "h_ib", "h_ab"),
        "no Eve": blocked(base, "h_ie", "h_ae"),
        "nothing": blocked(base, *LINKS),
        "Eve on top of Bob": dataclasses.replace(base, **on_top),
        "all ones": irs.Problem(*(torch.ones_like(each) for each in base.tensors)),
        "L=1": draw(elements=1),
        "N=1": draw(antennas=1),
        "real": irs.Problem(*(each.real for each in base.tensors)),
        "conjugate views": irs.Problem(*(each.conj() for each in links), *levels),
        "1e-9": irs.Problem(*(1e-9 * each.sgn() for each in links), 1.0, 1.0),
        "-30 dBW": draw(power=1e-3),
        "75 dBW": draw(power=10**7.5),
    }


AWKWARD = list(awkward_problems(1))


def plain_objective(problem, w, theta):
    """The paper's rate with its covariance and determinant, in NumPy."""
    h_ai, h_ib, h_ie, h_ab, h_ae, _, bob, eve = (
        each.numpy(force=True) for each in problem[:].to(torch.complex128).tensors
    )
    w, theta = (each.to(torch.complex128).numpy(force=True) for each in (w, theta))

    def capacity(reflected, direct, noise):
        received = (reflected * theta[:, None] @ h_ai + direct) @ w[..., None]
        snr = received @ received.conj().mT / noise[:, None, None]
        return np.linalg.slogdet(np.eye(snr.shape[-1]) + snr)[1] / np.log(2)

    return torch.from_numpy(capacity(h_ib, h_ab, bob) - capacity(h_ie, h_ae, eve))


def plain_user_rates(problem, precoder, theta, jamming=None):
    """One sample's signed secrecy rates, with covariances and determinants."""
    h_ai, h_ib, h_ie, h_ab, h_ae, _, bob, eve = (
        each.numpy() for each in problem.to(torch.complex128).tensors
    )
    reflected = np.diag(np.asarray(theta, complex)) @ h_ai
    messages = [x @ x.conj().T for x in np.split(np.asarray(precoder, complex), problem.users, 1)]
    noise = np.asarray(0 * precoder if jamming is None else jamming, complex)
    sent = sum(messages) + noise @ noise.conj().T

    def rate(channel, message, floor):
        received, interference = (
            channel @ x @ channel.conj().T + floor * np.eye(len(channel))
            for x in (sent, sent - message)
        )
        return np.log2(np.linalg.det(received).real / np.linalg.det(interference).real)

    users = np.split(h_ib @ reflected + h_ab, problem.users)
    eves = np.split(h_ie @ reflected + h_ae, problem.eves)
    leakage = max if problem.leakage == "worst" else np.mean
    return np.array([
        rate(user, message, bob) - leakage([rate(each, message, eve) for each in eves])
        for user, message in zip(users, messages, strict=True)
    ])  # fmt: skip


def plain_total(problem, rates):
    return {"sum": sum, "min": min}[problem.fairness](rates * (problem.weights or 1))


def arrays_of(problem):
    return {name: getattr(problem, name).numpy(force=True) for name in LINKS}


def save_v73(path, arrays):
    """As MATLAB lays the file out: reversed axes, complex pairs, and groups for structs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.ascontiguousarray(np.atleast_2d(array).T)
            real = stored.real.dtype
            if stored.dtype.kind == "c":
                stored = stored.view([("real", real), ("imag", real)])
            file[name] = stored
            file[name].attrs["MATLAB_class"] = np.bytes_("single" if real == "f4" else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def run(line):
    """The output of a command that must succeed."""
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def refused(line):
    """The last message of a command that must fail, without a traceback."""
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 1, result.output
    return result.output[result.output.index("Error: ") :]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def table_of(output, labels=1):
    """A printed table's cells, by the first words of each row."""
    rows = (line.split() for line in output.splitlines())
    return {" ".join(row[:labels]): row[labels:] for row in rows}


def ticking(monkeypatch, seconds):
    """Make every timed piece of work take `seconds`."""
    clock = types.SimpleNamespace(perf_counter=itertools.count(0, seconds).__next__)
    monkeypatch.setattr("irs_torch.runs.timing.time", clock)


def joined(problems):
    return irs.Problem(*map(torch.cat, zip(*(each[:].tensors for each in problems), strict=True)))


def on_triton(problem, method="alternating", **options):
    """On the GPU, or else as compiled for one, under the emulator that raises at any race."""
    if not torch.cuda.is_available():
        from .ptxsim import emulate

        with emulate():
            return irs.solve(problem, method, backend="triton", **options)
    moved = {key: each.cuda() if torch.is_tensor(each) else each for key, each in options.items()}
    found = irs.solve(problem.to("cuda"), method, backend="triton", **moved)
    return irs.Solution(*(None if each is None else each.cpu() for each in vars(found).values()))


def release_1_network():
    model = irs.UnrolledSolver(init=irs.WarmStartNet())
    model.load_state_dict(torch.load(FORMATS / "state_dict_v1.pt", weights_only=True))
    return model.init


def functions_of(example):
    """What a script defines, without its demonstration."""
    return types.SimpleNamespace(**runpy.run_path(str(ROOT / "docs/examples" / example)))


def run_example(name, **given):
    """The script's names, and as `drawn` the points of each line in its plot."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    try:
        with torch.random.fork_rng([]):
            names = runpy.run_path(str(ROOT / "docs/examples" / name), given, "__main__")
        drawn = {line.get_label(): dict(line.get_xydata().tolist()) for line in plt.gca().lines}
        return names | {"drawn": drawn}
    finally:
        plt.close("all")


def stepped(layers, backend, learn_steps=True):
    """A model whose trained steps differ from layer to layer."""
    model = irs.UnrolledSolver(layers, learn_steps=learn_steps, backend=backend).double()
    if learn_steps:
        model.log_stride.data = torch.linspace(0.4, -0.2, layers).double()
        model.momentum.data = torch.linspace(-0.1, 0.3, layers).double()
    return model


def all_gradients(model, problem, theta, outputs=None):
    """A model's outputs, and the gradients of a random mix of them, each times its input's size."""
    problem, theta = with_gradients(problem), theta.clone().requires_grad_()
    solution, rng, loss = model(problem, theta, history=True), np.random.default_rng(0), 0
    found = {
        name: getattr(solution, name) for name in ("theta", "w", "rate", "objective", "history")
    }
    found["w"] = found["w"] / problem.power.detach().sqrt()[..., None]
    for name in outputs or found:
        weights = torch.tensor(rng.normal(size=(*found[name].shape, 2)) @ [1, 1j])
        loss = loss + (found[name] * weights.to(theta.device)).real.nansum()
    inputs = dict(zip(FIELDS, problem.tensors, strict=True))
    inputs |= {"theta": theta, **dict(model.named_parameters())}
    gradients = torch.autograd.grad(loss, list(inputs.values()), materialize_grads=True)
    for (name, tensor), gradient in zip(inputs.items(), gradients, strict=True):
        sizes = tensor.detach().abs().nan_to_num(0, 0)
        found[f"of {name}"] = gradient * (sizes.max() if sizes.any() else 1e-3)
    return {name: each.detach().cpu() for name, each in found.items()}


def assert_same_gradients(found, expected, tolerance):
    for name, each in expected.items():
        size = max(1, each.abs().nan_to_num().max().item())
        torch.testing.assert_close(
            found[name].to(each.dtype), each, atol=tolerance * size, rtol=0, equal_nan=True,
            msg=lambda text, name=name: f"{name}: {text}",
        )  # fmt: skip
