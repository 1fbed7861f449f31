"""Files from outside the project, with rates from an independent search."""

import re
import warnings

import pytest

import irs_torch as irs

from ..support import refused, run

R = [7.2585, 6.1275, 6.6335]
AXES = {"h_ai": "LN", "h_ib": "L", "h_ie": "L", "h_ab": "N", "h_ae": "N"}
ROWS = {
    "h_ai": "0:6]:LC",
    "h_ib": "6:12]:LC",
    "h_ie": "12:18]:LC",
    "h_ab": "18]:C",
    "h_ae": "19]:C",
}
# The files, their links, and the right rates.
CASES = {
    "paper_notation.mat": ([f"{k}={k}:{v}:conj" for k, v in list(AXES.items())[1:]], [7.2585]),
    "parts_axis1.npz": ([f"{k}={k}:BC{v}" for k, v in AXES.items()], R),
    "parts_last.npz": ([f"{k}={k}:B{v}C" for k, v in AXES.items()], R),
    "parts_suffix.npz": ([], R),
    "parts_named.npz": ([], R),
    "octave_hdf5.h5": ([], [6.1384]),
    "power_column.npz": ([], [6.2714, 6.1275, 7.6256]),
    "separate_loss.mat": (
        [f"{k}={k}:{v}:times=amplitude{k[1:]}" for k, v in AXES.items()],
        [1.0446],
    ),
    "cascaded.npz": ([], R),
    "cell_of_draws.mat": ([], R),
    "struct_array.mat": ([], R),
    "cell_of_links.mat": (
        [f"{k}=links[{n}]:{v}" for n, (k, v) in enumerate(AXES.items())],
        [5.6387],
    ),
    "draw?.mat": ([], R),
    "tensors.pt": ([], R),
    "csv/*.csv": ([], [5.6387]),
    "two_columns.txt": ([f"{k}=two_columns[{v}" for k, v in ROWS.items()], [5.8893]),
    "with_string.mat": ([], [4.9485, 5.6850, 5.3945, 5.5991, 5.9264]),
}
POWERS = dict.fromkeys(
    ("octave_hdf5.h5", "tensors.pt", "csv/*.csv", "two_columns.txt"), ("1W", "0.1W")
)
POWERS["with_string.mat"] = "15dBW", "-45dBm"


@pytest.mark.parametrize("pattern", CASES)
def test_the_right_rate_without_a_warning(pattern, cases, folder):
    (links, expected), paths = CASES[pattern], sorted(cases.glob(pattern))
    power, noise = POWERS.get(pattern, (None, None))
    with warnings.catch_warnings(action="error"):
        problem = irs.load_problem(paths, links=links, power=power, noise_bob=noise)
    rate = irs.solve(problem, "quasi-newton", starts=8).rate
    assert rate.flatten().tolist() == pytest.approx(expected, abs=2e-4)
    files = " ".join(map(str, paths))
    options = "".join(
        f" --link {each}" for each in links
    ) + f" --power {power} --noise {noise}" * bool(power)
    assert "Warning" not in run(
        f"solve {files} {options} --method quasi-newton --starts 8 -o out.npz"
    )
    assert irs.load_result("out.npz").solution.rate.equal(rate)
    assert re.search(r"(complex|float)\d+ .* -?\d+\.\d", run(f"inspect {files}"))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("paper_notation.mat", "--link h_ib=h_IB:L:conj"),
        ("parts_axis1.npz", "--link h_ai=h_ai:BCLN"),
        ("parts_last.npz", "--link h_ai=h_ai:BLNC"),
        ("separate_loss.mat", ":times=amplitude_ai"),
        ("wideband.npz", "(1, 4). Each entry gets its own phases"),
        ("line_of_sight.npz", "at 17.34 on 1 of the channels, where quasi-Newton reaches 19.14"),
    ],
)
def test_what_the_command_points_out(name, text, cases):
    assert text in run(f"solve {cases / name}")


@pytest.mark.parametrize(
    ("name", "fix"), [("dictionary.npy", "numpy.savez("), ("octave_text.mat", "-v7")]
)
def test_what_is_refused_names_its_fix(name, fix, cases):
    assert fix in refused(f"solve {cases / name}")
