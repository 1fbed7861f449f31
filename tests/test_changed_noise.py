"""A new noise power for links that were scaled for an old one is never taken in silence."""

import csv
import dataclasses
import warnings

import numpy as np
import pytest
import torch
from torch.utils.data import default_collate

import irs_torch as irs

from .support import arrays_of, run, several

TRUE = several(users=2, each=1, eves=2, count=3)
UNLIKE = irs.PerReceiver([0.5, 2.0])
SCALED = "scaled to the first one's noise.*To replace the noise"


def unlike(name):
    with warnings.catch_warnings(action="error"):
        return dataclasses.replace(TRUE, **{name: UNLIKE})


@pytest.mark.parametrize("name", ["noise_bob", "noise_eve"])
@pytest.mark.parametrize("noise", [UNLIKE, 0.3])
@pytest.mark.parametrize(
    "passed_on",
    [
        lambda x: x,
        lambda x: x[1:].to(torch.complex64).detach(),
        lambda x: dataclasses.replace(x, power=5.0),
        lambda x: default_collate(list(x)),
    ],
)
def test_replacing_it_warns(name, noise, passed_on):
    with warnings.catch_warnings(action="error"):
        problem = passed_on(unlike(name))
    with pytest.warns(UserWarning, match=SCALED):
        dataclasses.replace(problem, **{name: noise})


@pytest.mark.filterwarnings("error")
def test_what_is_right_gets_no_warning():
    problem = unlike("noise_bob")
    dataclasses.replace(problem, noise_eve=3.0)
    dataclasses.replace(dataclasses.replace(TRUE, noise_bob=irs.PerReceiver([2, 2])), noise_bob=1.0)
    again = dataclasses.replace(problem, h_ib=TRUE.h_ib, h_ab=TRUE.h_ab, noise_bob=0.7)
    assert torch.equal(irs.solve(again).rate, irs.solve(TRUE).rate)
    dataclasses.replace(again, noise_bob=1.0)


def test_a_new_noise_for_a_file_of_scaled_links_warns(folder):
    run("generate --count 2 -L 3 --users 2 --noise -45dBm,-40dBm --noise-eve -45dBm -o drawn.npz")
    torch.save(unlike("noise_bob"), "saved.pt")
    for path in ("drawn.npz", "saved.pt"):
        assert "Warning" not in run(f"solve {path} --noise-eve 1W").replace("Warning: an SNR", "")
        assert "scaled to the first" in run(
            f"sweep {path} --vary noise_bob=1e-7W,1e-6W --methods no-irs"
        )
        with pytest.warns(UserWarning, match=SCALED):
            irs.load_problem(path, noise_bob=UNLIKE, noise_eve=1.0)


def test_a_sweep_replaces_the_unlike_noises_of_a_file_of_true_links(folder):
    np.savez(
        "true.npz", **arrays_of(TRUE), users=2, eves=2, power=2.0, noise_bob=[0.5, 2], noise_eve=1.3
    )
    assert "scaled" not in run("sweep true.npz --vary noise_bob=3W,0.7W --methods joint -o a.csv")
    with open("a.csv") as file:
        rate = float(list(csv.DictReader(file))[1]["mean_rate"])
    assert rate == pytest.approx(irs.solve(TRUE).rate.mean().item())


@pytest.mark.parametrize("name", ["noise_bob", "noise_eve"])
def test_a_scenario_refuses_a_new_noise_that_is_not_positive(name):
    with pytest.raises(ValueError, match=f"{name}, in watts"):
        dataclasses.replace(irs.Scenario(), **{name: -1.0})
