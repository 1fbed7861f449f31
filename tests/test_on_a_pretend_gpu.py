"""Every method and command under CUDA's rules on devices and memory, with real values."""

import importlib.util
import warnings
from functools import partial

import pytest
import torch

import irs_torch as irs
from irs_torch.benchmarks import device_check, device_paths
from irs_torch.layers import phase
from irs_torch.model.problem import with_tensors
from irs_torch.model.receivers import Receivers
from irs_torch.solvers.bound import search
from irs_torch.solvers.methods.table import METHODS, method_for
from irs_torch.solvers.shared import chunking
from irs_torch.solvers.shared.options import Options

from .pretend_cuda import pretend
from .support import FORMATS, ROOT, SLOW, run, run_example, spoiled, table_of

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.skipif(torch.cuda.is_available(), reason="there is a real GPU"),
]
PAPER = spoiled(irs.Scenario(elements=3, eve_antennas=2).sample(3, 0, torch.complex128))
SEVERAL = spoiled(irs.Scenario(elements=3, bob_antennas=2, eves=2).sample(3, 0, torch.complex128))


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x * torch.ones(3),
        lambda x: x + x.to("cuda:1"),
        lambda x: x.numpy(),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.repeat(2**20),
    ],
)
def test_the_pretence_catches_planted_faults(fault):
    with pretend(free=2**20), pytest.raises((RuntimeError, TypeError)):
        fault(torch.ones(3, device="cuda"))


def solver_cases():
    for method, entry in METHODS.items():
        if method == "sdr" and not importlib.util.find_spec("cvxpy"):
            continue
        takes = method_for(method, PAPER, Options()).takes
        short = {"max_iterations": 2} if "max_iterations" in takes else {}
        wanted = {"starts": 5, "phase_bits": 1, "init": "learned"}
        yield method, PAPER, short
        if not entry.one_by_one:
            yield method, PAPER, short | {k: v for k, v in wanted.items() if k in takes}
        if entry.covers(Receivers.of(SEVERAL)):
            takes = method_for(method, SEVERAL, Options()).takes
            wanted = {"starts": 2, "phase_bits": 1, "artificial_noise": True, "max_iterations": 2}
            yield method, SEVERAL, {k: v for k, v in wanted.items() if k in takes}
    yield (lambda problem: problem.h_ib[:, 0].sgn()), PAPER, {}
    yield (lambda problem: (problem.h_ib[:, 0].sgn(), problem.h_ab.mH)), SEVERAL, {}


@pytest.mark.parametrize(("method", "problem", "options"), list(solver_cases()))
def test_every_method_gives_the_cpus_answer(method, problem, options):
    expected = irs.solve(problem, method, seed=0, history=True, **options)
    with pretend() as gpu:
        found = irs.solve(problem.to("cuda:1"), method, seed=0, history=True, **options)
        devices = {each.device for each in vars(found).values() if each is not None}
        rate = found.rate.cpu()
    assert (devices, gpu.waits["linalg_eigh"]) == ({torch.device("cuda:1")}, 0)
    torch.testing.assert_close(rate, expected.rate, atol=1e-5, rtol=0, equal_nan=True)


def test_the_bound_and_the_gradients_give_the_cpus_answers():
    close = irs.Problem(
        PAPER.h_ai, PAPER.h_ib, PAPER.h_ib + 1e-3 * PAPER.h_ie, None, None, 1e5, 1e-8
    )

    def answers(device):
        power = torch.tensor(30.0, dtype=torch.float64, device=device, requires_grad=True)
        found = [irs.upper_bound(close.to(device))]
        for problem, method in ((PAPER, "quasi-newton"), (SEVERAL, "joint")):
            moved = problem.to(device)
            moved = with_tensors(moved, (*moved.tensors[:5], power, *moved.tensors[6:]))
            found += torch.autograd.grad(irs.solve(moved, method, tol=1e-9).rate.nansum(), power)
        return [each.cpu() for each in found]

    expected = answers("cpu")
    with pretend():
        found = answers("cuda")
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0, equal_nan=True)


@pytest.mark.parametrize(
    "line",
    [
        "solve --count 3 -L 4 --init learned --certify --max-iterations 9 -o out.npz",
        "solve --count 3 -L 4 -K 2 --eves 2 --method joint --artificial-noise --max-iterations 3",
        "compare --count 3 -L 3 --subset 1 --max-iterations 3",
        "sweep --vary eve_nmse=0.1 --nmse 0.1 --count 3 -L 3 --max-iterations 3 --eve-draws 2 "
        "--methods joint+an,random,upper-bound",
    ],
)
def test_commands_print_the_cpus_rates(line):
    def rates(output):
        rows = table_of(output)
        places = ("Mean", 1), ("classical", 3), ("0.1", 0)
        cells = [rows[key][k] for key, k in places if key in rows]
        return [float(each) for each in cells if each.replace(".", "").isdigit()]

    expected = rates(run(f"{line} --dtype complex128"))
    with pretend():
        found = rates(run(f"{line} --dtype complex128 --device cuda:1"))
    assert found == pytest.approx(expected, abs=2e-4)
    assert found


