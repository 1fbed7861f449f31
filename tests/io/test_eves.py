"""Files with an Eve each, and files with none."""

import re
import shlex
import tempfile

import numpy as np
import pytest
import scipy.io
import torch

import irs_torch as irs
from irs_torch.io.links.syntax import link_option

from ..support import arrays_of, run, several

LEVELS = {"power": 1.0, "noise_bob": 1.0}


def as_the_warning_says(paths):
    with pytest.warns(UserWarning, match="read as further draws.*one Eve's") as caught:
        irs.load_problem(paths, **LEVELS)
    options = shlex.split(re.search("give (.*)", str(caught[-1].message))[1])
    return irs.load_problem(paths, links=options[1::2], **LEVELS)


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("repeated", [False, True])
def test_a_file_for_each_eve_gets_a_warning_that_gives_the_right_reading(count, repeated, folder):
    problem = several(users=1, each=1, eves=3, count=count)
    links = arrays_of(problem)
    bobs = {name: links[name] for name in ("h_ai", "h_ib", "h_ab")}
    if not repeated:
        scipy.io.savemat("bob.mat", bobs)
    for k in range(3):
        hers = {name: links[name][:, [k]] for name in ("h_ie", "h_ae")}
        scipy.io.savemat(f"eve{k}.mat", hers | (bobs if repeated else {}))
    found = as_the_warning_says(sorted(folder.glob("*.mat")))
    assert found.eves == 3
    torch.testing.assert_close(found[...].h_ie.reshape(count, 3, -1), problem.h_ie)


@pytest.mark.filterwarnings("error")
def test_a_file_may_say_that_there_is_no_eve(folder):
    links = arrays_of(several(users=2, each=1))
    np.savez(
        "none.npz", **{x: links[x] for x in ("h_ai", "h_ib", "h_ab")}, users=2, eves=0, **LEVELS
    )
    assert not irs.load_problem("none.npz").h_ie.any()


def test_the_reference_cases(cases):
    problem = as_the_warning_says(sorted((cases / "file_per_eve").glob("*.mat")))
    assert irs.solve(problem, starts=8).rate.mean().item() == pytest.approx(5.871, abs=3e-3)
    none = irs.load_problem(cases / "eves_zero.npz")
    assert irs.solve(none, starts=8).rate.mean().item() == pytest.approx(9.578, abs=2e-3)


def test_advice_quotes_links_as_every_shell_takes_them():
    assert link_option("h_ai=G:LN") == "--link h_ai=G:LN"
    assert link_option("h_ib=H[:,0]:LB") == '--link "h_ib=H[:,0]:LB"'
    assert shlex.split(link_option('h_ib=$a"b:L')) == ["--link", 'h_ib=$a"b:L']


def test_the_check_of_an_output_leaves_tempfile_alone(folder, monkeypatch):
    """On Windows it takes a folder that cannot be written to for a name that is taken."""
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: pytest.fail("it would retry"))
    run("generate --count 1 -L 2 -o one.npz")
    assert [each.name for each in folder.iterdir()] == ["one.npz"]
