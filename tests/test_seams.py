"""Where the library meets torch: second derivatives, compiling, exporting and private names."""

import dataclasses
import re
import subprocess
import sys
import warnings

import pytest
import torch
from safetensors import safe_open
from torch.autograd import forward_ad

import irs_torch as irs
from irs_torch.common import torch_internals

from .support import ROOT, SLOW, gaussian, phasors, several, with_gradients

BEYOND_TORCH_2_8 = pytest.mark.skipif(
    torch.__version__ < "2.9", reason="it cannot save our programs, or trace several users"
)


def light():
    network = irs.WarmStartNet.pretrained().double()
    del network.blocks[2:]
    return network


def by_weights(network, **options):
    return network(gaussian(eve_antennas=3), **options).real.sum(), list(network.parameters())


def by_links(work, problem):
    problem = with_gradients(problem)
    return work(problem).sum(), [problem.h_ib]


def maximised(problem):
    def secrecy(problem, theta):
        return irs.BeamformerLayer()(problem, theta).objective

    return irs.maximise(
        secrecy, {"theta": irs.Phasors(phasors(2, 5))}, problem, max_iterations=3
    ).objective


FIRST_ORDER = {
    "fused network": lambda: by_weights(light(), stabilised=True),
    "network": lambda: by_weights(light()),
    "fused layers": lambda: by_links(lambda x: irs.UnrolledSolver(1)(x).objective, gaussian()),
    "layers": lambda: by_links(
        lambda x: irs.UnrolledSolver(1, backend="torch")(x).objective, gaussian()
    ),
    "solve": lambda: by_links(lambda x: irs.solve(x).objective, gaussian()),
    "joint": lambda: by_links(lambda x: irs.solve(x).objective, several()),
    "maximise": lambda: by_links(maximised, gaussian()),
}


