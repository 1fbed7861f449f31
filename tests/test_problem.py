import dataclasses
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch

import irs_torch as irs

from .support import arrays_of, gaussian, phasors, plain_objective


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h_ib": torch.ones(2, 5)}, r"h_ib has shape \(2, 5\).*h_ib\[\.\.\., None, :\]"),
        ({"h_ab": torch.ones(2, 3)}, r"h_ab has shape \(2, 3\)"),
        ({"h_ie": torch.ones(2, 1, 4)}, r"h_ie has shape \(2, 1, 4\).*5\) fits"),
        ({"h_ae": torch.ones(2, 2, 3)}, r"h_ae .*\(\.\.\., 1, 3\) fits"),
        ({"h_ai": torch.ones(2, 0, 3)}, "at least 1"),
        ({"h_ai": torch.ones(7, 5, 3)}, r"do not broadcast: h_ai \(7,\)"),
        ({"h_ai": torch.ones(5, 3, device="meta")}, "one device.*h_ai on meta"),
        ({"power": 0}, "power must be positive"),
        ({"power": 1j}, "power must be real"),
        ({"noise_bob": -90.0}, "noise_bob must be positive.*-90"),
        ({"noise_eve": torch.tensor([1, torch.inf])}, "noise_eve must be positive.*inf"),
        ({"h_ai": "text"}, "h_ai must be a tensor"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dataclasses.replace(gaussian(), **change)


def test_eve_without_her_axis_is_flagged():
    problem = gaussian()
    with pytest.warns(UserWarning, match="one Eve with 2 antennas"):
        dataclasses.replace(problem, h_ie=problem.h_ie[:, 0], h_ae=problem.h_ae[:, 0])


def test_awkward_numpy_arrays_are_taken():
    arrays = arrays_of(gaussian())
    odd = {name: each.astype(">c16")[::-1] for name, each in arrays.items()}
    odd["h_ai"].flags.writeable = False
    problem = irs.Problem(**odd, power=np.float32(2), noise_bob=np.array([1, 2]))
    assert np.array_equal(problem.h_ai.flip(0), arrays["h_ai"])
    assert problem.noise_eve.tolist() == [1, 2]


def test_batch_axes_broadcast_and_index():
    base, powers = gaussian(count=3), torch.tensor([[0.5], [4.0]])
    problem = dataclasses.replace(base, h_ai=base.h_ai[0], h_ab=None, power=powers)
    rates = irs.solve(problem).rate
    assert rates.shape == problem.batch_shape == (2, 3)
    lone = irs.Problem(base.h_ai[0], base.h_ib[2], base.h_ie[2], None, base.h_ae[2], 4, 0.7, 1.3)
    assert rates[1, 2] == irs.solve(lone).rate == irs.solve(problem[..., 2][-1]).rate
    assert problem[rates > rates.median()].batch_shape == (3,)
    with pytest.raises(IndexError):
        problem[0, 0, 0]


def test_to_keeps_links_complex():
    single = gaussian().to(torch.complex64)
    assert (single.h_ae.dtype, single.power.dtype) == (torch.complex64, torch.float32)
    with pytest.raises(ValueError, match="complex64"):
        single.to(torch.float32)


def test_secrecy_rate_is_the_papers_formula():
    problem, w, theta = gaussian(eve_antennas=3, count=40), phasors(40, 3), phasors(40, 5, seed=1)
    signed = plain_objective(problem, w, theta)
    assert signed.min() < 0 < signed.max()
    torch.testing.assert_close(irs.secrecy_rate(problem, w, theta), signed.clamp_min(0))
    with pytest.raises(ValueError, match=r"w has shape \(40, 5\)"):
        irs.secrecy_rate(problem, theta, w)


def test_importing_is_light():
    heavy = {"lightning", "numba", "triton", "matplotlib"}
    code = "import sys; from irs_torch import *; Scenario().sample(1); "
    code += f"print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("name", ["power", "noise_eve"])
@pytest.mark.parametrize("shape", [(3, 1), (3, 1, 1)])
def test_a_column_of_powers_against_as_many_channels_is_flagged(name, shape):
    problem = gaussian(count=3)
    with pytest.warns(UserWarning, match=rf"{name} has the batch shape \(3, 1"):
        crossed = dataclasses.replace(problem, **{name: torch.ones(shape)})
    assert crossed.batch_shape.numel() == 9
    with warnings.catch_warnings(action="error"):
        dataclasses.replace(problem, **{name: torch.ones(4, 1)})
        dataclasses.replace(problem, **{name: torch.ones(1, 3)})
        irs.Problem(*(each[None] for each in problem.tensors[:5]), torch.ones(3, 1), 1.0)


def test_phases_shaped_like_bobs_link_are_flagged():
    with pytest.warns(UserWarning, match=r"theta has the batch shape \(2, 1\)"):
        irs.secrecy_rate(gaussian(), phasors(2, 3), phasors(2, 1, 5))


@pytest.mark.parametrize(
    "use",
    [
        lambda problem, theta: irs.secrecy_rate(problem, phasors(2, 3), theta),
        lambda problem, theta: irs.UnrolledSolver(1)(problem, theta),
        lambda problem, theta: irs.UnrolledSolver(1, lambda _: theta)(problem),
        irs.BeamformerLayer(),
    ],
)
def test_angles_in_place_of_phasors_are_flagged(use):
    angles = phasors(2, 5).angle()
    with pytest.warns(UserWarning, match=r"is real and exceeds 1.*torch\.exp"):
        use(gaussian(), angles)
    with warnings.catch_warnings(action="error"):
        use(gaussian(), angles.sign())


def test_any_strides_and_long_doubles_are_taken():
    problem = gaussian()
    records = np.zeros((2, 1, 1), [("flag", "u1"), ("link", complex)])
    links = [each.numpy() for each in problem.tensors[:5]]
    flipped = irs.Problem(
        links[0].astype(np.clongdouble), *(np.flip(x, 1) for x in links[1:]), 2, 1
    )
    torch.testing.assert_close(flipped.tensors[:5], problem.tensors[:5])
    assert irs.Problem(*[records["link"][:1]] * 5, np.flip([2.0]), 1).power.item() == 2
