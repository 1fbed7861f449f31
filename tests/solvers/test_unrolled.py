import copy
import math

import pytest
import torch
import torch._inductor.config

import irs_torch as irs

from ..support import SLOW, gaussian, phasors


@pytest.fixture
def problem():
    return irs.Scenario(elements=8, eve_antennas=2).sample(5, seed=0)


@pytest.mark.parametrize("init", [None, "spectral", "random", "learned", phasors(5)])
@pytest.mark.parametrize("layers", [0, 3])
def test_it_runs_exactly_its_layers_of_the_papers_algorithm(init, layers):
    problem = gaussian(eve_antennas=2)
    found = irs.UnrolledSolver(layers, init, seed=7)(problem, history=True)
    backend = "torch" if isinstance(init, str) and init == "learned" else "auto"
    options = {"seed": 7, "tol": 0, "max_iterations": layers, "history": True, "backend": backend}
    expected = irs.solve(problem, init=init, **options)
    torch.testing.assert_close(vars(found), vars(expected))


def test_an_empty_batch_has_gradients():
    model = irs.UnrolledSolver(2, "learned")
    model(irs.Scenario(eve_antennas=2).sample(0)).rate.sum().backward()
    assert not any(each.grad.any() for each in model.parameters())


@pytest.mark.parametrize(
    ("eve_antennas", "layers", "init", "backend"),
    [
        SLOW(2, 1, "ones", "torch"),
        SLOW(1, 1, irs.WarmStartNet(1, 4, design="light"), "auto"),
        (1, 1, irs.WarmStartNet(1, 4, design="light").requires_grad_(False), "auto"),
    ],
)
def test_compile_and_export_give_the_eager_answer(eve_antennas, layers, init, backend):
    model = irs.UnrolledSolver(layers, init, backend=backend)
    example, problem = (irs.Scenario(eve_antennas=eve_antennas).sample(3, seed) for seed in (0, 1))
    expected = model(problem)
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    for traced in (compiled, torch.export.export(model, (example,)).module()):
        torch.testing.assert_close(vars(traced(problem)), vars(expected))


@pytest.mark.slow
def test_the_default_compiler_gives_the_eager_answer():
    model, problem = irs.UnrolledSolver(2), irs.Scenario().sample(3, seed=0)
    # Without its trial builds for each instruction set, which take most of a minute.
    with torch.no_grad(), torch._inductor.config.patch({"cpp.vec_isa_ok": False}):
        torch.testing.assert_close(
            torch.compile(model, fullgraph=True)(problem).rate, model(problem).rate
        )


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_modes_change_nothing(mode, problem):
    model = irs.UnrolledSolver(2, "learned")

    def rates():
        return model(problem).rate.detach(), irs.solve(
            problem, "quasi-newton", backend="torch"
        ).rate

    with mode():
        found, differentiable = rates(), torch.is_grad_enabled()
    with torch.set_grad_enabled(differentiable):  # which decides whether the network is fused
        torch.testing.assert_close(found, rates(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("init", "blank"),
    [("learned", irs.WarmStartNet(8, design="light")), (phasors(8), torch.ones(8).cdouble())],
)
def test_state_dict_deepcopy_and_double(init, blank, problem):
    model, restored = irs.UnrolledSolver(1, init), irs.UnrolledSolver(1, blank)
    expected = model(problem).rate
    assert not torch.allclose(restored(problem).rate, expected)
    restored.load_state_dict(model.state_dict())
    for twin in (restored, copy.deepcopy(model).double(), copy.deepcopy(model).to(torch.float32)):
        torch.testing.assert_close(twin(problem).rate, expected)
    assert model.double()(problem.to(torch.complex128)).rate.dtype == torch.float64


@pytest.mark.parametrize("checkpointing", [False, True])
def test_trainable_steps_are_a_stride_and_a_momentum_on_the_papers_update(checkpointing):
    problem, strides, momenta = gaussian(eve_antennas=2), [0.5, -0.3, 1.0], [0.9, 0.4, -0.2]
    model = irs.UnrolledSolver(3, learn_steps=True, checkpointing=checkpointing).double()
    torch.testing.assert_close(
        model(problem).theta, irs.solve(problem, "classical", max_iterations=3).theta
    )
    theta = last = torch.ones(2, 5).cdouble()
    for stride, momentum in zip(strides, momenta, strict=True):
        update = irs.solve(problem, "classical", init=theta, max_iterations=1).theta
        theta, last = (
            (theta + math.exp(stride) * (update - theta) + momentum * (theta - last)).sgn(),
            theta,
        )
    state = {"log_stride": strides, "momentum": momenta}
    model.load_state_dict(
        {name: torch.tensor(each, dtype=torch.float64) for name, each in state.items()}
    )
    torch.testing.assert_close(model(problem).theta, theta)

    model(problem).objective.sum().backward()
    for parameter in model.parameters():
        ends = []
        for shift in (1e-5, -2e-5):
            parameter.detach()[1] += shift
            ends.append(model(problem).objective.sum().item())
        parameter.detach()[1] += 1e-5
        assert parameter.grad[1].item() == pytest.approx((ends[0] - ends[1]) / 2e-5, abs=1e-5)


@pytest.mark.parametrize("init", ["ones", "random", "learned", irs.WarmStartNet(1, 2)])
def test_a_model_is_saved_and_loaded_whole(init, problem, folder):
    model = irs.UnrolledSolver(2, init, learn_steps=True)
    torch.nn.init.constant_(model.momentum, 0.5)
    model.save("model.safetensors")
    assert torch.equal(
        irs.UnrolledSolver.load("model.safetensors")(problem).theta, model(problem).theta
    )