@pytest.mark.parametrize("case", FIRST_ORDER)
def test_a_second_derivative_raises_under_autograd_grad(case):
    value, inputs = FIRST_ORDER[case]()
    # The second term keeps the gradient differentiable, whatever the first does.
    loss = value + sum(each.abs().square().sum() for each in inputs)
    gradients = torch.autograd.grad(loss, inputs, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives in reverse mode only"):
        torch.autograd.grad(sum(each.abs().square().sum() for each in gradients), inputs)


def test_so_does_one_through_what_follows_the_fused_network():
    network, scale = light(), torch.ones((), dtype=torch.float64, requires_grad=True)
    loss = (scale * network(gaussian(), stabilised=True)).real.sum()
    (gradient,) = torch.autograd.grad(loss, network.blocks[0].output.bias, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives in reverse mode only"):
        torch.autograd.grad(gradient.sum() + scale, scale)


@pytest.mark.parametrize(
    "work",
    [
        lambda start: irs.UnrolledSolver(1)(gaussian(), start),
        lambda start: irs.UnrolledSolver(1, lambda _: start)(gaussian()),
        irs.Phasors,
    ],
)
def test_a_real_start_is_warned_of_unless_it_is_fixed_signs(work):
    for start in (torch.rand(2, 5) / 2, torch.zeros(2, 5), torch.ones(2, 5, requires_grad=True)):
        if not (work is irs.Phasors and start.requires_grad):
            with pytest.warns(UserWarning, match=r"only its signs count.*torch\.exp\(1j"):
                work(start)
    with warnings.catch_warnings(action="error"):
        work(-torch.ones(2, 5))
        work(torch.rand(2, 5) + 0j)
        irs.secrecy_rate(gaussian(), phasors(2, 3), torch.rand(2, 5))  # amplitudes, which count


@BEYOND_TORCH_2_8
def test_compiled_steps_for_several_users_are_saved_with_their_mark(tmp_path):
    model = irs.UnrolledSolver(1, learn_steps=True)
    torch.compile(model, fullgraph=True, backend="eager")(
        several(each=1)
    ).objective.sum().backward()
    model.save(tmp_path / "steps.safetensors")
    with safe_open(tmp_path / "steps.safetensors", "pt") as file:
        assert "several_users" in file.metadata()["solver"]


class Stabilised(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.network = light()

    def forward(self, problem):
        return self.network(problem, stabilised=True)


@pytest.mark.parametrize("how", ["export", SLOW("compile")])
def test_a_traced_network_keeps_its_stabilised_gradient(how):
    module, problem = Stabilised(), gaussian(count=6)
    if how == "export":
        traced = torch.export.export(module, (problem,)).module()
    else:
        traced = torch.compile(module, fullgraph=True, backend="aot_eager")
    uneven = 4.0 ** torch.arange(6)[:, None] * phasors(6, 5)
    found, expected = (
        torch.autograd.grad((each(problem) * uneven).real.sum(), list(each.parameters()))
        for each in (traced, module)
    )
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)


def in_a_new_process(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]


@BEYOND_TORCH_2_8
def test_an_exported_model_loads_in_a_new_process_that_only_imports_the_library(folder):
    problem = gaussian()
    for name, network in (("trainable", light()), ("fused", light().requires_grad_(False))):
        model = irs.UnrolledSolver(1, network)
        torch.export.save(torch.export.export(model, (problem,)), f"{name}.pt2")
    torch.save((problem, model(problem).rate), "case.pt")
    in_a_new_process(
        "import irs_torch, torch\n"
        "programs = [torch.export.load(f'{x}.pt2').module() for x in ('trainable', 'fused')]\n"
        "with torch.serialization.safe_globals([irs_torch.Problem]):\n"
        "    problem, rate = torch.load('case.pt', weights_only=True)\n"
        "for each in programs:\n"
        "    torch.testing.assert_close(each(problem).rate, rate)\n"
    )


@BEYOND_TORCH_2_8
def test_the_manuals_export_needs_only_torch(folder):
    page, names = (ROOT / "docs/interface.md").read_text("utf-8"), {}
    exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), names)
    other = irs.Scenario(elements=16).sample(9, seed=1)
    torch.save((other.tensors, irs.UnrolledSolver(1, "spectral")(other).rate), "case.pt")
    in_a_new_process(
        "import sys, torch\n"
        "sys.modules['irs_torch'] = None\n"
        "tensors, rate = torch.load('case.pt', weights_only=True)\n"
        "found = torch.export.load('solver.pt2').module()(*tensors)[2]\n"
        "torch.testing.assert_close(found, rate, atol=1e-3, rtol=0)\n"
    )


class Without:
    """A module as we see it once a name is gone. Torch itself goes on using the real one."""

    def __init__(self, module, path):
        self.module, self.path = module, path

    def __getattr__(self, name):
        if [name] == self.path:
            raise AttributeError(name)
        found = getattr(self.module, name)
        return Without(found, self.path[1:]) if name == self.path[0] else found


@pytest.mark.parametrize(
    "name",
    [
        "torch._C._are_functorch_transforms_active",
        "torch._C._len_torch_dispatch_stack",
        "torch._C._has_storage",
        "forward_ad._current_level",
        "torch_module._global_forward_hooks",
    ],
)
def test_all_goes_on_without_a_private_name_of_torch(name, monkeypatch):
    def results():
        problem = gaussian()

        def rate(power):
            return irs.solve(dataclasses.replace(problem, power=power)).objective.sum()

        model = irs.UnrolledSolver(1, light())
        found = model(problem, model.init(problem, stabilised=True)).objective
        gradients = torch.autograd.grad(found.sum(), list(model.parameters()))
        return irs.solve(problem).rate, found, gradients, torch.func.grad(rate)(problem.power)

    expected, (owner, *path) = results(), name.split(".")
    monkeypatch.setattr(torch_internals, owner, Without(getattr(torch_internals, owner), path))
    torch.testing.assert_close(results(), expected, atol=1e-6, rtol=1e-6)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="reverse mode only"):
        irs.UnrolledSolver(1)(gaussian(), forward_ad.make_dual(phasors(2, 5), phasors(2, 5)))