@pytest.mark.slow
def test_the_other_commands_run(monkeypatch, folder):
    for name, value in {"POSITIONS": [50.0], "ELEMENTS": [2], "SMALL_ELEMENTS": [1]}.items():
        monkeypatch.setattr(f"irs_torch.studies.figures.{name}", value)
    monkeypatch.setattr("irs_torch.studies.figures._ITERATIONS", 2)
    monkeypatch.setattr("irs_torch.runs.timing._MOST_ROUNDS", 1)
    monkeypatch.setattr("irs_torch.studies.evaluate.starts_for_the_best", lambda _: 1)
    with pretend():
        run("figures --count 1 --device cuda")
        assert "exact (torch)" in run("evaluate --count 2 -L 2 --layers 1 --device cuda")
    assert len(list(folder.glob("figures/*.png"))) == 4


@pytest.mark.slow
def test_the_device_check_passes_and_covers_streams_discrete_phases_and_training(monkeypatch):
    monkeypatch.setattr(phase, "_TRIALS_ON_CPU", phase._TRIALS_ELSEWHERE)
    monkeypatch.setattr(device_check, "GraphedSolver", lambda model, _: model)
    with pretend():
        agreements = list(device_check.device_agreements(torch.device("cuda"), "torch", count=2))
    assert [each for each in agreements if not each.difference <= device_check.TOLERANCE] == []
    covered = {"several streams", "several users", "maximise", "discrete phases", "training step"}
    assert covered < {each.path for each in agreements}


def test_the_device_check_notices_a_path_that_ran_elsewhere(monkeypatch):
    def on(backend):
        return lambda problem: irs.solve(problem, "joint", backend=backend, max_iterations=1).rate

    paths = {
        f"{backend} {leaves}": device_check.Path.alike(on(backend), leaves)
        for backend in ("auto", "torch")
        for leaves in (False, True)
    }
    paths["lost"] = device_check.Path.alike(lambda problem: problem.power.cpu())
    monkeypatch.setattr(device_check, "_paths", lambda *_: paths)
    with pretend():
        errors = {
            x.path: x.error for x in device_check.device_agreements(torch.device("cuda"), count=2)
        }
    assert errors["auto True"] == errors["torch False"] == ""
    assert "ran on the CPU, and not on cuda" in errors["auto False"]
    assert "and not on the CPU" in errors["torch True"]
    assert "its answer is on cpu" in errors["lost"]


def test_training_runs_and_resumes_on_the_cpu():
    line = "train --recipe steps --model.layers=1 --data.batch_size=2 --data.validation_batches=1"
    with pretend():
        run(f"{line} --trainer.max_steps=2 --device cuda:0")
    assert "Wrote" in run("train --resume --trainer.max_steps=3 --device cpu")
    assert torch.load("runs/warm_start/last.ckpt", weights_only=True)["global_step"] == 3


SHORT = {"max_iterations": 8}
HUNGRY = {
    "N=128": ({"antennas": 128}, partial(irs.solve, method="quasi-newton", max_iterations=1)),
    "M=16": ({"eve_antennas": 16}, partial(irs.solve, method="quasi-newton", **SHORT)),
    "3 bits": ({"eve_antennas": 4, "elements": 4}, partial(irs.solve, phase_bits=3, tol=1e9)),
    "16 Eves": (
        {"eves": 16},
        partial(irs.solve, method="joint", backend="torch", max_iterations=3),
    ),
    "noise": (
        {"antennas": 12},
        partial(
            irs.solve, method="joint", backend="torch", artificial_noise=True, max_iterations=3
        ),
    ),
    "8 users": ({"users": 8}, partial(irs.solve, backend="torch", **SHORT)),
    "the bound": ({"elements": 256}, irs.upper_bound),
}


@pytest.mark.parametrize("case", [SLOW(x) if x in ("3 bits", "the bound") else x for x in HUNGRY])
def test_a_chunk_stays_within_half_the_free_memory(case, monkeypatch):
    monkeypatch.setattr(search, "_STAGES", 1)
    monkeypatch.setattr(search, "_LARGEST_SIZE", 0)
    sizes, work = HUNGRY[case]
    chunks, take = [], chunking.flat_slice
    monkeypatch.setattr(chunking, "flat_slice", lambda *a: chunks.append(a[1:]) or take(*a))
    with pretend() as gpu:
        problem = irs.Scenario(**sizes).sample(32, seed=0, device="cuda")
        work(problem)
        # Too little for the batch at once, so the estimate decides the peak.
        inputs, gpu.free = gpu.allocated, gpu.allocated + 3 * (gpu.peak - gpu.allocated) // 2
        gpu.peak, chunks[:] = inputs, []
        work(problem)
    assert 0.1 < (gpu.peak - inputs) / (gpu.free - inputs) < 0.5
    assert len(chunks) > 1


def test_torchs_cache_counts_as_free():
    def fit(**memory):
        with pretend(**memory):
            return chunking.samples_that_fit(4, 32, 2, torch.complex64, torch.device("cuda"))

    assert fit(free=0) == 1
    assert fit(free=0, cached=2**30) == fit(free=2**30) == pytest.approx(fit(free=2**33) / 8, abs=1)


