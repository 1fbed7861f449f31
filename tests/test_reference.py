"""Values from independent prototypes, on outside data, through the command."""

import re

import numpy as np
import pytest
import scipy.io

import irs_torch as irs

from .support import run, save_v73

# Files, options, then the no-IRS rate, objectives at 0 and 10, the paper's result and the best.
SETS = {
    "kumar": (
        ["kumar_channels.mat"],
        "--power 15dBW --noise 1W",
        (2.3361, 2.8620583, 4.6005339, 4.8289636, 70, 4.8306308),
    ),
    "street": (
        ["street_canyon.npz"],
        "--power 1W --noise -90dBm",
        (10.4800, 10.46530, 10.60081, 11.270, 617, 11.3847),
    ),
    "zhou": (
        [f"zhou_H_{link}_ALL.mat" for link in ("BI", "IU", "BU")],
        "--power 1W --noise -90dBm --link h_ai=H_BI_ALL:LNB --link h_ib=H_IU_ALL[:,0]:LB:conj "
        "--link h_ie=H_IU_ALL[:,1:]:LMB:conj --link h_ab=H_BU_ALL[:,0]:NB:conj "
        "--link h_ae=H_BU_ALL[:,1:]:NMB:conj",
        (4.5223, 4.64457, 4.72721, 6.127, 1000, 6.7683),
    ),
    "ye": (
        ["ye_Test_Channel_N_32.mat"],
        "--power 8dBW --noise 10mW --link h_ai=G_all:LNB --link h_ib=hrc_all:LB:conj "
        "--link h_ie=hrt_all:LB:conj --link h_ab=none --link h_ae=none",
        (0, 4.01167, 5.09699, 7.765, 739, 7.7930),
    ),
}


def solved(paths, options):
    assert "Warning" not in run(f"solve {' '.join(map(str, paths))} {options} -o result.npz")
    return irs.load_result("result.npz").solution


def test_the_headline_command(data, folder):
    output = run(f"solve {data}/kumar_channels.mat --power 15dBW --noise 1W -o result.npz")
    assert re.search(r"4\.82896 bit/s/Hz\nIterations +70\n", output)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("form", ["as given", "v7.3", "single", "batch moved"])
def test_reference_values(name, form, data, folder):
    files, options, (no_irs, start, tenth, paper, iterations, best) = SETS[name]
    paths, arrays = [data / each for each in files], {}
    for path in paths:
        loaded = np.load(path) if path.suffix == ".npz" else scipy.io.loadmat(path)
        arrays |= {key: loaded[key] for key in loaded if not key.startswith("__")}
    if form == "v7.3":
        save_v73("again.mat", arrays)
    elif form == "single":
        scipy.io.savemat("again.mat", {key: each.astype("c8") for key, each in arrays.items()})
    elif "--link" in options:
        scipy.io.savemat(
            "again.mat", {key: np.moveaxis(each, -1, 0) for key, each in arrays.items()}
        )
    else:
        moved = {
            key: np.moveaxis(each, 0, -1) if each.ndim == 3 else each
            for key, each in arrays.items()
        }
        scipy.io.savemat("again.mat", moved)
    if form == "batch moved":
        options = re.sub(r":(\w+)B\b", r":B\1", options).replace("[:,", "[...,")
    paths = paths if form == "as given" else ["again.mat"]

    history = solved(paths, f"{options} --history --tol 0 --max-iterations 10").history
    assert history[..., 0].mean() == pytest.approx(start, abs=1e-5)
    assert history[..., 10].mean() == pytest.approx(tenth, abs=1e-5)
    found = solved(paths, options)
    assert found.rate.mean() == pytest.approx(paper, abs=6e-4)
    assert found.iterations.double().mean() == pytest.approx(iterations, abs=0.7)
    assert solved(paths, f"{options} --method no-irs").rate.mean() == pytest.approx(
        no_irs, abs=1e-4
    )
    short = {"zhou": 0.0033, "street": 0.0007}.get(name, 0.005)
    assert (
        best - short < solved(paths, f"{options} --method quasi-newton").rate.mean() < best + 1e-3
    )


def test_the_network_on_a_street_that_it_never_saw(data):
    problem = irs.load_problem(data / "street_canyon.npz", power="1W", noise_bob="-90dBm")
    learned, spectral = (
        irs.UnrolledSolver(5, init)(problem, history=True).history.clamp_min(0).mean(0)
        for init in ("learned", "spectral")
    )
    assert learned[0] > 0.99 * irs.solve(problem).rate.mean()
    assert learned[5] > spectral[5]