def test_a_chunk_is_halved_when_memory_runs_out():
    problem, options = irs.Scenario().sample(64, seed=0), {"init": "learned", "max_iterations": 1}
    expected = irs.solve(problem, **options).rate
    with pretend(free=2**30, taken=2**30 - 3 * 2**17):
        found = irs.solve(problem.to("cuda"), **options).rate.cpu()
        # Not even the channels fit at once.
        run("solve --count 301 --method random --device cuda -o out.npz")
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    drawn = irs.solve(irs.Scenario().sample(301, seed=0), "random", seed=0).rate
    torch.testing.assert_close(irs.load_result("out.npz").solution.rate, drawn)
    with pretend(free=2**30, taken=2**30 - 2**12), pytest.raises(torch.OutOfMemoryError):
        irs.solve(problem[:2].to("cuda"))


@pytest.mark.parametrize(
    "work",
    [
        lambda: irs.Scenario(rician_factor=2).sample(2, 0).h_ai,
        lambda: irs.solve(PAPER, phase_bits=2, starts=5, init="learned").theta,
        lambda: irs.solve(SEVERAL, "joint", phase_bits=1, artificial_noise=True).theta,
        lambda: irs.upper_bound(irs.estimate_channels(PAPER, 0.1, 0)),
        *(
            lambda method=method: irs.solve(PAPER[:1], method, seed=0).rate
            for method in METHODS
            if method != "sdr"
        ),
    ],
)
def test_torchs_default_device_changes_nothing(work):
    expected = work()
    with torch.device("meta"):
        found = work()
    torch.testing.assert_close(found, expected, equal_nan=True)


@pytest.mark.filterwarnings("error")
def test_maximise_moves_its_starts_to_the_data():
    def secrecy(data, theta, w, scale):
        return irs.secrecy_rate(data[0], w, theta * scale, signed=True) - data[1]

    def best(device):
        problem = PAPER[:1].to(device)
        variables = {
            "theta": irs.Phasors(torch.ones(1, 3, device=device)),
            "w": irs.PowerLimited(torch.ones(1, 4), problem.power),
            "scale": irs.Interval(torch.full((1, 3), 0.5), 0, 1),
        }
        return irs.maximise(secrecy, variables, (problem, torch.ones(1)), max_iterations=3)

    expected = best("cpu").objective
    with pretend():
        found = best("cuda:1")
        assert {each.device for each in found.variables.values()} == {torch.device("cuda:1")}
        torch.testing.assert_close(found.objective.cpu(), expected)


def test_a_graph_is_captured_with_the_steps_on_its_device(monkeypatch):
    def capture(model, example):
        gpu.waits.clear()
        solution = model(example)
        assert +gpu.waits == {}  # a copy from the host would break the capture
        assert {each.device.type for each in model.parameters()} == {"cuda"}
        return None, solution

    monkeypatch.setattr("irs_torch.solvers.unrolled.graphed._capture", capture)
    model = irs.UnrolledSolver.load(FORMATS / "run_v3/warm_start.safetensors")
    with pretend() as gpu:
        irs.GraphedSolver(model, PAPER.to("cuda"))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(each.name for each in ROOT.glob("docs/examples/*.py")))
def test_every_example_runs_on_cuda_problems(name, monkeypatch):
    """With few samples and steps, since only the devices are on trial."""

    def on_the_gpu(function):
        return lambda *arguments, **options: function(*arguments, **options).to("cuda")

    def briefly(function):
        def call(*arguments, **options):
            shortened = "no-irs" not in arguments and "random" not in arguments
            return function(*arguments, **options | ({"max_iterations": 2} if shortened else {}))

        return call

    for kind in (irs.Scenario, irs.Deployment):
        monkeypatch.setattr(kind, "sample", on_the_gpu(kind.sample))
    monkeypatch.setattr(irs, "load_problem", on_the_gpu(irs.load_problem))
    for function in ("solve", "maximise"):
        monkeypatch.setattr(irs, function, briefly(getattr(irs, function)))
    monkeypatch.setattr(irs, "GraphedSolver", lambda model, _: model)
    with pretend() as gpu, warnings.catch_warnings():
        warnings.filterwarnings("error", ".*is real")
        run_example(name, range=lambda *span: range(*span)[:2])
    assert gpu.peak > 0


def test_the_device_check_measures_a_gradient_in_bits_whatever_the_links_unit():
    problem = irs.Scenario(elements=4).sample(2, seed=0)
    unit = problem.h_ib.abs().mean()
    gradient = device_paths.link_gradient(problem, lambda each: 3 * each.h_ib.real / unit)
    torch.testing.assert_close(gradient, torch.full_like(gradient, 3))


def test_the_device_checks_stalled_runs_do_get_off_their_plateau():
    problem = irs.Scenario(elements=4).sample(2, seed=0)
    assert device_paths.stalled(problem, "quasi-newton", "torch").tolist() == [1, 1, 1, 1]
